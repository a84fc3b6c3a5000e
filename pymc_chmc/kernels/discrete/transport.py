"""Let a held indicator carry along the coordinates that it switches on and off.

A coefficient that is switched off wanders over its prior, and seldom lies where the data would
accept it. So the chain moves in `u`, where x = shifts[z] + scales[z]·u, and a flip of `z` at fixed
`u` takes `x` from the bulk of one conditional to the bulk of the other. That is a change of
variables, and so exact however it is fitted.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pymc_chmc.compiler.expressions.nodes import Ints, Node, constant, gather, join, row_sum
from pymc_chmc.compiler.expressions.rewriting import rewritten
from pymc_chmc.native.jit import Floats

_ROUNDS, _KEPT_ROUNDS = 10, 6
_LONGEST_STEP = 4.0  # in deviations, of the larger of the old and the new
# Where both conditionals meet, a flip needs no transport. That is how a chain passes from one of
# two collinear predictors to the other, so the narrower one must reach that far.
_REACH = 2.0

Gradients = Callable[[Floats, Floats], Floats]  # at rows of positions, given the held numbers


class Transport(NamedTuple):
    """`shifts` and `scales` have a row for an element's lower value, and one for its higher."""

    coordinates: Ints
    elements: Ints  # one for each
    lows: Floats
    shifts: Floats
    scales: Floats

    def _at(self, held: Floats) -> tuple[Floats, Floats]:
        is_high = held[..., self.elements] > self.lows
        return _either(is_high, self.shifts), _either(is_high, self.scales)

    def to_model(self, positions: Floats, held: Floats) -> Floats:
        """Return `x` for each row of `u`."""
        (shifts, scales), moved = self._at(held), positions.copy()
        moved[..., self.coordinates] = shifts + scales * positions[..., self.coordinates]
        return moved

    def from_model(self, position: Floats, held: Floats) -> Floats:
        """Return `u`."""
        (shifts, scales), moved = self._at(held), position.copy()
        moved[self.coordinates] = (position[self.coordinates] - shifts) / scales
        return moved

    def density(self, logp: Node, position: Node, held: Node) -> Node:
        """Return the log density of `u`, which takes the place of `position`."""
        count, places = self.coordinates.size, np.arange(position.size) + self.coordinates.size
        if not count:
            return logp
        is_high = gather(held, self.elements) - constant(self.lows)
        shifts, scales, logs = (
            constant(low) + constant(high - low) * is_high
            for low, high in (self.shifts, self.scales, np.log(self.scales))
        )
        moved = shifts + scales * gather(position, self.coordinates)
        places[self.coordinates] = np.arange(count)
        whole = gather(join([moved, position], [count, position.size]), places)
        return rewritten([logp], {position: whole})[0] + row_sum(logs, count)


NO_TRANSPORT = Transport(
    np.zeros(0, int), np.zeros(0, int), np.zeros(0), np.zeros((2, 0)), np.ones((2, 0))
)


def _either(is_high: Any, rows: Floats) -> Floats:
    return np.where(is_high, rows[1], rows[0])


def fitted(
    coordinates: Ints, elements: Ints, lows: Floats, at: Gradients, draws: Floats, helds: Floats
) -> Transport:
    """Return the transport for a short run's draws. It leaves an element's usual value alone."""
    means, deviations = _Conditionals(coordinates, elements, lows, at, draws, helds).moments()
    gap = np.abs(means[1] - means[0]) / _REACH
    deviations = np.maximum(deviations, np.minimum(gap, deviations.max(axis=0)))
    is_high = (helds[:, elements] > lows).mean(axis=0) > 0.5
    scales = deviations / _either(is_high, deviations)
    shifts = means - scales * _either(is_high, means)
    return Transport(coordinates, elements, lows, shifts, scales)


class _Conditionals:
    """Each coordinate's Gaussian at both values of its element, given the rest of a draw."""

    def __init__(
        self,
        coordinates: Ints,
        elements: Ints,
        lows: Floats,
        at: Gradients,
        draws: Floats,
        helds: Floats,
    ) -> None:
        self._coordinates, self._elements, self._lows = coordinates, elements, lows
        self._at, self._draws, self._helds = at, draws, helds
        self._siblings = [np.flatnonzero(elements == element) for element in elements]
        self._means = np.tile(draws[:, coordinates].mean(axis=0), (2, 1))
        self._deviations = np.ones_like(self._means)
        gradients = [at(draw[None], held)[0, :-1] for draw, held in zip(draws, helds, strict=True)]
        self._precisions = np.square(gradients).mean(axis=0)

    def moments(self) -> tuple[Floats, Floats]:
        """Return the means and the deviations over the draws."""
        rows = np.linspace(0, len(self._draws) - 1, _ROUNDS).astype(int)
        with np.errstate(all="ignore"):
            rounds = [self._round(self._draws[row], self._helds[row]) for row in rows]
        means, variances = np.swapaxes(rounds[-_KEPT_ROUNDS:], 0, 1)
        return means.mean(axis=0), np.sqrt(means.var(axis=0) + variances.mean(axis=0))

    def _round(self, draw: Floats, held: Floats) -> tuple[Floats, Floats]:
        """Fit a line to the gradient at mean ± deviation. Return the means and the variances."""
        is_high, precisions = held[self._elements] > self._lows, self._precisions.copy()
        precisions[self._coordinates] = _either(is_high, self._deviations) ** -2.0
        slopes, curvatures, shared = np.empty((3, *self._means.shape))
        for value, k in np.ndindex(slopes.shape):
            low, high = self._around(draw, held, value, k)
            column, own = (low - high) / (2 * self._deviations[value, k]), self._coordinates[k]
            slopes[value, k], curvatures[value, k] = (low[own] + high[own]) / 2, column[own]
            column[self._coordinates[self._siblings[k]]] = 0
            shared[value, k] = np.max(column**2 / precisions)
        steps = slopes / curvatures / np.sqrt([own.size for own in self._siblings])
        is_sound = (curvatures > 0) & np.isfinite(curvatures + steps)
        deviations = np.where(is_sound, curvatures**-0.5, self._deviations / 2)
        longest = _LONGEST_STEP * np.maximum(self._deviations, deviations)
        self._means = self._means + np.where(is_sound, steps, 0).clip(-longest, longest)
        self._deviations = deviations
        # A coordinate has more room once the one that is most like it may give way.
        variances = deviations**2 / np.fmax(1 - shared * deviations**2, 1e-6)
        return self._means, np.minimum(variances, deviations.max(axis=0) ** 2)

    def _around(self, draw: Floats, held: Floats, value: int, k: int) -> Floats:
        pair, held, own = np.array([draw, draw]), held.copy(), self._siblings[k]
        held[self._elements[k]] = self._lows[k] + value
        pair[:, self._coordinates[own]] = self._means[value, own]
        pair[:, self._coordinates[k]] += self._deviations[value, k] * np.array([-1, 1])
        return self._at(pair, held)[:, :-1]
