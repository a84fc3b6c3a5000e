"""Stochastic approximation of the step size, one update a transition."""

import math
from typing import Any

import numpy as np

from pymc_chmc.core.jit import inner

# `step` is the size to use after warm-up; `trial` moves faster and is used during it.
# `reach` shortens paths that keep running into a wall, which no step size can cure.
TUNER = np.dtype(
    [(name, np.float64) for name in ("step", "trial", "reach", "count", "last_miss", "streak")]
)

_TOLERATED_WALL_SHARE = 0.35


def new_tuners(step: float) -> Any:
    """Return one tuner for the leapfrog and one for the split integrator."""
    return np.array([(step, step, 1.0, 0.0, 0.0, 0.0)] * 2, TUNER)


def loosen(tuners: Any, memory: float) -> None:
    """Let the tuners move as if they had seen at most `memory` transitions."""
    tuners["count"] = np.minimum(tuners["count"], memory)


@inner
def update(tuner: Any, quality: float, target: float, hit_wall: bool, largest: float) -> None:
    """Move the step size so that the mean `quality` approaches `target`."""
    miss = quality - target
    # The gain holds while a young tuner errs to one side, so any scale is reached quickly.
    if tuner.count >= 5.0 or miss * tuner.last_miss <= 0.0:
        tuner.count += 1.0
    tuner.last_miss = miss
    gain = 3.0 / (tuner.count + 3.0) ** 0.85
    trial = tuner.trial * math.exp(gain * miss)
    # Flawless trajectories, one after another, mean that the step is far too small.
    tuner.streak = tuner.streak + 1.0 if 1.0 - quality < 0.02 * (1.0 - target) else 0.0
    if tuner.streak > 12.0 and tuner.count > 5.0 and trial < 0.1 * largest:
        trial, tuner.count = 1.5 * trial, 0.7 * tuner.count
    tuner.trial = trial if trial < largest else largest
    tuner.step *= (tuner.trial / tuner.step) ** (3.0 / (tuner.count + 3.0))
    reach = tuner.reach * math.exp(0.1 * (_TOLERATED_WALL_SHARE - (1.0 if hit_wall else 0.0)))
    tuner.reach = reach if reach < 1.0 else 1.0
