"""Lay a count's windows so that one holds nearly all of its posterior. Any others are exact too."""

import numpy as np

from pymc_chmc.kernels.discrete.histograms import Histograms
from pymc_chmc.kernels.discrete.sums.elimination import Windows
from pymc_chmc.native.jit import Floats
from pymc_chmc.target.factors.support import Unknown

FIRST_WIDTH, _LEAST_WIDTH = 24, 8
_EXPENSIVE_WIDTH = 128
_PINNED = 3.0  # a ratio of variances, in all and given the rest
_DEVIATIONS, _BELOW = 10.0, 0.42  # in a window, and its share under the mean, since counts lean up


def around(unknown: Unknown, centres: Floats, width: int) -> Windows:
    """Return windows of which one has each centre well inside, and no impossible start."""
    origins = np.minimum(np.round(centres - _BELOW * width), unknown.highs - width + 1)
    return Windows(np.maximum(origins, unknown.lows), width)


def fitted(unknown: Unknown, draws: Floats) -> Windows:
    """Return the windows for these draws of its elements."""
    means, deviations = draws.mean(axis=0), draws.std(axis=0)
    below = np.minimum(_BELOW * _DEVIATIONS * deviations, means - unknown.lows)
    widths = below + (1 - _BELOW) * _DEVIATIONS * deviations + 3
    width = max(_LEAST_WIDTH, int(widths.max()))
    spare = _BELOW * (width - widths)
    return around(unknown, means - below - spare + _BELOW * width, width)


def suit(windows: Windows, wanted: Windows, draws: Floats) -> bool:
    """Say whether the windows under which the draws were made can stay."""
    inside = (draws >= windows.origins) & (draws < windows.origins + windows.width)
    return bool(inside.mean() > 0.9995 and 0.6 * windows.width < wanted.width < 1.2 * windows.width)


def are_better_moved(unknown: Unknown, wanted: Windows, draws: Floats, found: Histograms) -> bool:
    """Say whether so wide a sum would be wasted, as the other variables hardly pin the count."""
    own = np.isin(found.elements, unknown.places)
    variances = draws[:, found.elements[own]].var(axis=0)
    is_loose = own.any() and (_PINNED * found.within[own] > variances).all()
    return bool(wanted.width > _EXPENSIVE_WIDTH and is_loose)
