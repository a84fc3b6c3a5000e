"""Shift and rescale each coordinate."""

from typing import Any, NamedTuple

from pymc_chmc.maps.interface import Preimage, Routines
from pymc_chmc.native.jit import Floats, inner


class Diagonal(NamedTuple):
    """`x = centre + scale · z`."""

    centre: Floats
    scale: Floats

    def routines(self) -> Routines:
        """Return what the kernel calls."""
        return Routines(_forward, _pull_back)

    def inverse(self, positions: Floats, gradients: Floats) -> Preimage:
        """Undo the map."""
        return (positions - self.centre) / self.scale, gradients * self.scale, 0.0

    def cost(self) -> float:
        """Every chain has this map, so a gradient's own estimate covers it."""
        return 0.0

    def stats(self) -> dict[str, Any]:
        """Report nothing."""
        return {}


@inner
def _forward(diagonal: Diagonal, _scratch: Floats, vector: Floats) -> float:
    for i in range(vector.size):
        vector[i] = diagonal.centre[i] + diagonal.scale[i] * vector[i]
    return 0.0


@inner
def _pull_back(diagonal: Diagonal, _scratch: Floats, gradient: Floats) -> float:
    for i in range(gradient.size):
        gradient[i] *= diagonal.scale[i]
    return 0.0
