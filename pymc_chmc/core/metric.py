"""The metric as a change of coordinates: `x = centre + A z`, where `z` is whitened."""

from typing import NamedTuple

import numpy as np

from pymc_chmc.core.jit import Floats, inner


class Metric(NamedTuple):
    """`A = diag(scale) · (I + Σ (stretch - 1) · d dᵀ)` over orthonormal directions `d`.

    No directions make it diagonal, and a full set makes it dense.
    """

    centre: Floats
    scale: Floats
    directions: Floats  # one a row
    stretch: Floats

    @classmethod
    def diagonal(cls, centre: Floats, scale: Floats) -> "Metric":
        """Return the metric that only shifts and rescales each coordinate."""
        return cls(np.array(centre), np.array(scale), np.zeros((0, scale.size)), np.zeros(0))

    @property
    def rank(self) -> int:
        """The number of directions that are stretched."""
        return self.stretch.size

    def stretched(self, vectors: Floats, power: float) -> Floats:
        """Apply a power of the symmetric factor of `A` to a vector, or to each row."""
        if not self.rank:
            return vectors
        along = vectors @ self.directions.T
        return vectors + (along * (self.stretch**power - 1.0)) @ self.directions

    def whiten(self, positions: Floats) -> Floats:
        """Return `z` for each `x`."""
        return self.stretched((positions - self.centre) / self.scale, -1.0)

    def unwhiten(self, whitened: Floats) -> Floats:
        """Return `x` for each `z`."""
        return self.centre + self.scale * self.stretched(whitened, 1.0)

    def force(self, gradients: Floats) -> Floats:
        """Return the gradient with respect to `z` for each gradient with respect to `x`."""
        return self.stretched(gradients * self.scale, 1.0)


@inner
def stretch_in_place(directions: Floats, stretch: Floats, vector: Floats) -> None:
    """Apply the symmetric factor of `A`, one orthogonal direction at a time."""
    for k in range(stretch.size):
        along = 0.0
        for i in range(vector.size):
            along += directions[k, i] * vector[i]
        along *= stretch[k] - 1.0
        for i in range(vector.size):
            vector[i] += along * directions[k, i]
