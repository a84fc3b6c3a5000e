"""Stretch along some orthonormal directions. A full set of them makes the metric dense."""

from typing import Any, NamedTuple

import numpy as np

from pymc_chmc.maps.interface import Preimage, Routines
from pymc_chmc.native.jit import Floats, inner

COST_PER_ENTRY = 4  # of a direction: a product and an update, on the way there and back


class LowRank(NamedTuple):
    """`x = (I + Σ (stretch - 1) · d dᵀ) · z`."""

    directions: Floats  # one a row
    stretch: Floats

    @classmethod
    def identity(cls, size: int) -> "LowRank":
        """Return the map that stretches nothing."""
        return cls(np.zeros((0, size)), np.zeros(0))

    def power(self, vectors: Floats, exponent: float) -> Floats:
        """Apply a power of the symmetric matrix to a vector, or to each row."""
        if not self.stretch.size:
            return vectors
        along = vectors @ self.directions.T
        result = (along * (self.stretch**exponent - 1.0)) @ self.directions
        result += vectors
        return result

    def routines(self) -> Routines:
        """Return what the kernel calls."""
        return Routines(_forward, _pull_back)

    def inverse(self, positions: Floats, gradients: Floats) -> Preimage:
        """Undo the map."""
        return self.power(positions, -1.0), self.power(gradients, 1.0), 0.0

    def cost(self) -> float:
        """Count the multiply-adds of a step."""
        return COST_PER_ENTRY * self.directions.size

    def stats(self) -> dict[str, Any]:
        """Report the rank."""
        return {"metric_rank": self.stretch.size}


@inner
def _stretch_four(directions: Floats, stretch: Floats, k: int, vector: Floats) -> None:
    """Stretch along directions `k` to `k + 3`, which share their passes over the vector."""
    first, second = directions[k], directions[k + 1]
    third, fourth = directions[k + 2], directions[k + 3]
    a = b = c = d = 0.0
    for i in range(vector.size):
        a += first[i] * vector[i]
        b += second[i] * vector[i]
        c += third[i] * vector[i]
        d += fourth[i] * vector[i]
    a, b = a * (stretch[k] - 1.0), b * (stretch[k + 1] - 1.0)
    c, d = c * (stretch[k + 2] - 1.0), d * (stretch[k + 3] - 1.0)
    for i in range(vector.size):
        vector[i] += a * first[i] + b * second[i] + c * third[i] + d * fourth[i]


@inner
def _stretch(directions: Floats, stretch: Floats, vector: Floats, backward: bool) -> None:
    """Apply the matrix in place.

    The directions are orthogonal, so any order will do. Alternating it reuses the CPU's cache.
    """
    blocks = stretch.size // 4
    for block in range(blocks):
        _stretch_four(directions, stretch, 4 * (blocks - 1 - block if backward else block), vector)
    for k in range(4 * blocks, stretch.size):
        along = 0.0
        for i in range(vector.size):
            along += directions[k, i] * vector[i]
        along *= stretch[k] - 1.0
        for i in range(vector.size):
            vector[i] += along * directions[k, i]


@inner
def _forward(low_rank: LowRank, _scratch: Floats, vector: Floats) -> float:
    _stretch(low_rank.directions, low_rank.stretch, vector, False)
    return 0.0


@inner
def _pull_back(low_rank: LowRank, _scratch: Floats, gradient: Floats) -> float:
    _stretch(low_rank.directions, low_rank.stretch, gradient, True)
    return 0.0
