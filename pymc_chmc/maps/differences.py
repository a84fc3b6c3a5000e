"""Sample a random walk itself, where the model's variables are its steps."""

from typing import Any, NamedTuple

import numpy as np

from pymc_chmc.maps.interface import Preimage, Routines
from pymc_chmc.native.jit import Floats, entry, inner

_COST_PER_STEP = 8.0  # an indexed subtraction, on the way there and back


class Differences(NamedTuple):
    """`x[later] = w[later] - w[earlier]`. Each walk's pairs are in the order of time."""

    later: Any
    earlier: Any

    def routines(self) -> Routines:
        """Return what the kernel calls."""
        return Routines(_forward, _pull_back)

    def inverse(self, positions: Floats, gradients: Floats) -> Preimage:
        """Undo the map."""
        points, forces = np.array(positions, order="C"), np.array(gradients, order="C")
        _inverse(self, np.atleast_2d(points), np.atleast_2d(forces))
        return points, forces, 0.0

    def cost(self) -> float:
        """Count the multiply-adds of a step."""
        return _COST_PER_STEP * self.later.size

    def stats(self) -> dict[str, Any]:
        """Report nothing."""
        return {}


@inner
def _forward(differences: Differences, _scratch: Floats, vector: Floats) -> float:
    for k in range(differences.later.size - 1, -1, -1):
        vector[differences.later[k]] -= vector[differences.earlier[k]]
    return 0.0


@inner
def _pull_back(differences: Differences, _scratch: Floats, gradient: Floats) -> float:
    for k in range(differences.later.size):
        gradient[differences.earlier[k]] -= gradient[differences.later[k]]
    return 0.0


@entry
def _inverse(differences: Differences, points: Floats, gradients: Floats) -> None:
    for row in range(len(points)):
        for k in range(differences.later.size):
            points[row, differences.later[k]] += points[row, differences.earlier[k]]
        _pull_back(differences, points[row], gradients[row])
