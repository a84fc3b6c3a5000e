"""Whether a few numbers with many values are better held than summed out.

A change point's sum reads every row at every value, where a move of it reads each row once.
"""

import numpy as np

from pymc_chmc.kernels.discrete.code import Code
from pymc_chmc.kernels.discrete.histograms import Histograms
from pymc_chmc.kernels.discrete.sweep_count import correlation_time
from pymc_chmc.native.jit import Floats

MOST_ELEMENTS = 8  # of a variable
LEAST_COST = 50_000.0  # multiply-adds; a cheaper gradient leaves little to gain
TRIAL_DRAWS, TRIAL_KEPT = 600, 500
_LONGEST_TIME = 30.0  # the trial is too short to vouch for a longer one
_CALLS, _CALLS_AN_ELEMENT, _FIXED_COST = 4, 3, 5000.0  # of a transition and its sweep
_LEAST_GAIN = 2.0
_CHECKS, _MOST_MISSED = 32, 0.1


def affordable_sweeps(summed: Code, held: Code) -> float:
    """Return how many sweeps a draw may take, for holding to be clearly faster."""
    calls = _CALLS + _CALLS_AN_ELEMENT * np.count_nonzero(held.strides != summed.strides)
    sweep = calls * held.cost + _FIXED_COST
    return min(_LONGEST_TIME, _CALLS * summed.cost / (_LEAST_GAIN * sweep))


def pays(summed: Code, held: Code, draws: Floats) -> bool:
    """Say whether a trial under `held` mixed fast enough, and missed nothing that the sum finds."""
    size, elements = held.size, np.flatnonzero(held.strides != summed.strides)
    values, spreads = draws[:, size + elements], draws[:, :size].std(axis=0)
    if not spreads.all():
        return False
    if correlation_time(np.c_[draws[:, :size] / spreads, values]) > affordable_sweeps(summed, held):
        return False
    rng, drawn = np.random.default_rng(0), np.empty((_CHECKS, summed.count + 1))
    for row, target in zip(draws[:: len(draws) // _CHECKS], drawn, strict=False):
        source = np.r_[row[:size], summed.held(row[size:]), rng.random(summed.uniforms)]
        summed.conditional_draw(source, target)
    seen = (values.min(axis=0) <= drawn[:, elements]) & (drawn[:, elements] <= values.max(axis=0))
    return bool(seen.mean(axis=0).min() >= 1 - _MOST_MISSED)


def histograms(summed: Code, held: Code, draws: Floats) -> Histograms:
    """Return the trial's, since a chain might not find again by steps what the trial has found."""
    own = np.flatnonzero((held.strides != summed.strides) & (held.strides == 1))
    return Histograms.of_draws(own, draws[:, held.size + own], held.lows[own], held.highs[own])
