"""Straighten each coordinate's skew, such as that of the logarithm of a scale."""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_chmc.native.jit import Floats

_SKEWS = np.linspace(-0.9, 0.9, 19)
_LEAST_SKEW = 0.15  # less is likely to be noise
_SHARES = np.linspace(0.02, 0.98, 49)  # the quantiles that are matched
_NEWTON_STEPS = 40


def _bent(angles: Floats, skews: Floats) -> Floats:
    up, down = 1 + skews, 1 - skews
    return (np.expm1(up * angles) / up - np.expm1(-down * angles) / down) / 2


class Warp(NamedTuple):
    """`x = pivot + width·F(y)`, where F(0) = 0 and F'(y) = exp(skew·asinh y).

    So a normal `y` gives tails that go as |y| to the powers 1 - skew and 1 + skew.
    """

    pivots: Floats
    widths: Floats
    skews: Floats

    @classmethod
    def fitted(cls, draws: Floats) -> "Warp":
        """Return the one that makes each column's quantiles most like a unit normal's."""
        curves = _bent(np.arcsinh(special.ndtri(_SHARES)), _SKEWS[:, None])
        quantiles = np.quantile(draws, _SHARES, axis=0)
        centred = curves - curves.mean(axis=1, keepdims=True)
        products, squares = centred @ quantiles, np.square(centred).sum(axis=1, keepdims=True)
        best = (products**2 / squares).argmax(axis=0)
        best[np.abs(_SKEWS[best]) < _LEAST_SKEW] = _SKEWS.size // 2
        widths = (products / squares)[best, np.arange(best.size)]
        return cls(
            quantiles.mean(axis=0) - widths * curves.mean(axis=1)[best], widths, _SKEWS[best]
        )

    def forward(self, y: Floats) -> Floats:
        """Return x."""
        return self.pivots + self.widths * _bent(np.arcsinh(y), self.skews)

    def log_slopes(self, y: Floats) -> Floats:
        """Return log dx/dy."""
        return np.log(self.widths) + self.skews * np.arcsinh(y)

    def turns(self, y: Floats) -> Floats:
        """Return the derivative of `log_slopes`."""
        return self.skews / np.hypot(1.0, y)

    def inverse(self, x: Floats) -> Floats:
        """Return y, by Newton's steps in asinh y."""
        wanted = (x - self.pivots) / self.widths
        angles = np.arcsinh(wanted)
        for _ in range(_NEWTON_STEPS):
            slopes = np.exp(self.skews * angles) * np.cosh(angles)
            angles += (step := np.clip((wanted - _bent(angles, self.skews)) / slopes, -1.0, 1.0))
            if np.abs(step).max(initial=0.0) < 1e-13:
                break
        return np.sinh(angles)
