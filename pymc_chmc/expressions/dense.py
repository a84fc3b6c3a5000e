"""Operations on whole matrices, stored by rows, and their adjoints."""

from typing import Any

import numpy as np

from pymc_chmc.expressions.nodes import Node, apply, constant, filled, gather, make, row_sum

WHOLE = ("matmul", "solve", "cholesky", "inverse", "running_sum")


def _whole(op: str, size: int, args: list[Node], data: tuple[Any, ...]) -> Node:
    if size > 1:
        return make(op, size, args, data)
    return gather(make(op, 2, args, data), [0])  # a scalar must fill its lanes


def matmul(a: Node, b: Node, shape: tuple[int, int, int], flipped: str = "NN") -> Node:
    """Multiply (m, k) by (k, n). A "T" marks a factor that is stored transposed."""
    m, k, n = shape
    return _whole("matmul", m * n, [filled(a, m * k), filled(b, k * n)], (*shape, flipped))


def solve(lower: Node, right: Node, shape: tuple[int, int], flipped: str = "N") -> Node:
    """Solve with a lower triangle, or with its transpose, for an (n, m) matrix."""
    n, m = shape
    return _whole("solve", n * m, [filled(lower, n * n), filled(right, n * m)], (*shape, flipped))


def cholesky(lower: Node, n: int) -> Node:
    """Factorise the symmetric matrix with this lower triangle, which has zeros above it."""
    return _whole("cholesky", n * n, [filled(lower, n * n)], (n,))


def running_sum(x: Node, shape: tuple[int, int]) -> Node:
    """Accumulate along each row of a matrix."""
    return _whole("running_sum", shape[0] * shape[1], [filled(x, shape[0] * shape[1])], shape)


def transposed(x: Node, shape: tuple[int, int]) -> Node:
    """Return the transpose of a matrix of this shape."""
    return gather(x, np.arange(shape[0] * shape[1]).reshape(shape).T)


def _times_lower(x: Node, n: int, below: float, diagonal: float) -> Node:
    return apply("scale", np.tri(n, k=-1) * below + np.eye(n) * diagonal, x)


def finite_part(data: Any) -> Any:
    """Put 0 for NaN and infinity. A row that has one counts only if the density is not finite."""
    return data if np.isfinite(data).all() else np.where(np.isfinite(data), data, 0.0)


def _finite_factor(x: Node) -> Node:
    if x.op == "constant":
        return constant(finite_part(x.data))
    return x if x.bounds is not None else apply("select", apply("equal", x, x), x, 0)


def adjoints(node: Node, g: Node) -> list[Node]:
    """Return the adjoint of each input of an operation on whole matrices."""
    if node.op == "matmul":
        (a, b), (m, k, n, flipped) = map(_finite_factor, node.args), node.data
        g = gather(g, np.arange(m * n))
        assert flipped == "NN", "only adjoints are flipped"
        return [matmul(g, b, (m, n, k), "NT"), matmul(a, g, (k, m, n), "TN")]
    if node.op == "solve":
        n, m, flipped = node.data
        right = solve(node.args[0], g, (n, m), "N" if flipped == "T" else "T")
        pair = (node, right) if flipped == "T" else (right, node)
        return [_times_lower(matmul(*pair, (n, m, n), "NT"), n, -1, -1), right]
    if node.op == "cholesky":
        (n,) = node.data
        middle = _times_lower(matmul(node, g, (n, n, n), "TN"), n, 1, 0.5)
        half = solve(node, transposed(solve(node, middle, (n, n), "T"), (n, n)), (n, n), "T")
        return [_times_lower(half + transposed(half, (n, n)), n, 1, 0.5)]
    backward = np.arange(node.size).reshape(node.data)[:, ::-1]
    return [gather(running_sum(gather(g, backward), node.data), backward)]


def gaussian_sum(node: Node, weights: Any) -> Node | None:
    """Recognise a normal density's two sums, whose gradients need no adjoint of the factor."""
    if node.op not in ("log", "square") or (weights != weights[0]).any():
        return None
    (inner,) = node.args
    slopes: tuple[tuple[Node, Node], ...]
    if node.op == "log" and inner.op == "gather" and inner.args[0].op == "cholesky":
        factor = inner.args[0]
        (n,) = factor.data
        if not np.array_equal(inner.data, np.arange(n) * (n + 1)):
            return None
        inverse = make("inverse", n * n, [factor], (n,))
        slopes = ((factor.args[0], _times_lower(inverse, n, 1, 0.5)),)
    elif node.op == "square" and inner.op == "solve" and inner.args[0].op == "cholesky":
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
    return make("given", value.size, [value], slopes)
