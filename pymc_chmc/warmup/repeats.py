"""How many transitions make a draw, so that each draw is worth what it costs to record."""

from typing import Any

import numpy as np

from pymc_chmc.core.plan import Plan

_FEWEST_DRAWS = 40
_WANTED_CORRELATION_TIME = 1.3
_MOST = 6
_MOST_FOR_SLOW_ENERGY = 12


def choose_repeats(plan: Plan, stats: Any, correlation_time: float) -> int:
    """Decide from warm-up's statistics and the slowest parameter's correlation time."""
    recent = stats[-200:]
    if plan.step_size or plan.n_steps or plan.exact_length or plan.refresh < 1:
        return 1
    if len(recent) < _FEWEST_DRAWS or recent["diverging"].mean() > 0.02:
        return 1  # repeats would multiply the draws that are marked as diverging
    typical, costly = np.quantile(recent["n_steps"], [0.5, 0.95])
    # Retries betray sticky tails, which the mean jump does not show.
    fewest = 3 if (recent["retries"] > 0).mean() > 0.04 else 2
    wanted = max(fewest, round(correlation_time / _WANTED_CORRELATION_TIME))
    repeats = min(wanted, _MOST, plan.max_steps / (4 * typical + 1))
    # Nor does it show the slow drift of a scale shared by many latent variables; the energy does.
    jump = np.square(np.diff(stats["energy"])).mean()
    for_energy = 1.5 * stats["energy"].var() / jump if jump > 0 else 0.0
    for_energy = min(for_energy, _MOST_FOR_SLOW_ENERGY, plan.max_steps / (3 * costly + 1))
    return int(max(1, repeats, for_energy))
