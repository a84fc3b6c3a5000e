"""Arrays that are affine in the latent variables, with coefficients that depend on the scales."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_chmc.expressions.scale_map.scalars import NoStructureError, Recorder, Scalars
from pymc_chmc.maps.scale_map.elimination import ranks
from pymc_chmc.native.jit import Floats

CONSTANT = -1  # in place of a variable
MOST_TERMS = 20_000_000  # about a gigabyte


@dataclass(eq=False)
class Affine:
    """Term `t` adds `weights[t] · slot[slots[t]] · x[variables[t]]` to flat element `rows[t]`."""

    shape: tuple[int, ...]
    rows: Any
    variables: Any
    slots: Any
    weights: Floats

    @classmethod
    def of(cls, scalars: Scalars) -> "Affine":
        """Return an array in which no latent variable appears."""
        rows = np.flatnonzero(scalars.weights)
        taken = scalars.take(rows)
        return cls(scalars.shape, rows, np.full(rows.size, CONSTANT), taken.slots, taken.weights)

    @property
    def size(self) -> int:
        """The number of elements."""
        return math.prod(self.shape)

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
        return Affine(self.shape, *map(np.concatenate, pairs))

    def only(self, terms: Any) -> "Affine":
        """Keep some of the terms."""
        return Affine(self.shape, *(column[terms] for column in self._columns))

    def moved(
        self, shape: tuple[int, ...], to: Any, source: Any, by: Scalars | None, recorder: Recorder
    ) -> "Affine":
        """Return the array whose elements `to` get the elements `source`, times `by`."""
        order, starts, counts = self._by_row
        counts = counts[source]
        if counts.sum() > MOST_TERMS:
            raise NoStructureError("the linear predictors have too many terms")
        links = np.repeat(np.arange(counts.size), counts)
        terms = order[starts[source][links] + ranks(counts)]
        slots, weights = self.slots[terms], self.weights[terms]
        if by is not None:
            weights = weights * by.weights[links]
            slots = slots if by.is_constant else recorder.product(slots, by.slots[links])
        return Affine(shape, to[links], self.variables[terms], slots, weights)

    def merged(self) -> "Affine":
        """Add up like terms, and drop those that cancel."""
        variables, slots, columns = self.distinct()
        keys, inverse = np.unique(self.rows * variables.size + columns, return_inverse=True)
        weights = np.bincount(inverse, self.weights, keys.size)
        rows, columns = np.divmod(keys[weights != 0], max(variables.size, 1))
        return Affine(self.shape, rows, variables[columns], slots[columns], weights[weights != 0])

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

    def cumulative(self, axis: int) -> "Affine":
        """Return the running sum, at the cost of only those terms that do not cancel."""
        stride, length = math.prod(self.shape[axis + 1 :]), self.shape[axis]
        times = self.rows // stride % length
        lines, columns = self.rows - times * stride, self.distinct()[2]
        order = np.lexsort((times, columns, lines))
        times, lines, columns = times[order], lines[order], columns[order]
        first = np.r_[True, (np.diff(lines) != 0) | (np.diff(columns) != 0)]
        totals = np.cumsum(weights := self.weights[order])
        totals -= (totals - weights)[first][np.cumsum(first) - 1]
        until = np.where(np.roll(first, -1), length, np.roll(times, -1))
        spans = (until - times) * (np.abs(totals) > 1e-9 * np.abs(weights))
        if spans.sum() > MOST_TERMS:
            raise NoStructureError("a running sum has too many terms")
        each = np.repeat(np.arange(spans.size), spans)
        rows, terms = lines[each] + (times[each] + ranks(spans)) * stride, order[each]
        return Affine(self.shape, rows, self.variables[terms], self.slots[terms], totals[each])
