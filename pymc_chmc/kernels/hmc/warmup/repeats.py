"""How transitions make a draw: how many, and how their momenta follow one another."""

import math
from typing import Any

import numpy as np

from pymc_chmc.kernels.hmc.plan import Plan

_FEWEST_DRAWS, _RECENT_DRAWS = 40, 200  # for a BFMI, and those at the final settings
_WANTED_CORRELATION_TIME = 1.3  # in draws; less would waste gradients
_FEWEST, _MOST = 2, 6  # recording a draw costs about as much as one cheap transition
# More retries than this betray sticky tails, which the mean jump does not show.
_COMMON_RETRIES, _FEWEST_IF_STICKY = 0.04, 3
_COMMON_DIVERGENCES = 0.02  # repeats would multiply the draws that are marked as diverging
# Nor does the jump show the slow drift of a scale that many variables share; the energy does.
_WANTED_BFMI, _MOST_FOR_SLOW_ENERGY = 1.5, 12
_ROOM_FOR_TYPICAL, _ROOM_FOR_COSTLY = 4, 3  # `max_steps` must leave this many paths for retries
# Measured: overrelaxation gains about half below a BFMI of 0.3, and nothing above 0.5.
_LOW_BFMI = 0.4


def plan_draw(plan: Plan, stats: Any, correlation_time: float) -> Plan:
    """Complete the plan from warm-up's statistics and the slowest parameter's correlation time."""
    fixed = plan.step_size or plan.n_steps or plan.exact_length or plan.refresh < 1
    if fixed or len(stats) < _FEWEST_DRAWS:
        return plan
    bfmi = float(np.square(np.diff(stats["energy"])).mean() / stats["energy"].var())
    bfmi = bfmi if bfmi > 0 else math.inf  # the energy was constant, or its squares overflowed
    repeats = _repeats(plan, stats[-_RECENT_DRAWS:], correlation_time, bfmi)
    return plan._replace(repeats=repeats, overrelax=bfmi < _LOW_BFMI)


def _repeats(plan: Plan, recent: Any, correlation_time: float, bfmi: float) -> int:
    if recent["diverging"].mean() > _COMMON_DIVERGENCES:
        return 1
    typical, costly = np.quantile(recent["n_steps"], [0.5, 0.95])
    fewest = _FEWEST_IF_STICKY if (recent["retries"] > 0).mean() > _COMMON_RETRIES else _FEWEST
    wanted = max(fewest, round(correlation_time / _WANTED_CORRELATION_TIME))
    repeats = min(wanted, _MOST, plan.max_steps / (_ROOM_FOR_TYPICAL * typical + 1))
    room = plan.max_steps / (_ROOM_FOR_COSTLY * costly + 1)
    for_energy = min(_WANTED_BFMI / bfmi, _MOST_FOR_SLOW_ENERGY, room)
    return int(max(1, repeats, for_energy))
