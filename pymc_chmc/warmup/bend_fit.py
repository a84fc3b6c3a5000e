"""Find the coordinates that a `sinh` bend brings closer to a Gaussian, such as a log scale."""

from typing import Any

import numpy as np

from pymc_chmc.core.jit import Floats
from pymc_chmc.core.metric import NO_BENDS, Metric, unbend

# Pivots and widths to try, in robust standard deviations from the median.
_CANDIDATES = np.array(
    [(0.0, width) for width in (0.4, 0.8, 1.5, 3.0)]
    + [
        (side * pivot, width)
        for side in (-1, 1)
        for pivot, width in ((1, 1.5), (2, 1.5), (3.5, 1.5), (6, 2))
    ]
)
_FEWEST_DRAWS = 100
_MOST_DRAWS = 300
_MOST_BENDS = 64
_LEAST_ODDNESS = 0.15
_LEAST_GAIN = 0.06


def fit_bends(positions: Floats, gradients: Floats, metric: Metric) -> Floats:
    """Return the bends that lower the Fisher divergence which the straight `metric` leaves.

    The divergence is the joint one, so a bend that would curve a narrow ridge is never taken.
    """
    if len(positions) < _FEWEST_DRAWS:
        return NO_BENDS
    stride = -(-len(positions) // _MOST_DRAWS)
    positions, gradients = positions[::stride], gradients[::stride]
    chosen = _least_gaussian(positions)
    if not chosen.size:
        return NO_BENDS
    scale, x, g = metric.scale[chosen], positions[:, chosen], gradients[:, chosen]
    residuals = np.add(*metric.whiten(positions, gradients))
    residuals -= residuals.mean(axis=0)
    # How the residual answers a change in one coordinate, and in its gradient.
    unit = np.zeros((len(chosen), metric.scale.size))
    unit[np.arange(len(chosen)), chosen] = 1.0
    by_position = metric.stretched(unit, -1.0) / scale[:, None]
    by_gradient = metric.stretched(unit, 1.0) * scale[:, None]

    low, median, high = np.sort(x, axis=0)[[len(x) // 6, len(x) // 2, -1 - len(x) // 6]]
    spread = (high - low) / 2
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
    return np.column_stack([chosen, pivots[best], widths[best]])[change[best] < -_LEAST_GAIN]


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
