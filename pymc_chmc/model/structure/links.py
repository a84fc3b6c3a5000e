"""A linear op as a list of links from its input's elements to its output's."""

import copy
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pymc_chmc.expressions.scale_map.affine import MOST_TERMS
from pymc_chmc.expressions.scale_map.scalars import NoStructureError, Scalars
from pymc_chmc.model import reference
from pymc_chmc.model.structure.graph import MOVES, Graph, name_of

Shape = tuple[int, ...]


class Links(NamedTuple):
    """Flat element `to[k]` of an array of this `shape` gains `by[k]` times element `source[k]`."""

    shape: Shape
    to: Any
    source: Any
    by: Scalars | None = None

    def transposed(self, shape: Shape) -> "Links":
        """Return the links back to an input of this shape."""
        return Links(shape, self.source, self.to, self.by)


def numbered(shape: Shape) -> Any:
    """Return each element's flat index."""
    return np.arange(math.prod(shape)).reshape(shape)


def broadcast(old: Shape, new: Shape, by: Scalars | None = None) -> Links:
    """Link an array to its broadcast, times `by`. Zeros make no link."""
    to, source = numbered(new).ravel(), np.broadcast_to(numbered(old), new).ravel()
    if by is None:
        return Links(new, to, source)
    to = np.flatnonzero(by.spread(new).weights)
    return Links(new, to, source[to], by.spread(new).take(to))


def summed(old: Shape, axes: Any) -> Links:
    """Link an array to its sum over some axes, or over all."""
    axes = range(len(old)) if axes is None else axes
    kept = tuple(1 if axis in axes else length for axis, length in enumerate(old))
    new = tuple(length for axis, length in enumerate(old) if axis not in axes)
    return broadcast(kept, old).transposed(new)


def running_sum(shape: Shape, axis: int) -> Links:
    """Link an array to its running sum."""
    afford(math.prod(shape) * shape[axis])
    elements, (later, earlier) = np.moveaxis(numbered(shape), axis, 0), np.tril_indices(shape[axis])
    return Links(shape, elements[later].ravel(), elements[earlier].ravel())


def multiplied(matrix: Any, elements: Any, results: Any) -> tuple[Any, Any, Scalars]:
    """Link `elements` (..., K, J) to `results` (..., I, J) by a matrix (..., I, K)."""
    if sparse.issparse(matrix):
        matrix = matrix.tocoo()
        where, by = (matrix.row, matrix.col), Scalars.of(matrix.data)
    else:
        matrix = matrix.spread(results.shape[:-1] + matrix.shape[-1:])
        where = np.nonzero(matrix.weights)
        by = Scalars(matrix.weights[where], matrix.slots[where])
    afford(by.weights.size * results.shape[-1])
    elements = np.broadcast_to(elements, results.shape[:-2] + elements.shape[-2:])
    each = np.repeat(np.arange(by.weights.size), results.shape[-1])
    return results[where[:-1]].ravel(), elements[(*where[:-2], where[-1])].ravel(), by.take(each)


def moves(graph: Graph, made: Any) -> list[tuple[Any, Links]]:
    """Link each input of an op that copies elements, by running it on their numbers."""
    node, shape = made.owner, graph.shape(made)
    count = MOVES[name_of(made)]
    copied = [
        index
        for index, given in enumerate(node.inputs)
        if (index < count if count else given.ndim >= min(1, made.ndim - _is_stack(made)))
    ]
    arguments, first = [graph.values[given] for given in node.inputs], {}
    total = 0
    for index in copied:
        first[index], arguments[index] = total, total + numbered(np.shape(arguments[index])) * 1.0
        total += arguments[index].size
    op, adds = node.op, not getattr(node.op, "set_instead_of_inc", True)
    if adds:
        op = copy.copy(op)
        op.set_instead_of_inc = True
        hits = [0 * arguments[0], 0 * arguments[1] + 1, *arguments[2:]]
        if np.max(reference.perform(node.op, node, hits)[0], initial=0) > 1:
            raise NoStructureError("an increment repeats an index")
    origins = np.ravel(reference.perform(op, node, arguments)[made.index]).astype(int)
    found = []
    for index in copied:
        source = numbered(shape).ravel() if adds and index == 0 else origins - first[index]
        to = np.flatnonzero((source >= 0) & (source < arguments[index].size))
        if to.size:
            found.append((node.inputs[index], Links(shape, to, source[to])))
    return found


def _is_stack(made: Any) -> bool:
    return name_of(made) == "MakeVector"


def afford(count: int) -> None:
    """Give up on a model that needs so many links."""
    if count > MOST_TERMS:
        raise NoStructureError("a matrix product is too large")
