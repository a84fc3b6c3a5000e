"""Ops that are formulas in others. Each takes the op and inputs whose shapes are known.

Leading axes may be a batch. An input that the data alone decide is a constant, with its `data`.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.tensor import TensorVariable as Tensor

from pymc_chmc.compiler.expressions.nodes import UnsupportedError
from pymc_chmc.compiler.expressions.unrolled import SMALL_INVERSE

_MOST_COMPARISONS, _MOST_STATES = 4_000_000, 32


def _known(x: Any) -> Any:
    if not hasattr(x, "data"):
        raise UnsupportedError("an axis or a mode depends on the position")
    return np.ravel(x.data)[0].item()


def _running_product(op: Any, x: Tensor) -> Tensor:
    """Each pass doubles the number of factors in an entry."""
    axis, n = (0, math.prod(x.type.shape)) if op.axis is None else (op.axis, x.type.shape[op.axis])
    x = pt.moveaxis(x.ravel() if op.axis is None else x, axis, 0)
    for shift in 2 ** np.arange(math.ceil(math.log2(n))):
        x = pt.concatenate([x[:shift], x[shift:] * x[:-shift]])
    return pt.moveaxis(x, 0, axis)


def _argmax(op: Any, x: Tensor) -> Tensor:
    """The first place that holds the maximum, or a NaN."""
    axes = tuple(range(x.ndim)) if op.axis is None else op.axis
    shape = [n if axis in axes else 1 for axis, n in enumerate(x.type.shape)]
    places = np.arange(math.prod(shape)).reshape(shape)
    return pt.switch(
        pt.eq(x, x.max(axes, keepdims=True)) | pt.isnan(x), places, places.size - 1
    ).min(axes)


def _sorts_before(a: Tensor, b: Tensor) -> Tensor:
    """NumPy puts NaN last."""
    return (a < b) | (pt.isnan(b) & ~pt.isnan(a))


def _sorted(op: Any, x: Tensor, *given_axis: Tensor) -> Tensor:
    """An element's rank is the number of those that are smaller, or equal and earlier."""
    axis = _known(given_axis[0]) if given_axis else op.axis
    numbers = np.moveaxis(np.empty(x.type.shape, bool), axis, -1)
    x, n = pt.moveaxis(x, axis, -1), numbers.shape[-1]
    if n * numbers.size > _MOST_COMPARISONS:
        raise UnsupportedError("a sort is too long")
    other, own = x[..., None, :], x[..., :, None]
    is_earlier = np.tri(n, k=-1, dtype=bool)
    ranks = pt.switch(is_earlier, ~_sorts_before(own, other), _sorts_before(other, own)).sum(
        axis=-1
    )
    places = np.arange(numbers.size).reshape(numbers.shape) // n * n + ranks
    values = x if type(op).__name__ == "SortOp" else np.broadcast_to(np.arange(n), numbers.shape)
    result = pt.zeros(numbers.size, values.dtype)[places.ravel()].inc(values.ravel())
    return pt.moveaxis(result.reshape(numbers.shape), -1, axis)


def _searchsorted(op: Any, table: Tensor, x: Tensor, *sorter: Tensor) -> Tensor:
    return _bisect(table[sorter[0]] if sorter else table, table.type.shape[0], x, op.side)


def _bisect(table: Tensor, length: int, x: Tensor, side: str) -> Tensor:
    count = pt.zeros(x.type.shape, "int64")
    for step in 2 ** np.arange(length.bit_length())[::-1]:
        entry = table[pt.minimum(count + step, length) - 1]
        is_beyond = _sorts_before(entry, x) if side == "left" else ~_sorts_before(x, entry)
        count = pt.switch(is_beyond, pt.minimum(count + step, length), count)
    return count


def _spline(op: Any, x: Tensor) -> Tensor:
    """`Interpolated`'s density: straight lines between the knots, and 0 outside them."""
    knots, heights = op.spline.get_knots(), op.spline.get_coeffs()
    if knots.size != heights.size or op.spline.ext != 1:
        raise UnsupportedError("a spline is not that of Interpolated")
    left = pt.clip(_bisect(pt.constant(knots), knots.size, x, "right") - 1, 0, knots.size - 2)
    start, height, slope = (
        pt.constant(y)[left] for y in (knots, heights, np.diff(heights) / np.diff(knots))
    )
    return pt.switch((x >= knots[0]) & (x <= knots[-1]), height + slope * (x - start), 0.0)


def _convolve(_: Any, a: Tensor, b: Tensor, is_full: Tensor) -> Tensor:
    """Windows of the longer one, times the shorter one reversed."""
    short, long = sorted([a, b], key=lambda x: x.type.shape[-1])
    width, length = short.type.shape[-1], long.type.shape[-1]
    if _known(is_full):
        zeros = pt.zeros((*long.type.shape[:-1], width - 1))
        long, length = pt.concatenate([zeros, long, zeros], axis=-1), length + 2 * width - 2
    windows = long[..., np.arange(length - width + 1)[:, None] + np.arange(width)]
    return (windows @ short[..., ::-1, None])[..., 0]


def _cholesky_solve(op: Any, factor: Tensor, right: Tensor) -> Tensor:
    lower = factor if op.lower else factor.mT
    half = pt.linalg.solve_triangular(lower, right, lower=True, b_ndim=op.b_ndim)
    return pt.linalg.solve_triangular(lower.mT, half, lower=False, b_ndim=op.b_ndim)


def _solve(op: Any, matrix: Tensor, right: Tensor) -> Tensor:
    if op.assume_a == "pos":
        return _cholesky_solve(op, pt.linalg.cholesky(matrix, lower=op.lower), right)
    if op.assume_a in ("sym", "her"):
        below = np.tri(matrix.type.shape[-1], dtype=bool)
        matrix = pt.switch(below if op.lower else below.T, matrix, matrix.mT)
    elif op.assume_a != "gen":
        raise UnsupportedError(f"a solve assumes {op.assume_a}")
    right, inverse = right if op.b_ndim == 2 else right[..., None], pt.linalg.inv(matrix)
    solved = inverse @ right
    if matrix.type.shape[-1] > SMALL_INVERSE:
        # One refinement gains digits, and carries the whole gradient without the inverse's own.
        solved = disconnected_grad(solved)
        solved += disconnected_grad(inverse) @ (right - matrix @ solved)
    return solved if op.b_ndim == 2 else solved[..., 0]


def _lyapunov(_: Any, a: Tensor, q: Tensor) -> Tensor:
    """X = A X Aᵀ + Q, as the equations (I - A ⊗ A) vec(X) = vec(Q)."""
    if (n := a.type.shape[0]) > _MOST_STATES:
        raise UnsupportedError("a Lyapunov equation is too large")
    both = (a[:, None, :, None] * a[None, :, None, :]).reshape((n * n, n * n))
    return pt.linalg.solve(np.eye(n * n) - both, q.ravel()).reshape((n, n))


def _fill_diagonal(_: Any, x: Tensor, value: Tensor) -> Tensor:
    places = np.zeros(x.type.shape, bool)
    np.fill_diagonal(places, True)
    return pt.switch(places, value, x)


def _block_diagonal(_: Any, *blocks: Tensor) -> Tensor:
    ends = np.cumsum([(0, 0), *(block.type.shape[-2:] for block in blocks)], axis=0)
    whole = pt.zeros((*np.broadcast_shapes(*(x.type.shape[:-2] for x in blocks)), *ends[-1]))
    for block, first, last in zip(blocks, ends, ends[1:], strict=False):
        whole = whole[..., first[0] : last[0], first[1] : last[1]].set(block)
    return whole


def _is_positive_definite(_: Any, x: Tensor) -> Tensor:
    return (pt.diagonal(pt.linalg.cholesky(x), axis1=-2, axis2=-1) > 0).all(axis=-1)


def _if_else(_: Any, condition: Tensor, *branches: Tensor) -> list[Tensor]:
    pairs = list(zip(branches, branches[len(branches) // 2 :], strict=False))
    if any(a.type.shape != b.type.shape for a, b in pairs):
        raise UnsupportedError("the branches of an ifelse have other shapes")
    return [pt.switch(condition, a, b) for a, b in pairs]


FORMULAS: dict[str, Callable[..., Any]] = {
    "CumOp": _running_product,
    "Argmax": _argmax,
    **dict.fromkeys(["SortOp", "ArgSortOp"], _sorted),
    "SearchsortedOp": _searchsorted,
    "SplineWrapper": _spline,
    "Convolve1d": _convolve,
    "CholeskySolve": _cholesky_solve,
    "Solve": _solve,
    "SolveBilinearDiscreteLyapunov": _lyapunov,
    "FillDiagonal": _fill_diagonal,
    "BlockDiagonal": _block_diagonal,
    "IfElse": _if_else,
    "LogDet": lambda _, x: pt.linalg.slogdet(x)[1],
    "PosDefMatrix": _is_positive_definite,
}
BATCHED = ("Convolve1d", "CholeskySolve", "Solve", "BlockDiagonal")  # the others know no batch
