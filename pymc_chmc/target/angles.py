"""Coordinates in which the density repeats every turn, as behind PyMC's circular transform.

A chain may wind along such a coordinate for ever. That is exact, and costs nothing, so long as a
whole turn changes no move. Hence no map that is not affine may touch an angle, and warm-up looks
at the draws of all turns as if they lay in one.
"""

import numpy as np

from pymc_chmc.compiler.expressions.nodes import Ints
from pymc_chmc.native.jit import Floats

NO_ANGLES: Ints = np.zeros(0, np.int64)
_NARROW = 1.0  # radians; draws that all lie this near their mean will not come round


def wrapped(positions: Floats, angles: Ints) -> Floats:
    """Return these columns of the draws, each within half a turn of its circular mean."""
    own = positions[:, angles]
    centre = np.angle(np.exp(1j * own).sum(axis=0))
    return own - 2 * np.pi * np.round((own - centre) / (2 * np.pi))


def may_wind(positions: Floats, angles: Ints) -> bool:
    """Say whether some angle of these wrapped draws is wide enough to pass into the next turn."""
    return bool((np.ptp(positions[:, angles], axis=0) > 2 * _NARROW).any())
