"""The recent warm-up draws, in bounded memory."""

import math
from typing import Any

import numpy as np

from pymc_chmc.kernels.stats import STATS
from pymc_chmc.maps.fitting.difficulty import wander
from pymc_chmc.maps.fitting.tuning import Brief
from pymc_chmc.native.jit import Floats

# Draws to remember, by the largest dimension: enough for a dense fit where that is affordable.
_CAPACITY = {400: 600, 20_000: 256, math.inf: 128}
_SPARE_ROWS = 8  # so that a short warm-up never fills the history
_REMEMBERED_SHARE = 0.7  # of the draws so far; the oldest came from the worst metric
_FEWEST_KEPT = 6  # fewer give no usable spread


class History:
    """Positions, gradients and statistics of the latest draws, oldest first."""

    def __init__(self, brief: Brief, tune: int) -> None:
        capacity = next(rows for largest, rows in _CAPACITY.items() if brief.size <= largest)
        if brief.metric == "dense":
            capacity = max(*_CAPACITY.values(), 2 * brief.size)
        shape = min(capacity, tune + _SPARE_ROWS), brief.size
        self._arrays = np.zeros(shape), np.zeros(shape), np.zeros(shape[0], STATS)
        self.length = 0

    @property
    def positions(self) -> Floats:
        """One row a draw."""
        return self._arrays[0][: self.length]

    @property
    def gradients(self) -> Floats:
        """One row a draw."""
        return self._arrays[1][: self.length]

    @property
    def stats(self) -> Any:
        """One record a draw."""
        return self._arrays[2][: self.length]

    def free_rows(self, wanted: int) -> tuple[Floats, Floats, Any]:
        """Return at most `wanted` rows to fill. When full, forget the oldest eighth."""
        positions, gradients, stats = self._arrays
        if self.length == len(stats):
            self.keep_last(len(stats) - len(stats) // 8)
        rows = slice(self.length, self.length + wanted)
        return positions[rows], gradients[rows], stats[rows]

    def keep_last(self, count: int) -> None:
        """Forget all but the latest `count` draws."""
        dropped = self.length - count
        if dropped > 0:
            for array in self._arrays:
                flat, width = array.reshape(-1), array[0:1].size  # 1-D moves need no temporary
                flat[: count * width] = flat[dropped * width : self.length * width]
            self.length = count

    def forget_approach(self, age: int) -> None:
        """Drop the oldest draws, and up to half of the rest if they were still climbing."""
        self.keep_last(max(_FEWEST_KEPT, int(_REMEMBERED_SHARE * age)))
        logp = self.stats["lp"]
        recent = logp[-max(_FEWEST_KEPT // 2, len(logp) // 3) :]
        floor = min(recent.mean() - wander(self.positions.shape[1]), recent.min())
        arrived = min(int(np.argmax(logp >= floor)), len(logp) // 2)
        self.keep_last(max(_FEWEST_KEPT, len(logp) - arrived))
