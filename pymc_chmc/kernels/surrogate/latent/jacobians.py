"""The derivatives of the nodes that are affine in the latent variables, as expressions."""

from typing import NamedTuple

import numpy as np

from pymc_chmc.compiler.expressions import dense
from pymc_chmc.compiler.expressions.nodes import (
    Ints,
    Node,
    UnsupportedError,
    apply,
    collect,
    constant,
    gather,
    join,
    scattered,
)
from pymc_chmc.compiler.machine.ops import Ops

_MOST_ENTRIES = 2**25
_ROW_BY_ROW = (Ops.NEG, Ops.COPY, Ops.GATHER, Ops.ADD, Ops.SUB, Ops.MUL, Ops.DIV, Ops.SCALE)


class Jacobian(NamedTuple):
    """A sparse matrix. Entries that share a place add up."""

    rows: Ints
    columns: Ints
    entries: Node

    def looked_up(self, index: Ints, rows: Ints | None = None) -> "Jacobian":
        """Return the matrix that has row `index[k]` of this one in row `rows[k]`, or row k."""
        chosen, owners = self.entries_in(index)
        entries = gather(self.entries, chosen) if chosen.size else constant(0)
        return Jacobian(owners if rows is None else rows[owners], self.columns[chosen], entries)

    def entries_in(self, index: Ints) -> tuple[Ints, Ints]:
        """Return the entries of each listed row, and for each its place in the list."""
        order = np.argsort(self.rows, kind="stable")
        starts, ends = (self.rows[order].searchsorted(index, side) for side in ("left", "right"))
        if (count := int((ends - starts).sum())) > _MOST_ENTRIES:
            raise UnsupportedError("a Jacobian is too large")
        owners = np.repeat(np.arange(index.size), ends - starts)
        return order[np.arange(count) + (ends - np.cumsum(ends - starts))[owners]], owners

    def times(self, factors: Node, index: Ints, op: Ops = Ops.MUL) -> "Jacobian":
        """Return it with each entry multiplied by the factor with that index."""
        if not index.size:
            return self
        return self._replace(entries=apply(op, self.entries, gather(factors, index)))

    def as_matrix(self, rows: int) -> tuple[Node, Ints]:
        """Return the columns that are used, stored by rows, and their numbers."""
        used, columns = np.unique(self.columns, return_inverse=True)
        if (size := rows * used.size) > _MOST_ENTRIES:
            raise UnsupportedError("a Jacobian is too large")
        places = self.rows * used.size + columns
        if np.array_equal(places, np.arange(size)):
            return self.entries, used
        return collect(size, [scattered(self.entries, places)]), used


def _added(parts: list[Jacobian]) -> Jacobian:
    parts = [part for part in parts if part.rows.size] or parts[:1]
    rows, columns, entries = zip(*parts, strict=True)
    return Jacobian(np.concatenate(rows), np.concatenate(columns), join(entries, [*map(len, rows)]))


def is_affine(node: Node, varying: list[bool]) -> bool:
    """Say whether a node is affine in the arguments that vary. A total over rows is a term."""
    if node.op in (Ops.MUL, Ops.SCALE, Ops.MATMUL):
        return not all(varying)
    if node.op in (Ops.DIV, Ops.SOLVE):
        return not varying[node.op == Ops.DIV]
    return node.op in (*_ROW_BY_ROW, Ops.PRODUCT, Ops.JOIN) or (
        node.op == Ops.COLLECT and node.size > 1
    )


def only_passes_on(node: Node, varying: list[bool]) -> bool:
    """Say whether each row of an affine node comes from one row of one argument."""
    return node.op in _ROW_BY_ROW and sum(varying) == 1


def of_affine(node: Node, given: list[Jacobian | None]) -> Jacobian:
    """Return a node's Jacobian from those of its arguments that vary."""
    side, inner = next((k, each) for k, each in enumerate(given) if each is not None)
    if node.op == Ops.GATHER:
        return inner.looked_up(node.data)
    if node.op in (Ops.COLLECT, Ops.JOIN):
        routes = zip(given, node.args, node.data, strict=True)
        return _added(
            [own.looked_up(np.arange(to.rows) % x.size, to.data) for own, x, to in routes if own]
        )
    if node.op == Ops.PRODUCT:
        return _of_product(inner, constant(node.data), (*node.data.shape, 1), 1)
    if node.op == Ops.MATMUL:
        return _of_product(inner, node.args[1 - side], node.data[:3], side)
    if node.op == Ops.SOLVE:
        (n, m, flipped), (matrix, used) = node.data, inner.as_matrix(node.args[1].size)
        solved = dense.solve(node.args[0], matrix, (n, m * used.size), flipped)
        return Jacobian(np.arange(n * m).repeat(used.size), np.tile(used, n * m), solved)
    parts = []
    for k, (own, x) in enumerate(zip(given, node.args, strict=True)):
        if own is not None:
            own = own if x.size == node.size else own.looked_up(np.zeros(node.size, int))
            if node.op in (Ops.MUL, Ops.SCALE, Ops.DIV):
                own = own.times(
                    node.args[1 - k], own.rows, Ops.DIV if node.op == Ops.DIV else Ops.MUL
                )
            is_negated = node.op == Ops.NEG or (node.op, k) == (Ops.SUB, 1)
            parts.append(own._replace(entries=-own.entries) if is_negated else own)
    return _added(parts)


def _of_product(inner: Jacobian, fixed: Node, shape: tuple[int, ...], side: int) -> Jacobian:
    """C[i, j] = Σₗ A[i, l]·B[l, j], where `side` says which of A and B varies."""
    m, k, n = shape
    copies = m if side else n
    if copies * inner.rows.size > _MOST_ENTRIES:
        raise UnsupportedError("a Jacobian is too large")
    other, own = (index.ravel() for index in np.indices((copies, inner.rows.size)))
    first, second = np.divmod(inner.rows[own], n if side else k)
    rows = other * n + second if side else first * n + other
    copied = Jacobian(rows, inner.columns[own], gather(inner.entries, own))
    return copied.times(fixed, other * k + first if side else second * n + other)


def curvature(jacobian: Jacobian, weights: Node, rows: int, size: int) -> Node:
    """Return the lower triangle of Jᵀ·diag(weights)·J, with anything above it."""
    pairs = int(np.square(np.bincount(jacobian.rows)).sum())
    if pairs < 8 * jacobian.rows.size:
        second, first = jacobian.entries_in(jacobian.rows)
        entries = gather(jacobian.times(weights, jacobian.rows).entries, first)
        places = jacobian.columns[first] * size + jacobian.columns[second]
        return collect(size * size, [scattered(entries * gather(jacobian.entries, second), places)])
    matrix, used = jacobian.times(weights.then(Ops.SQRT), jacobian.rows).as_matrix(rows)
    gram = dense.gram(matrix, rows, used.size)
    if used.size == size:
        return gram
    return collect(size * size, [scattered(gram, used[:, None] * size + used)])
