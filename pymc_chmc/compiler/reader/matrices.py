"""Matrix products, triangular solves and Cholesky factors."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from pymc_chmc.compiler.expressions import dense, unrolled
from pymc_chmc.compiler.expressions.nodes import (
    FEW_ROWS,
    Ints,
    Node,
    UnsupportedError,
    collect,
    constant,
    gather,
    join,
    numbered,
    scattered,
)
from pymc_chmc.compiler.machine.ops import Ops
from pymc_chmc.compiler.passes.repeats import product_once_a_row
from pymc_chmc.compiler.reader.elementwise import broadcasted, combine
from pymc_chmc.compiler.reader.tensors import Live, Shape, Value, live, shape_of

_SMALL_ORDER = 12  # LAPACK is faster on larger matrices, though it takes them one by one
_FEW_COLUMNS = 8  # up to here a product goes column by column, and so shares the rows' loop
_SPARSE = 1 / 12  # the share of non-zeros below which looking them up beats a dense product


class OneAtATimeError(UnsupportedError):
    """The op can be read for each member of its batch, but not for all at once."""


def _stacked(value: Value, batch: Shape, core: Shape) -> tuple[Node, Ints]:
    """Return a tensor's node, and its elements' numbers with one last axis for the batch."""
    tensor = live(value)
    numbers = tensor.numbers().reshape(*tensor.shape[: len(tensor.shape) - len(core)], *core)
    return tensor.node, np.moveaxis(
        np.broadcast_to(numbers, batch + core).reshape(-1, *core), 0, -1
    )


def _unstacked(node: Node, batch: Shape, core: Shape) -> Live:
    numbers = np.moveaxis(numbered((*core, math.prod(batch))), -1, 0)
    return Live(gather(node, numbers), batch + core)


def _is_unrolled(batch: Shape, order: int, largest: int = _SMALL_ORDER) -> bool:
    """Say whether to work across a batch, or else on one matrix. Large ones are taken in turn."""
    if math.prod(batch) > 1 and order > largest:
        raise OneAtATimeError
    return math.prod(batch) > 1


def _fixed_times(matrix: Any, vector: Node) -> Node:
    rows, columns = matrix.shape
    if not sparse.issparse(matrix) and np.count_nonzero(matrix) > _SPARSE * matrix.size:
        return product_once_a_row(matrix, vector)
    matrix = sparse.csr_array(matrix, dtype=float)
    if not matrix.nnz:
        return constant(0)
    counts = np.diff(matrix.indptr)
    if rows * counts.max() > 2 * matrix.nnz or counts.max() > _FEW_COLUMNS:
        entries = gather(vector, matrix.indices) * constant(matrix.data)
        return collect(rows, [scattered(entries, np.repeat(np.arange(rows), counts))])
    terms = []
    for k in range(counts.max()):  # the kth entry of every row, as indexing would write it
        entry = np.where(k < counts, matrix.indptr[:-1] + k, 0)
        weights = constant(np.where(k < counts, matrix.data[entry], 0))
        terms.append(combine("Mul", [gather(vector, matrix.indices[entry] % columns), weights]))
    return combine("Add", terms)


def _scaled_columns(node: Node, numbers: Ints) -> tuple[Any, Node] | None:
    """Return X and v, if the node's elements with these numbers are a tall X·diag(v)."""
    if node.op == Ops.GATHER:
        node, numbers = node.args[0], node.data[numbers]
    if node.op != Ops.MUL or len(numbers) <= FEW_ROWS:
        return None
    fixed, other = sorted(node.args, key=lambda x: x.op != Ops.CONSTANT)
    if fixed.op != Ops.CONSTANT or fixed.size == 1 or other.op != Ops.GATHER:
        return None
    if (other.data[numbers] != other.data[numbers[0]]).any():
        return None
    return fixed.data[numbers], gather(other, numbers[0])


def row_sums(node: Node, numbers: Ints) -> Node | None:
    """Read `(X * v).sum(axis=1)` as `X @ v`, or return None."""
    return None if (found := _scaled_columns(node, numbers)) is None else _fixed_times(*found)


def _fixed_product(matrix: Any, other: Live) -> Live:
    rows, count = matrix.shape[0], other.shape[1]
    columns = [_fixed_times(matrix, gather(other.node, column)) for column in other.numbers().T]
    return Live(dense.transposed(join(columns, [rows] * count), (count, rows)), (rows, count))


def _transpose(x: Value) -> Value:
    return x.at(x.numbers().T) if isinstance(x, Live) else x.T


def _reshaped(value: Any, shape: tuple[int, ...]) -> Any:
    return Live(value.node, shape) if isinstance(value, Live) else value.reshape(shape)


def _product(a: Any, b: Any) -> Live:
    (m, k), (_, n) = shape_of(a), shape_of(b)
    if isinstance(a, Live) and n == 1 and (found := _scaled_columns(a.node, a.numbers())):
        return _fixed_product(found[0], broadcasted("Mul", Live(found[1], (k, 1)), b))
    if not isinstance(a, Live) and (sparse.issparse(a) or (n <= _FEW_COLUMNS and m > n)):
        return _fixed_product(a, b)
    if not isinstance(b, Live) and (sparse.issparse(b) or (m <= _FEW_COLUMNS and n > m)):
        return _transpose(_fixed_product(b.T, _transpose(a)))
    a, b = live(a), live(b)
    if k > 1 and m * n * k > 2 * FEW_ROWS:
        return Live(dense.matmul(a.node, b.node, (m, k, n)), (m, n))
    left, right = a.numbers()[..., None], b.numbers()[..., None]
    return Live(unrolled.matmul(a.node, left, b.node, right), (m, n))


def dot(_: Any, a: Value, b: Value) -> Live:
    """Read a product of vectors, or of matrices that may be batched."""
    left, right = shape_of(a), shape_of(b)
    k, columns = left[-1], right[-1:] if len(right) > 1 else ()
    if math.prod(right[:-2]) == 1:
        a, b = _reshaped(a, (math.prod(left[:-1]), k)), _reshaped(b, (k, math.prod(columns)))
        return Live(_product(a, b).node, (*left[:-1], *columns))
    batch, m, n = np.broadcast_shapes(left[:-2], right[:-2]), left[-2], right[-1]
    if math.prod(left[:-2]) == 1:
        flipped = dot(None, live(b).at(live(b).numbers().mT), _transpose(_reshaped(a, (m, k))))
        return flipped.at(flipped.numbers().mT)
    _is_unrolled(batch, round((m * k * n) ** (1 / 3)))
    node = unrolled.matmul(*_stacked(a, batch, (m, k)), *_stacked(b, batch, (k, n)))
    return _unstacked(node, batch, (m, n))


def cholesky(op: Any, x: Live) -> Live:
    """Read a factorisation. Only the triangle that it reads is computed."""
    batch, n = x.shape[:-2], x.shape[-1]
    x = x if op.lower else x.at(x.numbers().mT)
    if n == 1:
        return Live(combine("Sqrt", [x.node]), x.shape)
    if _is_unrolled(batch, n):
        factor = _unstacked(unrolled.cholesky(*_stacked(x, batch, (n, n))), batch, (n, n))
    else:
        below = np.flatnonzero(np.tri(n))
        triangle = collect(n * n, [scattered(gather(x.node, below), below)])
        factor = Live(dense.cholesky(triangle, n), x.shape)
    return factor if op.lower else factor.at(factor.numbers().mT)


def solve_triangular(op: Any, matrix: Value, right: Value) -> Live:
    """Read a solve. With one matrix, a batch of right-hand sides becomes more columns."""
    matrix, right = live(matrix), live(right)
    n, core = matrix.shape[-1], right.shape[len(right.shape) - op.b_ndim :]
    if op.unit_diagonal:
        matrix = broadcasted("Switch", np.eye(n), 1.0, matrix)
    batch = np.broadcast_shapes(matrix.shape[:-2], right.shape[: -op.b_ndim])
    if _is_unrolled(matrix.shape[:-2], n):
        (a, lower), (b, rows) = _stacked(matrix, batch, (n, n)), _stacked(right, batch, core)
        way = slice(None, None, 1 if op.lower else -1)
        solved = unrolled.solve(a, lower[way, way], b, rows.reshape(n, -1, rows.shape[-1])[way])
        return _unstacked(gather(solved, numbered(rows.shape)[way]), batch, core)
    if n == 1:
        return Live(combine("TrueDiv", [right.node, matrix.node]), right.shape)
    a = matrix.node if op.lower else dense.transposed(matrix.node, (n, n))
    columns = np.moveaxis(right.numbers(), -op.b_ndim, 0).reshape(n, -1)
    solved = dense.solve(a, gather(right.node, columns), columns.shape, "NT"[not op.lower])
    return Live(gather(solved, np.argsort(columns.ravel())), right.shape)


def _eliminated(x: Live) -> tuple[Live, Live, Live]:
    """Return the inverse, and the determinant's sign and logarithm."""
    batch, n = x.shape[:-2], x.shape[-1]
    if n == 1 or _is_unrolled(batch, n, unrolled.SMALL_INVERSE):
        inverted, logarithm, sign = unrolled.eliminated(*_stacked(x, batch, (n, n)))
        return _unstacked(inverted, batch, (n, n)), Live(sign, batch), Live(logarithm, batch)
    both = dense.determinant(x.node, n)
    return (
        Live(dense.invert(x.node, n), x.shape),
        Live(gather(both, [1]), batch),
        Live(gather(both, [0]), batch),
    )


def inverse(_: Any, x: Live) -> Live:
    """Read an inverse."""
    return _eliminated(x)[0]


def log_determinant(_: Any, x: Live) -> list[Live]:
    """Read a determinant as its sign and logarithm."""
    return list(_eliminated(x)[1:])


def determinant(_: Any, x: Live) -> Live:
    """Read a determinant."""
    sign, logarithm = _eliminated(x)[1:]
    return Live(sign.node.then(Ops.SIGN) * logarithm.node.then(Ops.EXP), sign.shape)


def eigen(op: Any, x: Live, *other: Value) -> list[Live]:
    """Read the eigenvalues and eigenvectors of a symmetric matrix."""
    if other or _is_unrolled(x.shape[:-2], n := x.shape[-1], 0):
        raise UnsupportedError("an eigenproblem has two matrices")
    numbers = numbered((n, n))
    is_lower = op.lower if hasattr(op, "lower") else op.UPLO == "L"
    symmetric = (np.maximum if is_lower else np.minimum)(numbers, numbers.T)
    both = dense.eigen(gather(x.node, symmetric), n)
    return [
        Live(gather(both, n * n + np.arange(n)), x.shape[:-1]),
        Live(gather(both, numbers.T), x.shape),
    ]
