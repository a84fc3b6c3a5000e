"""The recent warm-up draws, in bounded memory."""

from typing import Any

import numpy as np

from pymc_chmc.core.jit import Floats


class History:
    """Positions, gradients and statistics of the latest draws, oldest first."""

    def __init__(self, capacity: int, size: int, stats: np.dtype[Any]) -> None:
        self._arrays = (
            np.zeros((capacity, size)),
            np.zeros((capacity, size)),
            np.zeros(capacity, stats),
        )
        self.length = 0

    def free_rows(self, wanted: int) -> tuple[Floats, Floats, Any]:
        """Return at most `wanted` rows to fill. When full, forget the oldest eighth."""
        capacity = len(self._arrays[0])
        if self.length == capacity:
            self.keep_last(capacity - capacity // 8)
        return self._rows(self.length, self.length + wanted)

    def filled(self) -> tuple[Floats, Floats, Any]:
        """Return the positions, gradients and statistics."""
        return self._rows(0, self.length)

    def keep_last(self, count: int) -> None:
        """Forget all but the latest `count` draws."""
        dropped = self.length - count
        if dropped > 0:
            for array in self._arrays:
                flat, width = array.reshape(-1), array[0:1].size  # 1-D moves need no temporary
                flat[: count * width] = flat[dropped * width : self.length * width]
            self.length = count

    def _rows(self, start: int, stop: int) -> tuple[Floats, Floats, Any]:
        positions, gradients, stats = self._arrays
        return positions[start:stop], gradients[start:stop], stats[start:stop]
