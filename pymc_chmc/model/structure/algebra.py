"""Linear algebra on the three kinds of array: scales alone, affine, and nonlinear."""

import math
from typing import Any

import numpy as np

from pymc_chmc.expressions.scale_map import formulas
from pymc_chmc.expressions.scale_map.affine import Affine
from pymc_chmc.expressions.scale_map.formulas import Call, Formula, Leaf, call
from pymc_chmc.expressions.scale_map.scalars import NoStructureError, Recorder, Scalars
from pymc_chmc.maps.scale_map.elimination import ranks
from pymc_chmc.model.structure import links
from pymc_chmc.model.structure.links import Links, Shape, numbered

Value = Scalars | Affine | Call
_MOST_ADDENDS = 8  # nonlinear ones, inside another nonlinear function
_LARGEST_FACTOR = 64  # a matrix of scales; its factor takes a third of this cubed instructions


def shaped(formula: Formula, shape: Shape) -> Call:
    """Return a formula as an array of this shape."""
    return Call(np.asarray, (formula,), shape)


class Algebra:
    """Does the arithmetic, and records what it needs of the scales."""

    def __init__(self, recorder: Recorder) -> None:
        self.recorder = recorder
        # An array that differs from another by constants is the same predictor.
        self.spelled: dict[Affine, Formula] = {}

    def formula(self, value: Value) -> Formula:
        """Return any array as a formula."""
        if isinstance(value, Scalars):
            return (
                np.asarray(value.weights) if value.is_constant else self.formula(Affine.of(value))
            )
        if isinstance(value, Affine):
            return self.spelled.setdefault(value, Leaf(value, numbered(value.shape)))
        return value

    def times(self, by: Scalars, formula: Formula) -> Formula:
        """Multiply a formula, so that a weight of zero hides a value that is not finite."""
        if by.is_constant and by.weights.size and np.ptp(by.weights) == 0:
            by = Scalars.of(by.weights.flat[0])
            if by.weights == 1:
                return formula
        return call(np.multiply if by.weights.all() else _masked, self.formula(by), formula)

    def follow(self, value: Value, path: Links) -> Value:
        """Return the array that the links make."""
        if isinstance(value, Affine):
            moved = value.moved(*path, self.recorder)
            return moved.merged() if path.to.size > math.prod(path.shape) else moved
        if isinstance(value, Scalars):
            return self.follow_scalars(value, path)
        total: Any = np.zeros(())
        for addend, layer in enumerate(_layers(path.to)):
            if addend == _MOST_ADDENDS:
                raise NoStructureError("a long sum lies between two nonlinear functions")
            source = np.full(path.shape, path.source[layer[0]])
            source.flat[path.to[layer]] = path.source[layer]
            part = formulas.take(value, value.shape, source)
            if path.by is not None or layer.size < source.size:
                by = Scalars.of(np.ones(layer.size)) if path.by is None else path.by.take(layer)
                part = self.times(_scattered(by, path.to[layer], path.shape), part)
            total = call(np.add, total, part) if addend else part
        return shaped(total, path.shape)

    def follow_scalars(self, value: Scalars, path: Links) -> Scalars:
        """Return the array of scales that the links make."""
        terms, to, size = value.take(path.source), path.to, math.prod(path.shape)
        terms = terms if path.by is None else self.recorder.multiply(terms, path.by)
        if terms.is_constant:
            return Scalars.of(np.bincount(to, terms.weights, size).reshape(path.shape))
        if np.bincount(to).max() > 1:
            merged = Affine((size,), to, 0 * to, terms.slots, terms.weights).merged()
            terms, to = Scalars(merged.weights, merged.slots), merged.rows
        total = Scalars.of(np.zeros(path.shape))
        for addend, layer in enumerate(_layers(to)):
            part = _scattered(terms.take(layer), to[layer], path.shape)
            total = self.recorder.add(total, part) if addend else part
        return total

    def product(self, value: Scalars, path: Links) -> Scalars:
        """Multiply the scales that the links of a sum would add."""
        total = Scalars.of(np.ones(path.shape))
        for layer in _layers(path.to):
            part = _scattered(value.take(path.source[layer]), path.to[layer], path.shape)
            total = self.recorder.multiply(total, part)
        return total

    def add(self, a: Value, b: Value) -> Value:
        """Add two arrays of one shape."""
        if isinstance(a, Call) or isinstance(b, Call):
            return shaped(call(np.add, self.formula(a), self.formula(b)), a.shape)
        if isinstance(a, Scalars) and isinstance(b, Scalars):
            return self.recorder.add(a, b)
        return affine(a).plus(affine(b))

    def cholesky(self, matrix: Scalars) -> Scalars:
        """Return the lower factor of each matrix."""
        recorder, size = self.recorder, _affordable(matrix)
        factor = Scalars.of(np.zeros(matrix.shape))
        for j in range(size):
            pivot = recorder.power(_part(matrix, np.s_[..., :1, 0]), -0.5)
            column = recorder.multiply(_part(matrix, np.s_[..., 0]), pivot)
            factor.weights[..., j:, j], factor.slots[..., j:, j] = column
            outer = self._outer(_part(column, np.s_[..., 1:]), _part(column, np.s_[..., 1:]))
            matrix = recorder.add(_part(matrix, np.s_[..., 1:, 1:]), outer.times(-1.0))
        return factor

    def inverse_of_lower(self, matrix: Scalars) -> Scalars:
        """Return the inverse of each matrix's lower triangle."""
        if matrix.is_constant:
            return Scalars.of(np.tril(np.linalg.inv(np.tril(matrix.weights))))
        recorder, size = self.recorder, _affordable(matrix)
        inverse = Scalars.of(np.zeros(matrix.shape))
        rest = Scalars.of(np.eye(size)).spread(matrix.shape)
        for j in range(size):
            pivot = recorder.power(_part(matrix, np.s_[..., j, j : j + 1]), -1.0)
            row = recorder.multiply(_part(rest, np.s_[..., 0, :]), pivot)
            inverse.weights[..., j, :], inverse.slots[..., j, :] = row
            outer = self._outer(_part(matrix, np.s_[..., j + 1 :, j]), row)
            rest = recorder.add(_part(rest, np.s_[..., 1:, :]), outer.times(-1.0))
        return inverse

    def _outer(self, a: Scalars, b: Scalars) -> Scalars:
        return self.recorder.multiply(_part(a, np.s_[..., None]), _part(b, np.s_[..., None, :]))

    def spread(self, value: Value, shape: Shape) -> Value:
        """Broadcast an array."""
        if value.shape == shape:
            return value
        return self.follow(value, links.broadcast(value.shape, shape))


def affine(value: Scalars | Affine) -> Affine:
    """Return an array that is not nonlinear as an affine one."""
    return Affine.of(value) if isinstance(value, Scalars) else value


def _masked(weight: Any, values: Any) -> Any:
    return np.where(weight == 0, 0.0, weight * values)


def transposed(matrix: Scalars) -> Scalars:
    """Swap the last two axes."""
    return Scalars(matrix.weights.mT, matrix.slots.mT)


def _part(value: Scalars, index: Any) -> Scalars:
    return Scalars(value.weights[index], value.slots[index])


def _affordable(matrix: Scalars) -> int:
    if matrix.shape[-1] > _LARGEST_FACTOR:
        raise NoStructureError("a large matrix depends on the scales")
    return matrix.shape[-1]


def _scattered(values: Scalars, to: Any, shape: Shape) -> Scalars:
    result = Scalars.of(np.zeros(shape))
    result.weights.flat[to], result.slots.flat[to] = values
    return result


def _layers(to: Any) -> list[Any]:
    """Split links into groups in which no two have the same target."""
    order, depth = np.argsort(to, kind="stable"), ranks(np.bincount(to))
    return [order[depth == layer] for layer in range(depth.max(initial=-1) + 1)]
