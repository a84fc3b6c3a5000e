"""How far a draw should travel, judged from whitened warm-up draws."""

import math
from typing import Any

import numpy as np

from pymc_chmc.kernels.hmc.plan import Plan
from pymc_chmc.kernels.hmc.warmup.jumps import Jumps
from pymc_chmc.maps.fitting.difficulty import widest_spread
from pymc_chmc.maps.fitting.tuning import Brief, Fit
from pymc_chmc.native.jit import inner

_QUARTER_PERIOD = 1.55
_SPEED_UP = 0.2  # a pair is faster by `1 + coupling` to this power; measured
_LARGEST_SPREAD = 4.0  # in units of the last length, since one window can mislead
_FEWEST_JUMPS = 40  # for a correlation time
_JUMP_SHARE = 0.8  # of the history; older draws were made under a worse metric
# Other lengths are tried only if the slowest parameter needs more draws than this to forget.
_SLOW = 2.2
_EXPLORED_RANGE = (-0.55, 0.95)  # in the logarithm: too short a path is the likelier fault
_OUTDATED = 0.5  # a guess that shrinks this much shows that earlier trials had a far worse metric
# Paths are capped at `_FIRST_CAP + age² / _CAP_DELAY` steps: long ones are wasted on a metric
# that the next window replaces.
_FIRST_CAP, _CAP_DELAY = 8, 40


class LengthTuner:
    """Guesses the length from the draws' spread, and tries others where that mixes slowly."""

    def __init__(self, brief: Brief, plan: Plan) -> None:
        self.length, self.correlation_time = plan.length, 1.0
        self._given, self._fixed_metric = plan, brief.metric == "fixed"
        self._unit = unit_length(plan.coupling, brief.size)
        self._guess = 0.0
        self._exploring = False
        self._explored = 0

    def explore(self, plan: Plan, age: int) -> Plan:
        """Return the plan for a window that begins at this age."""
        if not (plan.step_size or plan.n_steps or plan.exact_length):
            plan = plan._replace(max_steps=min(plan.max_steps, _FIRST_CAP + age**2 // _CAP_DELAY))
        return plan._replace(explore=self._exploring)

    def update(self, fit: Fit, stats: Any, window: int) -> None:
        """Learn from the remembered draws, of which the last `window` are new."""
        self._explored += window * self._exploring
        if self._given.exact_length:
            return
        spread = widest_spread(*fit.whitened())
        if not self._fixed_metric:
            spread = min(max(spread, 1.0), _LARGEST_SPREAD * self.length)
        if not 0 < spread < math.inf:
            return
        self.length = spread * self._unit
        if self.length < _OUTDATED * self._guess:
            self._explored = 0
        self._guess = self.length
        recent = slice(-max(window, int(_JUMP_SHARE * len(stats))), None)
        if len(stats[recent]) >= _FEWEST_JUMPS and not self._given.n_steps:
            self._weigh(Jumps(fit.straight.positions[recent], stats["path_length"][recent]))

    def _weigh(self, jumps: Jumps) -> None:
        if self._explored >= _FEWEST_JUMPS and (best := jumps.best_length(self._guess)) > 0:
            self.length = max(best, min(self._guess, self._unit))
        if (time := jumps.correlation_times(np.array([self.length]))[0]) > 0:  # and so not NaN
            self.correlation_time = time
        self._exploring = self.correlation_time > _SLOW


@inner
def exploring_factor(uniform: float) -> float:
    """Return what a length is multiplied by while others are tried."""
    low, high = _EXPLORED_RANGE
    return math.exp((high - low) * uniform + low)


def unit_length(coupling: float, size: int) -> float:
    """Return the time that decorrelates a unit Gaussian's draws and their squares.

    That is a quarter period. Twice as long would mirror the draws and leave the squares alone.
    """
    return _QUARTER_PERIOD * (1 + coupling) ** -_SPEED_UP if size > 1 else _QUARTER_PERIOD
