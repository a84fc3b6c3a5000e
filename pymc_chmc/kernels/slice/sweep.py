"""Slice sampling along the posterior's axes, for a density with no gradient and no emulator."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_chmc.compiler.expressions.nodes import Ints
from pymc_chmc.kernels.peak import root_of
from pymc_chmc.maps.fitting.difficulty import wander
from pymc_chmc.native.jit import Floats
from pymc_chmc.target.angles import NO_ANGLES, wrapped

_WIDTH, _MOST_STEPS_OUT = 3.0, 64  # Neal (2003), figures 3 and 5
_FIRST_WINDOW, _FEWEST = 10, 6
_WELL_PREDICTED = 0.25  # the share of a coordinate's variance that the others explain


class Slicing(NamedTuple):
    """The directions, one a row, each about a standard deviation long."""

    axes: Floats
    angles: Ints = NO_ANGLES  # along which a slice may have no end


class SliceTuner:
    """Fits the axes to the later half of the draws, whenever their number has doubled."""

    def __init__(self) -> None:
        self._draws: list[Floats] = []
        self._logps: list[float] = []
        self._seen, self._due = 0, _FIRST_WINDOW

    def update(self, slicing: Slicing, position: Floats, logp: float) -> Slicing:
        """Take a draw."""
        self._draws.append(position.copy())
        self._logps.append(logp)
        self._seen += 1
        if self._seen < self._due:
            return slicing
        draws, logps = (np.array(each[len(each) // 4 :]) for each in (self._draws, self._logps))
        self._draws, self._logps, self._due = [], [], int(1.7 * self._due)
        # Draws on the way up would make one coordinate's axis so long that it froze the others.
        draws = draws[np.argmax(logps > np.median(logps[-_FEWEST:]) - wander(position.size)) :]
        draws[:, slicing.angles] = wrapped(draws, slicing.angles)
        spreads = draws.std(axis=0)
        if len(draws) < _FEWEST or not ((spreads > 0) & np.isfinite(spreads)).all():
            return slicing
        trust = len(draws) / (len(draws) + position.size / 4)
        correlation = trust * np.atleast_2d(np.corrcoef(draws.T))
        correlation += (1 - trust) * np.eye(position.size)
        # A tilt that is mostly noise would run an axis into the walls of a funnel's neck.
        is_tied = 1 - 1 / np.linalg.inv(correlation).diagonal() > _WELL_PREDICTED
        correlation = np.where(np.outer(is_tied, is_tied), correlation, np.eye(position.size))
        return slicing._replace(axes=root_of(correlation).T * spreads)


def sweep(
    slicing: Slicing,
    log_density: Callable[[Floats], float],
    position: Floats,
    logp: float,
    rng: np.random.Generator,
) -> tuple[Floats, float, int, int]:
    """Return the new position, its log density, and the steps out and in that were made."""
    steps_out = steps_in = 0
    for axis in _WIDTH * slicing.axes:
        level, ends = logp - rng.standard_exponential(), np.array([0.0, 1.0]) - rng.random()
        turns = np.abs(axis[slicing.angles]).max(initial=0.0) / (2 * np.pi)
        most = math.ceil(1 / max(turns, 1 / _MOST_STEPS_OUT))
        share = int(rng.integers(most))
        for side, allowed in enumerate((share, most - 1 - share)):
            while allowed and log_density(position + ends[side] * axis) >= level:
                ends[side] += 2 * side - 1
                allowed, steps_out = allowed - 1, steps_out + 1
        while (found := log_density(position + (at := rng.uniform(*ends)) * axis)) < level:
            ends[int(at > 0)], steps_in = at, steps_in + 1
            if ends[1] - ends[0] < 1e-14:  # only if the density is not a function of the position
                at, found = 0.0, logp
                break
        position, logp = position + at * axis, found
    return position, logp, steps_out, steps_in
