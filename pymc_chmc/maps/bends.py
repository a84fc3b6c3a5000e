"""Bend single coordinates that are skewed or heavy-tailed."""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_chmc.maps.interface import Preimage, Routines
from pymc_chmc.native.jit import Floats, inner

_COST_PER_BEND = 100.0  # a sinh, a root and a logarithm


class Bends(NamedTuple):
    """`x = pivot + width · sinh(y / width)` for these coordinates, and `x = y` for the rest."""

    coordinates: Any
    pivots: Floats
    widths: Floats

    def routines(self) -> Routines:
        """Return what the kernel calls."""
        return Routines(_forward, _pull_back, np.zeros(self.coordinates.size))

    def inverse(self, positions: Floats, gradients: Floats) -> Preimage:
        """Undo the map."""
        bent = ..., self.coordinates
        cosh = np.hypot(1.0, (positions[bent] - self.pivots) / self.widths)
        positions, gradients = positions.copy(), gradients.copy()
        positions[bent], gradients[bent] = unbend(positions[bent], gradients[bent], *self[1:])
        return positions, gradients, np.log(cosh).sum(axis=-1)

    def cost(self) -> float:
        """Count the multiply-adds of a step."""
        return _COST_PER_BEND * self.coordinates.size

    def stats(self) -> dict[str, Any]:
        """Report the number of bends."""
        return {"metric_bends": self.coordinates.size}


NO_BENDS = Bends(np.zeros(0, int), np.zeros(0), np.zeros(0))


def unbend(x: Floats, gradient: Floats, pivot: Floats, width: Floats) -> tuple[Floats, Floats]:
    """Return `y` and the gradient of its log density, element by element."""
    sinh = (x - pivot) / width
    cosh = np.sqrt(1.0 + sinh * sinh)
    return width * np.arcsinh(sinh), gradient * cosh + sinh / (cosh * width)


@inner
def _forward(bends: Bends, sinhs: Floats, vector: Floats) -> float:
    log_jacobian = 0.0
    for k in range(sinhs.size):
        i = bends.coordinates[k]
        sinhs[k] = math.sinh(vector[i] / bends.widths[k])
        vector[i] = bends.pivots[k] + bends.widths[k] * sinhs[k]
        log_jacobian += 0.5 * math.log(1.0 + sinhs[k] * sinhs[k])
    return log_jacobian


@inner
def _pull_back(bends: Bends, sinhs: Floats, gradient: Floats) -> float:
    for k in range(sinhs.size):
        i, cosh = bends.coordinates[k], math.sqrt(1.0 + sinhs[k] * sinhs[k])
        gradient[i] = gradient[i] * cosh + sinhs[k] / (cosh * bends.widths[k])
    return 0.0
