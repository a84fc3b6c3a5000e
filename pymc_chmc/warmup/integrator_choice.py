"""Which integrator moved the chain further for its cost, overall and from the tails."""

import math
from typing import Any

import numpy as np

from pymc_chmc.core.integrators import SUB_STEP

_FEWEST_DRAWS = 6
_TAIL_SHARE = 0.25
# Multiply-adds for one coordinate and one sub-step.
_SUB_STEP_COST = 15.0


def split_advantage(stats: Any, size: int, gradient_cost: float) -> float | None:
    """Return the split integrator's efficiency over leapfrog's, or None on too little evidence.

    The distance moved is taken as the path's length times its acceptance.
    """
    start_logp, stats = stats["lp"][:-1], stats[1:]
    split = stats["split_integrator"]
    if min(split.sum(), (~split).sum()) < _FEWEST_DRAWS:
        return None
    sub_steps = split * stats["path_length"] / SUB_STEP
    sub_steps = np.maximum(sub_steps, split * stats["n_steps"])
    cost = stats["n_steps"] * gradient_cost + sub_steps * size * _SUB_STEP_COST
    moved = stats["acceptance_rate"] * stats["path_length"] * 0.5 ** stats["retries"]
    in_tail = start_logp <= np.sort(start_logp)[int(_TAIL_SHARE * len(start_logp))]

    def efficiency(used: Any) -> float:
        mean_move, mean_cost = moved[used].mean() + 1e-3, cost[used].mean() + 1.0
        # Two average draws steady the estimate where few started in the tail.
        tail = used & in_tail
        in_tails = (moved[tail].sum() + 2 * mean_move) / (cost[tail].sum() + 2 * mean_cost)
        return math.sqrt(in_tails * mean_move / mean_cost)

    return efficiency(split) / efficiency(~split)
