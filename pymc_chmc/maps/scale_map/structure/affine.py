"""Arrays that are affine in the latent variables, with coefficients that depend on the scales."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_chmc.compiler.expressions.nodes import Ints
from pymc_chmc.maps.scale_map.compiled.elimination import ranks
from pymc_chmc.maps.scale_map.structure.scalars import NoStructureError, Recorder, Scalars
from pymc_chmc.native.jit import Floats

CONSTANT = -1  # in place of a variable
MOST_TERMS = 20_000_000  # about a gigabyte


@dataclass(eq=False)
class Affine:
    """Term `t` adds `weights[t] · slot[slots[t]] · x[variables[t]]` to row `rows[t]`."""

    size: int
    rows: Ints
    variables: Ints
    slots: Ints
    weights: Floats

    @classmethod
    def of(cls, scalars: Scalars) -> "Affine":
        """Return an array in which no latent variable appears."""
        rows = np.flatnonzero(scalars.weights)
        taken = scalars.take(rows)
        return cls(
            scalars.weights.size, rows, np.full(rows.size, CONSTANT), taken.slots, taken.weights
        )

    @property
    def _columns(self) -> tuple[Any, ...]:
        return self.rows, self.variables, self.slots, self.weights

    @functools.cached_property
    def is_latent(self) -> bool:
        """Whether a latent variable appears."""
        return bool((self.variables != CONSTANT).any())

    @functools.cached_property
    def _by_row(self) -> tuple[Any, Any, Any]:
        counts = np.bincount(self.rows, minlength=self.size)
        return np.argsort(self.rows, kind="stable"), np.cumsum(counts) - counts, counts

    def values(self, slots: Floats, x: Floats) -> Floats:
        """Return the flat elements. `x` ends with a 1, for the constant terms."""
        terms = self.weights * slots[self.slots] * x[self.variables]
        return np.bincount(self.rows, terms, self.size).astype(float, copy=False)

    def plus(self, other: "Affine") -> "Affine":
        """Add an array of the same shape."""
        pairs = zip(self._columns, other._columns, strict=True)
        return Affine(self.size, *map(np.concatenate, pairs))

    def only(self, terms: Any) -> "Affine":
        """Keep some of the terms."""
        return Affine(self.size, *(column[terms] for column in self._columns))

    def moved(
        self, size: int, to: Ints, source: Ints, by: Scalars | None, recorder: Recorder
    ) -> "Affine":
        """Return the array whose elements `to` get the elements `source`, times `by`."""
        order, starts, counts = self._by_row
        counts = counts[source]
        afford(counts.sum(), "a linear predictor")
        links = np.repeat(np.arange(counts.size), counts)
        terms = order[starts[source][links] + ranks(counts)]
        slots, weights = self.slots[terms], self.weights[terms]
        if by is not None:
            weights = weights * by.weights[links]
            slots = slots if by.is_constant else recorder.product(slots, by.slots[links])
        return Affine(size, to[links], self.variables[terms], slots, weights)

    def spread(self, size: int) -> "Affine":
        """Return so many rows, if this is a scalar."""
        if size == self.size:
            return self
        tiled = (np.tile(column, size) for column in self._columns[1:])
        return Affine(size, np.repeat(np.arange(size), self.rows.size), *tiled)

    def by_layers(self) -> Iterator[Scalars]:
        """Yield arrays of the scales whose sum this is. It must hold no latent variable."""
        for layer in layers(self.rows):
            part, rows = Scalars.of(np.zeros(self.size)), self.rows[layer]
            part.weights[rows], part.slots[rows] = self.weights[layer], self.slots[layer]
            yield part

    def merged(self) -> "Affine":
        """Add up like terms, and drop those that cancel."""
        variables, slots, columns = self.distinct()
        keys, inverse = np.unique(self.rows * variables.size + columns, return_inverse=True)
        weights = np.bincount(inverse, self.weights, keys.size)
        rows, columns = np.divmod(keys[weights != 0], max(variables.size, 1))
        return Affine(self.size, rows, variables[columns], slots[columns], weights[weights != 0])

    def distinct(self) -> tuple[Any, Any, Any]:
        """Return the distinct pairs of variable and slot, and which of them each term has."""
        width = int(self.slots.max(initial=0)) + 1
        keys = (self.variables - CONSTANT) * width + self.slots
        if keys.max(initial=0) < 4 * keys.size:  # counting is faster than sorting
            present = np.bincount(keys) > 0
            keys, columns = np.flatnonzero(present), (np.cumsum(present) - 1)[keys]
        else:
            keys, columns = np.unique(keys, return_inverse=True)
        return keys // width + CONSTANT, keys % width, columns

    def cumulative(self, length: int) -> "Affine":
        """Return running sums of this length, at the cost of only the terms that do not cancel."""
        times = self.rows % length
        lines, columns = self.rows - times, self.distinct()[2]
        order = np.lexsort((times, columns, lines))
        times, lines, columns = times[order], lines[order], columns[order]
        first = np.r_[True, (np.diff(lines) != 0) | (np.diff(columns) != 0)]
        totals = np.cumsum(weights := self.weights[order])
        totals -= (totals - weights)[first][np.cumsum(first) - 1]
        until = np.where(np.roll(first, -1), length, np.roll(times, -1))
        spans = (until - times) * (np.abs(totals) > 1e-9 * np.abs(weights))
        afford(spans.sum(), "a running sum")
        each = np.repeat(np.arange(spans.size), spans)
        rows, terms = lines[each] + times[each] + ranks(spans), order[each]
        return Affine(self.size, rows, self.variables[terms], self.slots[terms], totals[each])


def afford(terms: int | np.integer[Any], what: str) -> None:
    """Give up on something that needs so many terms."""
    if terms > MOST_TERMS:
        raise NoStructureError(f"{what} has too many terms")


def layers(rows: Ints) -> list[Ints]:
    """Split terms into groups in which no two have the same row."""
    order, depth = np.argsort(rows, kind="stable"), ranks(np.bincount(rows))
    return [order[depth == layer] for layer in range(depth.max(initial=-1) + 1)]
