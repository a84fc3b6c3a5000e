"""Matrix products, triangular solves and Cholesky factors."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from pymc_chmc.expressions import dense
from pymc_chmc.expressions.nodes import (
    FEW_ROWS,
    Node,
    UnsupportedError,
    collect,
    constant,
    gather,
    join,
    scattered,
)
from pymc_chmc.expressions.repeats import product_once_a_row
from pymc_chmc.model.reading.elementwise import combine
from pymc_chmc.model.reading.tensors import Live, live, shape_of

_FEW_COLUMNS = 8  # up to here a product goes column by column, and so shares the rows' loop
_SPARSE = 1 / 12  # the share of non-zeros below which looking them up beats a dense product


def _one_matrix(value: Any) -> int:
    """Return the order of a square matrix that is not batched."""
    *batch, _, order = shape_of(value)
    if math.prod(batch) > 1:
        raise UnsupportedError("a batch of matrices")
    return order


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


def _fixed_product(matrix: Any, other: Live) -> Live:
    rows, count = matrix.shape[0], other.shape[1]
    columns = [_fixed_times(matrix, gather(other.node, column)) for column in other.numbers().T]
    return Live(dense.transposed(join(columns, [rows] * count), (count, rows)), (rows, count))


def _transpose(x: Live) -> Live:
    return x.at(x.numbers().T)


def _reshaped(value: Any, shape: tuple[int, ...]) -> Any:
    return Live(value.node, shape) if isinstance(value, Live) else value.reshape(shape)


def _product(a: Any, b: Any) -> Live:
    (m, k), (_, n) = shape_of(a), shape_of(b)
    if not isinstance(a, Live) and (sparse.issparse(a) or (n <= _FEW_COLUMNS and m > n)):
        return _fixed_product(a, b)
    if not isinstance(b, Live) and (sparse.issparse(b) or (m <= _FEW_COLUMNS and n > m)):
        return _transpose(_fixed_product(b.T, _transpose(a)))
    a, b = live(a), live(b)
    if k > 1 and m * n * k > 2 * FEW_ROWS:
        return Live(dense.matmul(a.node, b.node, (m, k, n)), (m, n))
    left = np.broadcast_to(a.numbers()[:, None], (m, n, k))
    right = np.broadcast_to(b.numbers().T, (m, n, k))
    terms = combine("Mul", [gather(a.node, left), gather(b.node, right)])
    owners = np.repeat(np.arange(m * n), k)
    return Live(terms if k == 1 else collect(m * n, [scattered(terms, owners)]), (m, n))


def dot(a: Any, b: Any) -> Live:
    """Trace a product of vectors and matrices. Only the left one may be a batch."""
    left, right = shape_of(a), shape_of(b)
    if math.prod(right[:-2]) > 1:
        raise UnsupportedError("a batch of matrices")
    k, columns = left[-1], right[-1:] if len(right) > 1 else ()
    a, b = _reshaped(a, (math.prod(left[:-1]), k)), _reshaped(b, (k, math.prod(columns)))
    return Live(_product(a, b).node, (*left[:-1], *columns))


def cholesky(op: Any, x: Live) -> Live:
    """Trace a factorisation. Only the triangle that it reads is computed."""
    n = _one_matrix(x)
    if n == 1:
        return Live(combine("Sqrt", [x.node]), x.shape)
    square = x.node if op.lower else dense.transposed(x.node, (n, n))
    below = np.flatnonzero(np.tri(n))
    factor = dense.cholesky(collect(n * n, [scattered(gather(square, below), below)]), n)
    return Live(factor if op.lower else dense.transposed(factor, (n, n)), x.shape)


def solve_triangular(op: Any, matrix: Any, right: Any) -> Live:
    """Trace a solve. A batch of right-hand sides becomes more columns."""
    n, right = _one_matrix(matrix), live(right)
    if op.unit_diagonal:
        raise UnsupportedError("a unit diagonal")
    lower = live(matrix).node if op.lower else dense.transposed(live(matrix).node, (n, n))
    columns = np.moveaxis(right.numbers(), -op.b_ndim, 0).reshape(n, -1)
    if n == 1:
        return Live(combine("TrueDiv", [right.node, lower]), right.shape)
    solved = dense.solve(lower, gather(right.node, columns), columns.shape, "NT"[not op.lower])
    return Live(gather(solved, np.argsort(columns.ravel())), right.shape)
