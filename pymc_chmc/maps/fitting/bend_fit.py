"""Find the coordinates that a `sinh` bend brings closer to a Gaussian, such as a log scale."""

from typing import Any

import numpy as np

from pymc_chmc.maps.bends import NO_BENDS, Bends, unbend
from pymc_chmc.maps.fitting.linear_fit import NEGLIGIBLE_DIVERGENCE, divergence, scale_of
from pymc_chmc.maps.fitting.tuning import Brief, Evidence, Fit, FitInner
from pymc_chmc.maps.interface import Composition
from pymc_chmc.maps.low_rank import LowRank
from pymc_chmc.native.jit import Floats

# Pivots and widths to try, in robust standard deviations from the median.
_CANDIDATES = np.array(
    [(0.0, width) for width in (0.4, 0.8, 1.5, 3.0)]
    + [
        (side * pivot, width)
        for side in (-1, 1)
        for pivot, width in ((1, 1.5), (2, 1.5), (3.5, 1.5), (6, 2))
    ]
)
_FEWEST_DRAWS = 100  # fewer say little about the tails
_MOST_DRAWS = 300  # more only slow the fit
_MOST_BENDS = 64  # each costs a sinh and a logarithm in every step
_LEAST_ODDNESS = 0.15  # a Gaussian's draws seldom show more
# A scale this uncertain has an exponential tail, often too rare for warm-up to see. It is bent on
# trust if warm-up ends with few draws, or if the divergence is so large that a path takes many
# steps with or without the bend.
_UNCERTAIN_SPREAD, _AMPLE_DRAWS, _LARGE_DIVERGENCE = 0.2, 200, 5.0
_TRUSTED_PIVOT, _TRUSTED_WIDTH = 0.3, 1.5


class BendTuner:
    """Bends what a linear fit leaves skewed, and then fits again."""

    def __init__(self, brief: Brief) -> None:
        self._wanted, self._angles = brief.metric == "auto", brief.angles
        self._scales = brief.proposal.scales if brief.proposal else np.zeros(0, int)

    def fit(self, evidence: Evidence, fit_inner: FitInner) -> Fit:
        """Return the bends, if any pay, around the inner maps."""
        fit = fit_inner(evidence)
        if not self._wanted or len(evidence.positions) < _FEWEST_DRAWS:
            return fit
        bends = fit_bends(evidence.positions, evidence.gradients, fit.linear)
        is_brief = evidence.final and len(evidence.positions) < _AMPLE_DRAWS
        if self._scales.size and (is_brief or divergence(*fit.whitened()) > _LARGE_DIVERGENCE):
            bends = _with_scales(bends, self._scales, evidence.positions)
        bends = Bends(*(part[~np.isin(bends.coordinates, self._angles)] for part in bends))
        return fit_inner(evidence.before(bends)).then(bends) if bends.coordinates.size else fit


def _with_scales(bends: Bends, scales: Any, positions: Floats) -> Bends:
    median, spread = _middle(positions[:, scales])
    wanted = (spread > _UNCERTAIN_SPREAD) & ~np.isin(scales, bends.coordinates)
    more = scales, median + _TRUSTED_PIVOT * spread, _TRUSTED_WIDTH * spread
    return Bends(*(np.append(old, new[wanted]) for old, new in zip(bends, more, strict=True)))


def _middle(x: Floats) -> tuple[Floats, Floats]:
    """Return each column's median and a robust standard deviation."""
    low, median, high = np.sort(x, axis=0)[[len(x) // 6, len(x) // 2, -1 - len(x) // 6]]
    return median, (high - low) / 2


def fit_bends(positions: Floats, gradients: Floats, linear: Composition) -> Bends:
    """Return the bends that lower the Fisher divergence which the `linear` maps leave.

    The divergence is the joint one, so a bend that would curve a narrow ridge is never taken.
    """
    stride = -(-len(positions) // _MOST_DRAWS)
    positions, gradients = positions[::stride], gradients[::stride]
    chosen = _least_gaussian(positions)
    if not chosen.size:
        return NO_BENDS
    stretch = linear.find(LowRank) or LowRank.identity(positions.shape[1])
    scale, x, g = scale_of(linear)[chosen], positions[:, chosen], gradients[:, chosen]
    residuals = np.add(*linear.inverse(positions, gradients)[:2])
    residuals -= residuals.mean(axis=0)
    if np.vdot(residuals, residuals) < NEGLIGIBLE_DIVERGENCE * len(residuals):
        return NO_BENDS
    # How the residual answers a change in one coordinate, and in its gradient.
    unit = np.zeros((len(chosen), positions.shape[1]))
    unit[np.arange(len(chosen)), chosen] = 1.0
    by_position = stretch.power(unit, -1.0) / scale[:, None]
    by_gradient = stretch.power(unit, 1.0) * scale[:, None]

    median, spread = _middle(x)
    pivots = median + _CANDIDATES[:, :1] * spread
    widths = _CANDIDATES[:, 1:] * spread
    y, h = unbend(x, g, pivots[:, None], widths[:, None])
    x, y = x - x.mean(axis=0), y - y.mean(axis=1, keepdims=True)
    match = np.sqrt(np.square(x).sum(axis=0) / np.square(y).sum(axis=1, keepdims=True))
    moved, pushed = y * match - x, h / match - g
    pushed -= pushed.mean(axis=1, keepdims=True)
    change = (
        moved * (2 * residuals @ by_position.T + moved * np.square(by_position).sum(axis=1))
        + pushed * (2 * residuals @ by_gradient.T + pushed * np.square(by_gradient).sum(axis=1))
        + 2 * moved * pushed
    ).mean(axis=1)
    best = np.nan_to_num(change, nan=np.inf).argmin(axis=0), np.arange(len(chosen))
    pays = change[best] < -NEGLIGIBLE_DIVERGENCE
    return Bends(chosen[pays], pivots[best][pays], widths[best][pays])


def _least_gaussian(positions: Floats) -> Any:
    """Return the coordinates whose skewness and kurtosis are furthest from a Gaussian's."""
    centred = positions - positions.mean(axis=0)
    squares = centred * centred
    variance = squares.mean(axis=0)
    skewness = np.einsum("ij,ij->j", squares, centred) / (len(centred) * variance**1.5)
    kurtosis = np.einsum("ij,ij->j", squares, squares) / (len(centred) * variance**2) - 3
    oddness = np.nan_to_num(skewness**2 + np.maximum(kurtosis, 0.0) ** 2 / 4)
    ranked = np.argsort(-oddness)[:_MOST_BENDS]
    return ranked[oddness[ranked] > _LEAST_ODDNESS]
