"""Operations on matrices, spelled out in look-ups, arithmetic and sums.

A matrix here is stored as (rows, columns, batch), so that a batch fills the vector lanes.
"""

import numpy as np

from pymc_chmc.compiler.expressions.nodes import (
    FEW_ROWS,
    Ints,
    Node,
    apply,
    collect,
    constant,
    gather,
    join,
    numbered,
    scattered,
)
from pymc_chmc.compiler.machine.ops import Ops
from pymc_chmc.compiler.passes.repeats import once_a_value

SMALL_INVERSE = 6  # the search for pivots takes the square of this many nodes
_FEW_ADDENDS = 8  # up to here they share one loop over the rows


def _products(a: Node, left: Ints, b: Node, right: Ints) -> Node:
    """Return Σₖ a[left[k]] · b[right[k]], over the first axis of the two arrays of indices."""
    left, right = np.broadcast_arrays(left, right)
    if len(left) <= 1 or (len(left) <= _FEW_ADDENDS and left[0].size > FEW_ROWS):
        pairs = zip(left, right, strict=True)
        return sum(
            (once_a_value(Node.__mul__, gather(a, i), gather(b, j)) for i, j in pairs), constant(0)
        )
    terms = gather(a, left) * gather(b, right)
    places = np.broadcast_to(numbered(left.shape[1:]), left.shape)
    return collect(left[0].size, [scattered(terms, places)])


def _with(matrix: Node, size: int, part: Node, places: Ints) -> Node:
    """Add entries to a matrix that has zeros there."""
    return collect(size, [scattered(matrix, np.arange(size)), scattered(part, places)])


def matmul(a: Node, left: Ints, b: Node, right: Ints) -> Node:
    """Multiply the matrices whose entries have these numbers in `a` and `b`."""
    return _products(a, left.swapaxes(0, 1)[:, :, None], b, right[:, None])


def cholesky(a: Node, entries: Ints) -> Node:
    """L[i, j] = (A[i, j] - Σₖ L[i, k] L[j, k]) / L[j, j], a column at a time."""
    own, factor = numbered(entries.shape), constant(0)
    for j in range(len(own)):
        known = _products(factor, own[j:, :j].swapaxes(0, 1), factor, own[j, :j, None])
        column, rows = gather(a, entries[j:, j]) - known, numbered(own[j:, j].shape)
        pivot = apply(Ops.SQRT, gather(column, rows[0]))
        column /= gather(pivot, np.broadcast_to(rows[0], rows.shape))
        factor = _with(factor, own.size, column, own[j:, j])
    return factor


def solve(a: Node, lower: Ints, b: Node, right: Ints) -> Node:
    """X[i] = (B[i] - Σₖ L[i, k] X[k]) / L[i, i], a row at a time."""
    own, solved = numbered(right.shape), constant(0)
    for i in range(len(own)):
        row = gather(b, right[i]) - _products(a, lower[i, :i, None], solved, own[:i])
        row /= gather(a, np.broadcast_to(lower[i, i], own[i].shape))
        solved = _with(solved, own.size, row, own[i])
    return solved


def eliminated(a: Node, entries: Ints) -> tuple[Node, Node, Node]:
    """Return the inverse, log |det| and its sign, by Gauss and Jordan with the largest pivots."""
    n, _, batch = entries.shape
    own = numbered((2 * n, batch))
    rows = [
        join([gather(a, row), constant(unit.repeat(batch))], [n * batch] * 2)
        for row, unit in zip(entries, np.eye(n), strict=True)
    ]
    logarithm, sign = constant(0), constant(1)

    def along(x: Node) -> Node:
        return gather(x, own % batch)

    for j in range(n):
        for i in range(j + 1, n):
            swaps = apply(Ops.LESS, *(apply(Ops.ABS, gather(rows[k], own[j])) for k in (j, i)))
            rows[j], rows[i] = (
                apply(Ops.SELECT, along(swaps), rows[x], rows[y]) for x, y in ((i, j), (j, i))
            )
            sign = apply(Ops.SELECT, swaps, -sign, sign)
        pivot = gather(rows[j], own[j])
        logarithm, sign = (
            logarithm + apply(Ops.ABS, pivot).then(Ops.LOG),
            sign * apply(Ops.SIGN, pivot),
        )
        # Under a pivot of 0 the column is all zeros, and the determinant must not be spoilt.
        lead = rows[j] / along(apply(Ops.SELECT, pivot, pivot, 1))
        rows = [
            lead if i == j else row - along(gather(row, own[j])) * lead
            for i, row in enumerate(rows)
        ]
    spoilt = gather(apply(Ops.SELECT, sign, 0, np.nan), own[n:] % batch)
    return join([gather(row, own[n:]) + spoilt for row in rows], [n * batch] * n), logarithm, sign


def work(node: Node) -> int:
    """Return about how many products `spelled_out` would make, or 0 if it would change nothing."""
    if node.op == Ops.MATMUL:
        return int(np.prod(node.data[:3]))
    if node.op in (Ops.CHOLESKY, Ops.SOLVE):
        return int(node.data[0] * (node.size + (node.op == Ops.SOLVE) * node.data[0] ** 2))
    is_small = node.op in (Ops.INVERT, Ops.DETERMINANT) and node.data[0] <= SMALL_INVERSE
    return int(3 * node.data[0] ** 3) if is_small else 0


def _numbers(rows: int, columns: int, flipped: str = "N") -> Ints:
    return (
        numbered((rows, columns, 1)) if flipped == "N" else _numbers(columns, rows).swapaxes(0, 1)
    )


def spelled_out(node: Node) -> Node:
    """Return a node of `dense.py` in these terms. A solve multiplies by the inverse."""
    a, b = node.args[0], node.args[-1]
    if node.op == Ops.CHOLESKY:
        return cholesky(a, _numbers(*node.data * 2))
    if node.op in (Ops.INVERT, Ops.DETERMINANT):
        inverse, *rest = eliminated(a, _numbers(*node.data * 2))
        return inverse if node.op == Ops.INVERT else join(rest, [1, 1])
    if node.op == Ops.MATMUL:
        m, k, n, (left, right) = node.data
        return matmul(a, _numbers(m, k, left), b, _numbers(k, n, right))
    n, m, flipped = node.data
    inverse = solve(a, _numbers(n, n), constant(np.eye(n)), _numbers(n, n))
    return matmul(inverse, _numbers(n, n, flipped), b, _numbers(n, m))
