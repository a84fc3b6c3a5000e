"""The stand-in: a Student-t, corrected by bumps that fade, above a floor with heavy tails."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pymc_chmc.compiler.code.program import Program
from pymc_chmc.compiler.expressions.formulas import softplus
from pymc_chmc.compiler.expressions.nodes import Node, constant, gather, make, product, row_sum
from pymc_chmc.compiler.machine.ops import Ops
from pymc_chmc.compiler.passes.derivatives import gradient_and_value
from pymc_chmc.kernels.peak import Peak
from pymc_chmc.kernels.surrogate.emulator.shear import Shear
from pymc_chmc.kernels.surrogate.emulator.warp import Warp
from pymc_chmc.native.jit import Floats

_FREEDOM = 100.0
# These are part of the stored format.
_FLOOR_SHARE, _FLOOR_FREEDOM, _FLOOR_WIDTH = 0.04, 3.0, 1.3
_CAUTION = 0.4
KNOTS = np.arange(-6.0, 6.1, 1.0)  # of the bumps along single coordinates, in their deviations
_KNOT_WIDTH = 1.3


class Emulator(NamedTuple):
    """A log density of `z`, where the position is `shear(warp(centre + root·z))`:

    log(exp(t(z) + Σᵢ weightᵢ·exp(-|z - pointᵢ|² / 2·length²) + Σₖ curveₖ(yₖ))^power + floor(z))
    """

    warp: Warp
    centre: Floats
    root: Floats
    level: float  # of the exact log density, where this one is 0
    freedom: float  # of t
    length: float
    points: Floats
    weights: Floats
    curves: Floats  # a weight for each knot of each coordinate
    shear: Shear = Shear()

    @classmethod
    def plain(cls, warp: Warp, centre: Floats, root: Floats, level: float = 0.0) -> "Emulator":
        """Return one with no bumps."""
        size = centre.size
        no_bumps = np.zeros((0, size)), np.zeros(0), np.zeros((size, KNOTS.size))
        root = np.ascontiguousarray(root)  # as it is once stored, since sums round by layout
        return cls(warp, centre, root, level, _FREEDOM, 1.0, *no_bumps)

    @classmethod
    def at(cls, peak: Peak) -> "Emulator":
        """Return the one that a peak describes."""
        widths, zeros = np.linalg.norm(peak.root, axis=1), np.zeros(peak.centre.size)
        warp, level = Warp(peak.centre, widths, zeros), peak.level + np.log(widths).sum()
        return cls.plain(warp, zeros, peak.root / widths[:, None], float(level))

    @property
    def peak(self) -> Peak:
        """The Gaussian that is like it in the middle."""
        slopes = self.warp.log_slopes(self.centre)
        level, root = self.level - slopes.sum(), np.exp(slopes)[:, None] * self.root
        return Peak(self.positions(0 * self.centre), level, root)

    def whitened(self, positions: Floats) -> Floats:
        """Return `z` for each row."""
        warped = self.warp.inverse(self.shear.inverse(positions))
        return np.linalg.solve(self.root, (warped - self.centre).T).T

    def positions(self, whitened: Floats) -> Floats:
        """Undo `whitened`."""
        return self.shear.forward(self.warp.forward(self.centre + whitened @ self.root.T))

    def log_jacobians(self, whitened: Floats) -> Floats:
        """Return what the log density of `z` has beyond the position's, but for a constant."""
        return self.warp.log_slopes(self.centre + whitened @ self.root.T).sum(axis=-1)

    @property
    def deviations(self) -> Floats:
        """Of each warped coordinate."""
        return np.linalg.norm(self.root, axis=1)

    def base(self, squares: Floats) -> Floats:
        """Return t, given |z|²."""
        return -(self.freedom + self.centre.size) / 2 * np.log1p(squares / self.freedom)

    def program(self, has_floor: bool = True) -> Program:
        """Return code for the gradient followed by the value."""
        size = self.centre.size
        source = make(Ops.INPUT, size + 1)
        z = gather(source, np.arange(size))
        squares = row_sum(z.then(Ops.SQUARE), size)
        fitted = (squares / self.freedom).then(Ops.LOG1P) * (-(self.freedom + size) / 2)
        if self.weights.size:
            fitted += self._bumps(z, squares) + self._curves(z)
        if has_floor:
            floor = self._floor(squares, lambda x: x.then(Ops.LOG1P))
            fitted = floor + softplus(fitted * self._power - floor)
        return Program(source, size, gradient_and_value(fitted, source))

    @property
    def _power(self) -> float:
        """A little below 1, since too much mass in a tail costs far less than too little."""
        return 1 - _CAUTION / math.sqrt(self.centre.size + 2)

    def _floor(self, squares: Any, log1p: Callable[[Any], Any]) -> Any:
        size, spread = self.centre.size, _FLOOR_FREEDOM * _FLOOR_WIDTH**2
        half = (_FLOOR_FREEDOM + size) / 2
        height = (
            math.lgamma(half) - math.lgamma(_FLOOR_FREEDOM / 2) - size / 2 * math.log(spread / 2)
        )
        return math.log(_FLOOR_SHARE) + height - half * log1p(squares / spread)

    def above_floor(self, z: Floats, fitted: Floats) -> Floats:
        """Return the log density, given what it is without the floor."""
        return np.logaddexp(fitted * self._power, self._floor(np.square(z).sum(axis=1), np.log1p))

    def _bumps(self, z: Node, squares: Node) -> Node:
        sharpness = self.length**-2
        own = constant(-sharpness / 2 * np.square(self.points).sum(axis=1))
        exponents = product(sharpness * self.points, z) + own - sharpness / 2 * squares
        return row_sum(exponents.then(Ops.EXP) * constant(self.weights), self.weights.size)

    def _curves(self, z: Node) -> Node:
        standard = product(self.root / self.deviations[:, None], z)
        gaps = gather(standard, np.arange(self.curves.size) // KNOTS.size)
        gaps -= constant(np.tile(KNOTS, self.centre.size))
        heights = (gaps.then(Ops.SQUARE) * (-0.5 / _KNOT_WIDTH**2)).then(Ops.EXP)
        return row_sum(heights * constant(self.curves), self.curves.size)

    def curve_heights(self, z: Floats) -> Floats:
        """Return, for each row, what `curves` are the weights of."""
        gaps = (z @ self.root.T / self.deviations)[..., None] - KNOTS
        return np.exp(-0.5 * (gaps / _KNOT_WIDTH) ** 2).reshape(len(z), -1)
