"""Which integrator moved the chain further for its cost, overall and from the tails."""

import math
from typing import Any

import numpy as np

from pymc_chmc.kernels.hmc.integrators import SUB_STEP
from pymc_chmc.kernels.hmc.plan import Plan
from pymc_chmc.kernels.hmc.warmup.history import History
from pymc_chmc.maps.fitting.difficulty import step_cost
from pymc_chmc.maps.fitting.tuning import Brief
from pymc_chmc.maps.interface import Composition
from pymc_chmc.target.angles import may_wind

_FEWEST_DRAWS = 6  # of each integrator, for a comparison
_TAIL_SHARE = 0.25  # of the draws, by log density: where the split integrator can stick
_SUB_STEP_COST = 15.0  # multiply-adds for one coordinate
# The loser gets every second draw in a close race, and every fourth otherwise. Only leapfrog ever
# drops to a token share: a better metric may yet make split win.
_CLOSE_RACE, _CLEAR_LEAD = 0.4, 0.7
_EVEN_TURNS, _FEWER_TURNS, _TOKEN_TURNS = 2, 4, 15


class IntegratorTuner:
    """Lets the integrators take turns, and keeps the score."""

    def __init__(self, brief: Brief, plan: Plan) -> None:
        self.split = plan.split
        self._brief = brief
        self._choosing = brief.choose_integrator and not plan.step_size
        self._log_advantage = 0.0
        self._winds = False

    def take_turns(self, plan: Plan) -> Plan:
        """Return the plan in which some draws try the other integrator."""
        if not self._choosing or self._winds:
            return plan
        if abs(self._log_advantage) < _CLOSE_RACE:
            return plan._replace(trial_every=_EVEN_TURNS)
        clear = self._log_advantage >= _CLEAR_LEAD
        return plan._replace(trial_every=_TOKEN_TURNS if clear else _FEWER_TURNS)

    def update(self, history: History, window: int, maps: Composition) -> None:
        """Score the last `window` draws, which were made under these maps."""
        stats = history.stats
        # The split integrator pulls toward one centre, and so would crawl in any other turn.
        self._winds = len(stats) > 0 and may_wind(history.positions[-window:], self._brief.angles)
        if self._choosing and self._winds:
            self.split = False
        elif self._choosing:
            cost = step_cost(self._brief.gradient_cost + maps.cost(), self._brief.size)
            advantage = split_advantage(stats[-window - 1 :], self._brief.size, cost)
            if advantage is not None and 0 < advantage < math.inf:
                self._log_advantage = math.log(advantage)
                self.split = self._log_advantage > 0

    def share_step(self, step_tuners: Any) -> None:
        """Give split at least leapfrog's step, or it would go on paying for an early metric."""
        leapfrog, split = step_tuners
        if self._choosing and split["step"] < leapfrog["step"]:
            step_tuners[1] = leapfrog


def split_advantage(stats: Any, size: int, each_step: float) -> float | None:
    """Return the split integrator's efficiency over leapfrog's, or None on too little evidence.

    The distance moved is taken as the path's length times its acceptance.
    """
    start_logp, stats = stats["lp"][:-1], stats[1:]
    split = stats["split_integrator"]
    if min(split.sum(), (~split).sum()) < _FEWEST_DRAWS:
        return None
    sub_steps = split * stats["path_length"] / SUB_STEP
    sub_steps = np.maximum(sub_steps, split * stats["n_steps"])
    cost = stats["n_steps"] * each_step + sub_steps * size * _SUB_STEP_COST
    moved = stats["acceptance_rate"] * stats["path_length"] * 0.5 ** stats["retries"]
    in_tail = start_logp <= np.sort(start_logp)[int(_TAIL_SHARE * len(start_logp))]

    def efficiency(used: Any) -> float:
        mean_move, mean_cost = moved[used].mean() + 1e-3, cost[used].mean() + 1.0
        # Two average draws steady the estimate where few started in the tail.
        tail = used & in_tail
        in_tails = (moved[tail].sum() + 2 * mean_move) / (cost[tail].sum() + 2 * mean_cost)
        return math.sqrt(in_tails * mean_move / mean_cost)

    return efficiency(split) / efficiency(~split)
