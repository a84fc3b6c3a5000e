"""Fit the emulator's bumps to exact values, as a Gaussian process over what its base leaves."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from pymc_chmc.kernels.surrogate.emulator.emulator import KNOTS, Emulator
from pymc_chmc.native.jit import Floats

FARTHEST = 25.0
_TUNING_ROWS = 300  # choose the settings, since each try costs a factorisation
_NOISE, _NOISE_BY_DEPTH, _DEEPEST = 0.02, 0.1, 12.0  # in log density; depth is below the bulk


class Settings(NamedTuple):
    """The bumps' length, the deviations of their two kinds, and a factor for the noise."""

    length: float = 3.0
    height: float = 4.0
    curve_height: float = 1.0
    noise: float = 1.0

    def lowered(self) -> "Settings":
        """Return settings under which the bumps overshoot less."""
        return Settings(self.length / 1.4, self.height / 2.5, self.curve_height / 3, self.noise)


_FACTORS = Settings(1.4, 2.5, 3.0, 2.5)
_LIMITS = Settings(0.8, 1.5, 0.03, 0.3), Settings(9.0, 30.0, 10.0, 30.0)


class Problem:
    """Points far below the bulk need only be low, so they are lifted and taken loosely."""

    def __init__(self, base: Emulator, positions: Floats, logps: Floats) -> None:
        self._base, z = base, base.whitened(positions)
        near = np.square(z).sum(axis=1) < FARTHEST**2  # no bump reaches the others anyway
        self.points = z = np.ascontiguousarray(z[near])
        logps = logps[near] + base.log_jacobians(z)
        bottom = logps.max() - special.chdtri(z.shape[1], 0.01) / 2
        depths = np.maximum(bottom - logps, 0.0)
        lifted = np.minimum(depths, _DEEPEST)
        squares = np.square(z).sum(axis=1)
        self.level = float(np.median((logps - base.base(squares))[depths == 0]))
        residuals = logps - base.base(squares) - self.level
        at_most = np.minimum(bottom - lifted - base.base(squares) - self.level, 0.0)
        self.residuals = np.where(depths > _DEEPEST, np.maximum(residuals, at_most), residuals)
        self._variances = _NOISE**2, (_NOISE_BY_DEPTH * lifted) ** 2
        self._squares = squares[:, None] + squares - 2 * z @ z.T
        self.features = base.curve_heights(z)
        self._of_curves = self.features @ self.features.T

    def _factor(self, settings: Settings, rows: slice = slice(None)) -> Floats:
        kernel = np.exp(self._squares[rows, rows] * (-0.5 / settings.length**2))
        kernel *= settings.height**2
        kernel += settings.curve_height**2 * self._of_curves[rows, rows]
        noise = settings.noise**2 * self._variances[0] + self._variances[1][rows]
        kernel[np.diag_indices(len(kernel))] += noise
        return linalg.cholesky(kernel.T, lower=True, overwrite_a=True, check_finite=False)

    def _evidence(self, settings: Settings) -> float:
        rows = slice(-_TUNING_ROWS, None)
        factor = self._factor(settings, rows)
        whitened = linalg.solve_triangular(factor, self.residuals[rows], lower=True)
        return float(-whitened @ whitened / 2 - np.log(factor.diagonal()).sum())

    def tuned(self, settings: Settings) -> Settings:
        """Return the settings after one sweep that raises the evidence."""
        best = self._evidence(settings)
        for name, factor, low, high in zip(Settings._fields, _FACTORS, *_LIMITS, strict=True):
            first = settings
            for change in (factor, 1 / factor):
                while low <= (value := getattr(settings, name) * change) <= high:
                    if (
                        found := self._evidence(tried := settings._replace(**{name: value}))
                    ) <= best:
                        break
                    best, settings = found, tried
                if settings is not first:
                    break
        return settings

    def fitted(self, settings: Settings) -> Emulator:
        """Return the base with bumps."""
        weights = linalg.cho_solve((self._factor(settings), True), self.residuals)
        curves = settings.curve_height**2 * (weights @ self.features).reshape(-1, KNOTS.size)
        return self._base._replace(
            level=self.level,
            length=settings.length,
            points=self.points,
            weights=settings.height**2 * weights,
            curves=curves,
        )
