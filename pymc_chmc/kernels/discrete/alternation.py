"""Compose any kernel with moves of the held numbers, in Python.

It serves a density with a black box, beside whose evaluations that costs little.
"""

from dataclasses import dataclass

import numpy as np

from pymc_chmc.kernels.discrete.holder import Holder
from pymc_chmc.kernels.interface import Chain, Context, draws_of
from pymc_chmc.kernels.stats import Stats
from pymc_chmc.native.jit import Floats


@dataclass
class Alternation:
    """Advances as HMC does with compiled moves: a row has the held numbers after the position."""

    _inner: Chain
    _holder: Holder
    _context: Context

    def advance(self, rows: Floats, stats: Stats) -> int:
        """Make one draw."""
        state, holder, records = self._inner.state, self._holder, []
        calls = holder.calls
        for _ in range(1 if state.is_warming_up else self._context.thin):
            records.append(draws_of(self._inner, 1)[1])
            if holder.move(state.position):
                self._inner.move_to(state.position.copy())
        rows[0], each = np.r_[state.position, holder.held], np.concatenate(records)
        stats[0] = each[-1]
        for name in ("n_steps", "n_trajectories", "diverging", "reached_max_steps"):
            stats[name][0] = each[name].sum()
        stats["n_steps"][0] += holder.calls - calls
        stats["energy"][0] += each["lp"][-1] - state.lp
        stats["lp"][0], stats["acceptance_rate"][0] = state.lp, each["acceptance_rate"].mean()
        return 1
