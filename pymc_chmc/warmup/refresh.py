"""A short warm-up that keeps an earlier one's tuning, and adjusts it to new data."""

import functools
from typing import Any, NamedTuple

import numpy as np

from pymc_chmc.core.plan import Plan
from pymc_chmc.maps.bends import Bends
from pymc_chmc.maps.diagonal import Diagonal
from pymc_chmc.maps.interface import Composition
from pymc_chmc.maps.low_rank import LowRank
from pymc_chmc.native.jit import Floats
from pymc_chmc.warmup import step_size
from pymc_chmc.warmup.history import History, wander
from pymc_chmc.warmup.hot_start import Checkpoint
from pymc_chmc.warmup.linearising import linearised_if_cheaper
from pymc_chmc.warmup.path_length import unit_length, widest_spread
from pymc_chmc.warmup.tuning import Brief, Evidence, Fit
from pymc_chmc.warmup.windows import Windows

SHORT_TUNE = 150
_TRAVEL_DRAWS = 12  # without the quartic term, whose velocity is huge after a far start
_NOISE = 0.3  # in the logarithm of one coordinate's scale, from so few draws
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
        adjust = functools.partial(_adjusted, self._earlier.inner_maps, self._brief.metric)
        if self.windows.age < 2 * _TRAVEL_DRAWS:
            step_size.loosen(step_tuners, 0)
        with np.errstate(all="ignore"):
            if proposal is None:
                return adjust(evidence).maps
            fit = adjust(evidence.before(proposal.maps)).then(*proposal.maps.maps)
            if self.windows.are_over and self._earlier.maps.cost() < fit.maps.cost():
                fit = linearised_if_cheaper(proposal, fit, evidence, adjust)
        return fit.maps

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
        return Evidence(history.positions, history.gradients, self._brief.gradient_cost, maps)


def _adjusted(earlier: Composition, metric: str, evidence: Evidence) -> Fit:
    """Fit a diagonal map in front of the earlier ones, or in place of one that leads them."""
    first, *rest = earlier.maps
    if not isinstance(first, Diagonal):
        first, rest = (
            Diagonal(*np.outer([0.0, 1.0], np.ones(evidence.positions.shape[1]))),
            [first, *rest],
        )
    straight = evidence.before(Composition(rest))
    positions, gradients, scale = straight.positions, straight.gradients, first.scale
    change = 0.5 * np.log(positions.std(axis=0) / gradients.std(axis=0)) - np.log(scale)
    if metric != "fixed" and np.isfinite(change).all():
        own = change - np.median(change)
        scale = scale * np.exp(change - np.clip(own, -_NOISE, _NOISE))
    centre = positions.mean(axis=0) + scale**2 * gradients.mean(axis=0)
    diagonal = Diagonal(centre, scale) if np.isfinite(centre).all() else first
    return Fit(Composition([diagonal]), straight, tuple(rest))
