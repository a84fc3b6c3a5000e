"""Swap the map that follows the scales for its first order, where the draws show that it pays."""

from pymc_chmc.maps.fitting.difficulty import predicted_cost, step_cost
from pymc_chmc.maps.fitting.tuning import Evidence, Fit, FitInner, Proposal
from pymc_chmc.maps.interface import Composition
from pymc_chmc.maps.scale_map.compiled.gaussian import ConditionalGaussian
from pymc_chmc.maps.scale_map.compiled.linearised import LinearisedGaussian

_WIDEST = 0.35  # a scale that is less well known has tails which warm-up has not seen
_LEAST_GAIN = 1.4  # a smaller one does not repay a second fit, nor the risk in the tails
_LEAST_SAVING = 20_000.0  # multiply-adds a step; a run saves under a second with fewer


def linearised_if_cheaper(
    proposal: Proposal, fit: Fit, evidence: Evidence, fit_inner: FitInner
) -> Fit:
    """Return `fit`, which has the proposed maps, or a fit around their first order."""
    full = proposal.maps.find(ConditionalGaussian)
    assert full is not None
    saving = full.cost() - LinearisedGaussian.cost_for(full)
    each = step_cost(fit.straight.step_cost + fit.linear.cost(), evidence.positions.shape[1])
    if saving < _LEAST_SAVING or each < _LEAST_GAIN * (each - saving):
        return fit
    if (swapped := first_order(proposal.maps, evidence)) is None:
        return fit
    other = fit_inner(evidence.before(swapped)).then(*swapped.maps)
    costs = [predicted_cost(each, proposal.scales) for each in (fit, other)]
    return other if costs[0] > _LEAST_GAIN * costs[1] else fit


def first_order(proposed: Composition, evidence: Evidence) -> Composition | None:
    """Return the maps, linearised about the draws, unless a scale is too uncertain for that."""
    maps, full = proposed.maps, proposed.find(ConditionalGaussian)
    assert full is not None
    place = next(index for index, member in enumerate(maps) if member is full)
    points = evidence.before(Composition(maps[place + 1 :])).positions
    widths = points[:, full.scales].std(axis=0)
    if not 0 < widths.min() <= widths.max() < _WIDEST:
        return None
    linearised = LinearisedGaussian.of(full, points.mean(axis=0), widths)
    return Composition([*maps[:place], linearised, *maps[place + 1 :]])
