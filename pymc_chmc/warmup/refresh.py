"""A short warm-up that keeps an earlier one's tuning, and adjusts it to new data."""

from typing import Any, NamedTuple

import numpy as np

from pymc_chmc.core.plan import Plan
from pymc_chmc.maps.bends import Bends
from pymc_chmc.maps.diagonal import Diagonal
from pymc_chmc.maps.interface import Composition, Map
from pymc_chmc.maps.low_rank import LowRank
from pymc_chmc.maps.scale_map.linearised import LinearisedGaussian
from pymc_chmc.native.jit import Floats
from pymc_chmc.warmup import step_size
from pymc_chmc.warmup.history import History, wander
from pymc_chmc.warmup.hot_start import Checkpoint
from pymc_chmc.warmup.path_length import unit_length, widest_spread
from pymc_chmc.warmup.scale_map.linearising import first_order
from pymc_chmc.warmup.tuning import Brief, Evidence, Fit
from pymc_chmc.warmup.windows import Windows

SHORT_TUNE = 150
_TRAVEL_DRAWS = 12  # without the quartic term, whose velocity is huge after a far start
_MOST_DRAWS = 40  # for a fit; with their gradients, they pin down a centre and a scale
# Tuning no longer suits once steps must be this much shorter, or paths this much longer.
_MISFIT = 1.7


class Tuning(NamedTuple):
    """What a finished warm-up found, and where its chain now is."""

    maps: Composition
    plan: Plan
    tuners: Any
    whitened: Floats

    @property
    def inner_maps(self) -> Composition:
        """The maps that were fitted to draws. The others were built from the old data."""
        return Composition(m for m in self.maps.maps if isinstance(m, Diagonal | LowRank | Bends))

    @property
    def follows_scales(self) -> bool:
        """Whether there are any others."""
        return len(self.inner_maps.maps) < len(self.maps.maps)


class Refresh:
    """Stands in for `WarmUp`. Only the centre, the scales and the step size are tuned again."""

    def __init__(self, brief: Brief, earlier: Tuning, tune: int) -> None:
        self._brief, self._earlier = brief, earlier
        self.windows = Windows(tune)
        self.history = History(brief, tune)
        self.way_back: Checkpoint | None = None

    def next_plan(self) -> Plan:
        """Return the plan for this window."""
        plan = self._earlier.plan._replace(adapt=True, refresh=1.0, repeats=1, overrelax=False)
        travelling = self.windows.age < _TRAVEL_DRAWS and not self.windows.are_over
        return plan._replace(coupling=0.0, retry=False) if travelling else plan

    def end_window(self, draw: int, maps: Composition, step_tuners: Any) -> Composition:
        """Return the earlier maps, moved to where the draws now are."""
        self.windows.close()
        self.history.forget_approach(self.windows.age)
        evidence, proposal = self._evidence(maps), self._brief.proposal
        if self.windows.age < 2 * _TRAVEL_DRAWS:
            step_size.loosen(step_tuners, 0)
        outer = proposal.maps if proposal else Composition([])
        if self.windows.are_over and self._earlier.maps.find(LinearisedGaussian) is not None:
            outer = first_order(outer, evidence) or outer
        inner = _adjusted(self._earlier.inner_maps, self._brief.metric, evidence.before(outer))
        return Composition([*inner, *outer.maps])

    def finish(self, draw: int, maps: Composition, step_tuners: Any) -> Plan:
        """Return the final plan."""
        return self._earlier.plan

    def suits(self, maps: Composition, step_tuners: Any) -> bool:
        """Say whether the chain has arrived, and moves about as well as it did before."""
        plan, size = self._earlier.plan, self._brief.size
        step, earlier_step = (
            t["step"][int(plan.split)] for t in (step_tuners, self._earlier.tuners)
        )
        with np.errstate(all="ignore"):
            spread = widest_spread(*Fit(maps, self._evidence(maps)).whitened())
        early, late = np.array_split(self.history.stats["lp"], 2)
        return bool(
            abs(late.mean() - early.mean()) < max(wander(size), 2 * late.std())
            and _MISFIT * step > earlier_step
            and spread < _MISFIT * max(plan.length / unit_length(plan.coupling, size), 1.0)
        )

    def _evidence(self, maps: Composition) -> Evidence:
        history = self.history
        rows = slice(None, None, -(-history.length // _MOST_DRAWS))
        return Evidence(history.positions[rows], history.gradients[rows], 0.0, maps)


def _adjusted(earlier: Composition, metric: str, evidence: Evidence) -> list[Map]:
    """Fit a diagonal map in front of the earlier ones, or in place of one that leads them."""
    size, (first, *rest) = evidence.positions.shape[1], earlier.maps
    if not isinstance(first, Diagonal):
        first, rest = Diagonal(np.zeros(size), np.ones(size)), [first, *rest]
    positions, gradients, *_ = evidence.before(Composition(rest))
    spread, force = positions.std(axis=0), gradients.std(axis=0)
    change, scale = 0.5 * np.log(spread / force) - np.log(first.scale), first.scale
    if metric != "fixed" and np.isfinite(change).all():
        # A scale changes by what exceeds two standard errors, which a Gaussian's does not have.
        covariance = np.mean((positions - positions.mean(axis=0)) * gradients, axis=0)
        noise = np.sqrt(np.abs(1 - (covariance / (spread * force)) ** 2) / len(positions))
        scale = scale * np.exp(change - np.clip(change - np.median(change), -noise, noise))
    centre = positions.mean(axis=0) + scale**2 * gradients.mean(axis=0)
    return [Diagonal(centre, scale) if np.isfinite(centre).all() else first, *rest]
