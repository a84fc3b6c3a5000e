"""The stand-in: a Student-t, corrected by bumps that fade, above a floor with heavy tails."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_chmc.expressions.code.listing import Listing
from pymc_chmc.expressions.derivatives import gradient_and_value
from pymc_chmc.expressions.formulas import softplus
from pymc_chmc.expressions.nodes import Node, constant, gather, make, product, row_sum
from pymc_chmc.native.jit import Floats

# These are part of the stored format.
_FLOOR_SHARE, _FLOOR_FREEDOM, _FLOOR_WIDTH = 0.02, 3.0, 1.5
KNOTS = np.arange(-6.0, 6.1, 1.0)  # of the bumps along single coordinates, in their deviations
KNOT_WIDTH = 1.3


class Emulator(NamedTuple):
    """A log density of `z`, where the position is `centre + root·z`:

    log(exp(t(z) + Σᵢ weightᵢ·exp(-|z - pointᵢ|² / 2·length²) + Σₖ curveₖ(xₖ)) + floor(z))
    """

    centre: Floats
    root: Floats
    level: float  # of the true log density, where this one is 0
    freedom: float  # of t
    length: float
    points: Floats
    weights: Floats
    curves: Floats  # a weight for each coordinate and knot

    @classmethod
    def plain(cls, centre: Floats, level: float, root: Floats, freedom: float) -> "Emulator":
        """Return one with no bumps."""
        size = centre.size
        no_bumps = np.zeros((0, size)), np.zeros(0), np.zeros((size, KNOTS.size))
        return cls(centre, root, level, freedom, 1.0, *no_bumps)

    def whitened(self, positions: Floats) -> Floats:
        """Return `z` for each row."""
        return np.linalg.solve(self.root, (positions - self.centre).T).T

    def positions(self, whitened: Floats) -> Floats:
        """Undo `whitened`."""
        return self.centre + whitened @ self.root.T

    @property
    def deviations(self) -> Floats:
        """Of each coordinate."""
        return np.linalg.norm(self.root, axis=1)

    def base(self, squares: Floats) -> Floats:
        """Return t, given |z|²."""
        return -(self.freedom + self.centre.size) / 2 * np.log1p(squares / self._spread)

    @property
    def _spread(self) -> float:
        return self.freedom  # times the scale's square

    def listing(self) -> Listing:
        """Return code for the gradient followed by the value."""
        size = self.centre.size
        source = make("input", size + 1)
        z = gather(source, np.arange(size))
        squares = row_sum(z.then("square"), size)
        fitted = (squares / self._spread).then("log1p") * (-(self.freedom + size) / 2)
        if self.weights.size:
            fitted += self._bumps(z, squares) + self._curves(z)
        spread = _FLOOR_FREEDOM * _FLOOR_WIDTH**2
        half = (_FLOOR_FREEDOM + size) / 2
        height = special.gammaln([half, _FLOOR_FREEDOM / 2]) @ [1, -1] - size / 2 * math.log(
            spread / 2
        )
        floor = math.log(_FLOOR_SHARE) + height - half * (squares / spread).then("log1p")
        return Listing(source, size, gradient_and_value(floor + softplus(fitted - floor), source))

    def _bumps(self, z: Node, squares: Node) -> Node:
        sharpness = self.length**-2
        own = constant(-sharpness / 2 * np.square(self.points).sum(axis=1))
        exponents = product(sharpness * self.points, z) + own - sharpness / 2 * squares
        return row_sum(exponents.then("exp") * constant(self.weights), self.weights.size)

    def _curves(self, z: Node) -> Node:
        standard = product(self.root / self.deviations[:, None], z)
        gaps = gather(standard, np.arange(self.curves.size) // KNOTS.size)
        gaps -= constant(np.tile(KNOTS, self.centre.size))
        heights = (gaps.then("square") * (-0.5 / KNOT_WIDTH**2)).then("exp")
        return row_sum(heights * constant(self.curves), self.curves.size)
