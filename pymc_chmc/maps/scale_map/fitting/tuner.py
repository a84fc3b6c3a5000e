"""Keep the map that follows the scales, unless the chain's own draws speak against it."""

from pymc_chmc.maps.fitting.difficulty import predicted_cost
from pymc_chmc.maps.fitting.tuning import Brief, Evidence, Fit, FitInner
from pymc_chmc.maps.scale_map.fitting.linearising import linearised_if_cheaper

_FEWEST_DRAWS, _AMPLE_DRAWS = 60, 250  # for a first verdict, and for one that may be close
_CLEAR = 2.0  # a ratio of costs that few draws cannot show by chance
_BENEFIT_OF_DOUBT = 1.25  # the prediction underrates how a funnel's neck slows a chain


class ScaleTuner:
    """Uses the model's proposal from the start, and compares until the verdict is clear."""

    def __init__(self, brief: Brief) -> None:
        self._proposal, self._decided = brief.proposal, False

    def fit(self, evidence: Evidence, fit_inner: FitInner) -> Fit:
        """Return the proposed maps, if they still pay, around the inner ones."""
        fit = self._judge(evidence, fit_inner)
        if self._proposal is None or not evidence.settled:
            return fit
        if len(evidence.positions) < _FEWEST_DRAWS:
            return fit
        return linearised_if_cheaper(self._proposal, fit, evidence, fit_inner)

    def _judge(self, evidence: Evidence, fit_inner: FitInner) -> Fit:
        if (proposal := self._proposal) is None:
            return fit_inner(evidence)
        mapped = fit_inner(evidence.before(proposal.maps)).then(*proposal.maps.maps)
        count = len(evidence.positions)
        # A change at the last fit would leave the step size and the length no time to follow.
        if self._decided or evidence.final or not evidence.settled or count < _FEWEST_DRAWS:
            return mapped
        cost = predicted_cost(mapped, proposal.scales) / _BENEFIT_OF_DOUBT
        if cost < proposal.to_beat:
            self._decided = True
            return mapped
        # That figure is too low where the model's own draws missed a funnel's neck.
        plain = fit_inner(evidence)
        plain_cost = predicted_cost(plain, proposal.scales)
        self._decided = count >= _AMPLE_DRAWS or _CLEAR * cost < plain_cost
        if plain_cost * (1.0 if self._decided else _CLEAR) <= cost:
            self._proposal = None
            return plain
        return mapped
