"""Sample a Cholesky factor's rows as log lengths and partial correlations.

In a row's own entries, a well-known deviation makes a curved ridge and a small one a funnel.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_chmc.maps.interface import Preimage, Routines
from pymc_chmc.native.jit import Floats, inner

_COST_PER_PAIR = 150.0  # two exponentials and a logarithm


class Polar(NamedTuple):
    """Pair by pair, `(y, r)` becomes a side `exp(r)·tanh(y)` and a log length `r - log cosh(y)`."""

    sides: Any
    lengths: Any

    @classmethod
    def of(cls, factors: list[Any]) -> "Polar":
        """Return the map for these coordinates of packed factors, whose diagonals are logs."""
        pairs: list[Any] = []
        for packed in factors:
            rows, columns = np.tril_indices(math.isqrt(2 * packed.size))
            diagonal = packed[rows == columns]
            pairs += zip(packed[rows != columns], diagonal[rows[rows != columns]], strict=True)
        return cls(*np.array(pairs, "u4").reshape(-1, 2).T.copy())

    def routines(self) -> Routines:
        """Return what the kernel calls."""
        return Routines(_forward, _pull_back, np.zeros((self.sides.size, 2)))

    def inverse(self, positions: Floats, gradients: Floats) -> Preimage:
        """Undo the map."""
        points, forces, log_jacobian = positions.T.copy(), gradients.T.copy(), 0.0
        for side, length in zip(self.sides[::-1], self.lengths[::-1], strict=True):
            sinh = points[side] * np.exp(-points[length])
            cosh = np.hypot(1.0, sinh)
            points[side], points[length] = np.arcsinh(sinh), points[length] + np.log(cosh)
            radius, tanh = np.exp(points[length]), sinh / cosh
            forces[side], forces[length] = _slopes(radius, tanh, forces[side], forces[length])
            log_jacobian += points[length]
        return points.T, forces.T, log_jacobian

    def cost(self) -> float:
        """Count the multiply-adds of a step."""
        return _COST_PER_PAIR * self.sides.size

    def stats(self) -> dict[str, Any]:
        """Report nothing."""
        return {}


def _slopes(radius: Any, tanh: Any, by_side: Any, by_length: Any) -> tuple[Any, Any]:
    by_angle = by_side * radius * (1.0 - tanh * tanh) - by_length * tanh
    return by_angle, by_side * radius * tanh + by_length + 1.0


_compiled_slopes = inner(_slopes)


@inner
def _forward(polar: Polar, kept: Floats, vector: Floats) -> float:
    log_jacobian = 0.0
    for k in range(polar.sides.size):
        angle, length = vector[polar.sides[k]], vector[polar.lengths[k]]
        kept[k, 0], kept[k, 1] = math.exp(length), math.tanh(angle)
        vector[polar.sides[k]] = kept[k, 0] * kept[k, 1]
        vector[polar.lengths[k]] -= math.log(math.cosh(angle))
        log_jacobian += length
    return log_jacobian


@inner
def _pull_back(polar: Polar, kept: Floats, gradient: Floats) -> float:
    for k in range(polar.sides.size - 1, -1, -1):
        i, j = polar.sides[k], polar.lengths[k]
        gradient[i], gradient[j] = _compiled_slopes(
            kept[k, 0], kept[k, 1], gradient[i], gradient[j]
        )
    return 0.0
