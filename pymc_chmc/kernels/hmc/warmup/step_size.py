"""Stochastic approximation of the step size, one update a transition."""

import math
from typing import Any

import numpy as np

from pymc_chmc.native.jit import inner

# `step` is the size to use after warm-up; `trial` moves faster and is used during it.
# `reach` shortens paths that keep running into a wall, which no step size can cure.
TUNER = np.dtype(
    [(name, np.float64) for name in ("step", "trial", "reach", "count", "last_miss", "streak")]
)

_FIRST_STEP = 0.7  # over D^¼, which suits leapfrog on a unit Gaussian
_GAIN, _DELAY, _DECAY = 3.0, 3.0, 0.85  # of Robbins and Monro's sequence
_YOUNG = 5.0  # updates, during which the gain holds while the tuner errs to one side
_MEMORY_SHARE = 0.08  # of the draws so far, that a tuner still trusts under a new metric
# This many trajectories in a row, each losing under this share of what it may, show that a step
# far below the largest is much too small. It then grows, and its tuner forgets.
_STREAK, _FLAWLESS, _FAR_BELOW = 12.0, 0.02, 0.1
_STREAK_GROWTH, _STREAK_MEMORY = 1.5, 0.7
_TOLERATED_WALL_SHARE = 0.35  # of paths; fewer would need paths too short to mix
_REACH_GAIN = 0.1
_COUPLED_SHARE = 0.6  # of a step that was tuned without the quartic term


def new_tuners(size: int) -> Any:
    """Return one tuner for the leapfrog and one for the split integrator."""
    step = _FIRST_STEP * size**-0.25
    return np.array([(step, step, 1.0, 0.0, 0.0, 0.0)] * 2, TUNER)


def loosen(tuners: Any, draws: int) -> None:
    """Let the tuners move freely again, after so many draws have led to a new metric."""
    tuners["count"] = np.minimum(tuners["count"], _MEMORY_SHARE * draws)


def allow_for_coupling(tuners: Any, coupling: float) -> None:
    """Shrink steps that were tuned without the quartic term."""
    tuners["step"] *= _COUPLED_SHARE if coupling else 1.0


@inner
def update(tuner: Any, quality: float, target: float, hit_wall: bool, largest: float) -> None:
    """Move the step size so that the mean `quality` approaches `target`."""
    miss = quality - target
    if tuner.count >= _YOUNG or miss * tuner.last_miss <= 0.0:
        tuner.count += 1.0
    tuner.last_miss = miss
    gain = _GAIN / (tuner.count + _DELAY) ** _DECAY
    trial = tuner.trial * math.exp(gain * miss)
    tuner.streak = tuner.streak + 1.0 if 1.0 - quality < _FLAWLESS * (1.0 - target) else 0.0
    if tuner.streak > _STREAK and tuner.count > _YOUNG and trial < _FAR_BELOW * largest:
        trial, tuner.count = _STREAK_GROWTH * trial, _STREAK_MEMORY * tuner.count
    tuner.trial = trial if trial < largest else largest
    tuner.step *= (tuner.trial / tuner.step) ** (_DELAY / (tuner.count + _DELAY))
    missed_wall = _TOLERATED_WALL_SHARE - (1.0 if hit_wall else 0.0)
    reach = tuner.reach * math.exp(_REACH_GAIN * missed_wall)
    tuner.reach = reach if reach < 1.0 else 1.0
