"""Operations on whole arrays, and their adjoints. Matrices are stored by rows."""

from typing import Any

import numpy as np

from pymc_chmc.compiler.expressions.nodes import (
    Node,
    apply,
    collect,
    constant,
    filled,
    gather,
    make,
    row_sum,
    scattered,
)
from pymc_chmc.compiler.machine.ops import Ops

WHOLE = (
    *(
        Ops.MATMUL,
        Ops.GRAM,
        Ops.SOLVE,
        Ops.CHOLESKY,
        Ops.INVERSE,
        Ops.INVERT,
        Ops.DETERMINANT,
        Ops.EIGEN,
    ),
    *(Ops.RUNNING_SUM, Ops.PICK, Ops.PLACE, Ops.LOOP),
)
_EQUAL = 1e-13  # eigenvalues that differ by no more than this share of the largest


def _whole(op: Ops, size: int, args: list[Node], data: tuple[Any, ...]) -> Node:
    if size > 1:
        return make(op, size, args, data)
    return gather(make(op, 2, args, data), [0])  # a scalar must fill its lanes


def matmul(a: Node, b: Node, shape: tuple[int, int, int], flipped: str = "NN") -> Node:
    """Multiply (m, k) by (k, n). A "T" marks a factor that is stored transposed."""
    m, k, n = shape
    return _whole(Ops.MATMUL, m * n, [filled(a, m * k), filled(b, k * n)], (*shape, flipped))


def gram(a: Node, rows: int, n: int) -> Node:
    """Return the lower triangle of AᵀA, for a (rows, n) matrix. It has no adjoint."""
    return _whole(Ops.GRAM, n * n, [filled(a, rows * n)], (rows, n))


def solve(lower: Node, right: Node, shape: tuple[int, int], flipped: str = "N") -> Node:
    """Solve with a lower triangle, or with its transpose, for an (n, m) matrix."""
    n, m = shape
    return _whole(Ops.SOLVE, n * m, [filled(lower, n * n), filled(right, n * m)], (*shape, flipped))


def cholesky(lower: Node, n: int) -> Node:
    """Factorise the symmetric matrix with this lower triangle, which has zeros above it."""
    return _whole(Ops.CHOLESKY, n * n, [filled(lower, n * n)], (n,))


def invert(matrix: Node, n: int) -> Node:
    """Invert any square matrix. (The op "inverse" takes a Cholesky factor.)"""
    return _whole(Ops.INVERT, n * n, [filled(matrix, n * n)], (n,))


def determinant(matrix: Node, n: int) -> Node:
    """Return log |det| and its sign."""
    return _whole(Ops.DETERMINANT, 2, [filled(matrix, n * n)], (n,))


def eigen(symmetric: Node, n: int) -> Node:
    """Return the eigenvectors as rows, and then the rising eigenvalues."""
    return _whole(Ops.EIGEN, n * n + n, [filled(symmetric, n * n)], (n,))


def _fixed_places(index: Node, length: int, rows: int) -> Any:
    is_fixed = index.op == Ops.CONSTANT and ((index.data >= 0) & (index.data < length)).all()
    return np.broadcast_to(index.data, rows).astype(int) if is_fixed else None


def pick(source: Node, length: int, index: Node, rows: int) -> Node:
    """Return `source[index]`, where the index depends on the position."""
    if (places := _fixed_places(index, length, rows)) is not None:
        return gather(source, places)
    return _whole(Ops.PICK, rows, [filled(source, length), filled(index, rows)], (length, rows))


def place(values: Node, length: int, index: Node, rows: int) -> Node:
    """Return a vector of this length, to which each row is added at such an index."""
    if (places := _fixed_places(index, length, rows)) is not None:
        return collect(length, [scattered(values, places)])
    return _whole(Ops.PLACE, length, [filled(values, rows), filled(index, rows)], (length, rows))


def running_sum(x: Node, shape: tuple[int, int]) -> Node:
    """Accumulate along each row of a matrix."""
    return _whole(Ops.RUNNING_SUM, shape[0] * shape[1], [filled(x, shape[0] * shape[1])], shape)


def transposed(x: Node, shape: tuple[int, int]) -> Node:
    """Return the transpose of a matrix of this shape."""
    return gather(x, np.arange(shape[0] * shape[1]).reshape(shape).T)


def _times_lower(x: Node, n: int, below: float, diagonal: float) -> Node:
    return apply(Ops.SCALE, np.tri(n, k=-1) * below + np.eye(n) * diagonal, x)


def finite_part(data: Any) -> Any:
    """Put 0 for NaN and infinity. A row that has one counts only if the density is not finite."""
    return data if np.isfinite(data).all() else np.where(np.isfinite(data), data, 0.0)


def _finite_factor(x: Node) -> Node:
    if x.op == Ops.CONSTANT:
        return constant(finite_part(x.data))
    return x if x.bounds is not None else apply(Ops.SELECT, apply(Ops.EQUAL, x, x), x, 0)


def _of_inverse(y: Node, g: Node, n: int) -> Node:
    """-Yᵀ G Yᵀ."""
    return -matmul(matmul(y, g, (n, n, n), "TN"), y, (n, n, n), "NT")


def _of_determinant(y: Node, g: Node, n: int) -> Node:
    """g·A⁻ᵀ."""
    return apply(Ops.SCALE, gather(g, [0]), transposed(invert(y.args[0], n), (n, n)))


def _of_eigen(y: Node, g: Node, n: int) -> Node:
    """Uᵀ M U. M has the values' adjoints on its diagonal, and (T - Tᵀ)ᵢⱼ / 2(wⱼ - wᵢ) off it.

    T is U Gᵀ. Eigenvalues that a matrix's structure repeats stay equal as the position moves, so
    no change of the matrix mixes their vectors, and those entries of M count for nothing.
    """
    vectors, (i, j) = gather(y, np.arange(n * n)), n * n + np.indices((n, n))
    turns = matmul(vectors, gather(g, np.arange(n * n)), (n, n, n), "NT")
    gaps, (least, most) = gather(y, j) - gather(y, i), (gather(y, [n * n + k]) for k in (0, n - 1))
    are_apart = apply(Ops.LESS, _EQUAL * apply(Ops.MAXIMUM, -least, most), gaps.then(Ops.ABS))
    mixing = apply(Ops.SELECT, are_apart, (turns - transposed(turns, (n, n))) / (2 * gaps), 0)
    middle = apply(Ops.SELECT, i == j, gather(g, i), mixing)
    return matmul(matmul(vectors, middle, (n, n, n), "TN"), vectors, (n, n, n))


_OF_SQUARE_MATRICES = {
    Ops.INVERT: _of_inverse,
    Ops.DETERMINANT: _of_determinant,
    Ops.EIGEN: _of_eigen,
}


def adjoints(node: Node, g: Node) -> list[Node]:
    """Return the adjoint of each input that has one."""
    if node.op == Ops.MATMUL:
        (a, b), (m, k, n, flipped) = map(_finite_factor, node.args), node.data
        g = gather(g, np.arange(m * n))
        assert flipped == "NN", "only adjoints are flipped"
        return [matmul(g, b, (m, n, k), "NT"), matmul(a, g, (k, m, n), "TN")]
    if node.op == Ops.SOLVE:
        n, m, flipped = node.data
        right = solve(node.args[0], g, (n, m), "N" if flipped == "T" else "T")
        pair = (node, right) if flipped == "T" else (right, node)
        return [_times_lower(matmul(*pair, (n, m, n), "NT"), n, -1, -1), right]
    if node.op == Ops.CHOLESKY:
        (n,) = node.data
        middle = _times_lower(matmul(node, g, (n, n, n), "TN"), n, 1, 0.5)
        half = solve(node, transposed(solve(node, middle, (n, n), "T"), (n, n)), (n, n), "T")
        return [_times_lower(half + transposed(half, (n, n)), n, 1, 0.5)]
    if node.op == Ops.PICK:
        return [place(gather(g, np.arange(node.data[1])), node.data[0], node.args[1], node.data[1])]
    if node.op == Ops.PLACE:
        return [pick(gather(g, np.arange(node.data[0])), node.data[0], node.args[1], node.data[1])]
    if node.op in _OF_SQUARE_MATRICES:
        return [_OF_SQUARE_MATRICES[node.op](node, g, *node.data)]
    backward = np.arange(node.size).reshape(node.data)[:, ::-1]
    return [gather(running_sum(gather(g, backward), node.data), backward)]


def gaussian_sum(node: Node, weights: Any) -> Node | None:
    """Recognise a normal density's two sums, whose gradients need no adjoint of the factor."""
    if node.op not in (Ops.LOG, Ops.SQUARE) or (weights != weights[0]).any():
        return None
    (inner,) = node.args
    slopes: tuple[tuple[Node, Node], ...]
    if node.op == Ops.LOG and inner.op == Ops.GATHER and inner.args[0].op == Ops.CHOLESKY:
        factor = inner.args[0]
        (n,) = factor.data
        if not np.array_equal(inner.data, np.arange(n) * (n + 1)):
            return None
        inverse = make(Ops.INVERSE, n * n, [factor], (n,))
        slopes = ((factor.args[0], _times_lower(inverse, n, 1, 0.5)),)
    elif node.op == Ops.SQUARE and inner.op == Ops.SOLVE and inner.args[0].op == Ops.CHOLESKY:
        (factor, right), (n, m, flipped) = inner.args, inner.data
        if flipped == "T":
            return None
        weighted = solve(factor, inner, (n, m), "T")
        outer = matmul(weighted, weighted, (n, m, n), "NT")
        slopes = ((factor.args[0], _times_lower(outer, n, -2, -1)), (right, 2 * weighted))
    else:
        return None
    return constant(weights[0]) * with_slopes(row_sum(node, node.size), slopes)


def with_slopes(value: Node, slopes: tuple[tuple[Node, Node], ...] = ()) -> Node:
    """Return `value`, whose gradient with respect to each listed node is given, and no other."""
    return make(Ops.GIVEN, value.size, [value], slopes)
