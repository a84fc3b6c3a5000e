"""Sums, maxima, softmax and their like, along any axes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_chmc.compiler.expressions import dense
from pymc_chmc.compiler.expressions.formulas import select
from pymc_chmc.compiler.expressions.nodes import (
    FEW_ROWS,
    Node,
    UnsupportedError,
    apply,
    collect,
    constant,
    gather,
    plain_sum,
    scattered,
)
from pymc_chmc.compiler.machine.ops import Ops
from pymc_chmc.compiler.passes.repeats import once_a_value
from pymc_chmc.compiler.passes.sums import holds_everywhere
from pymc_chmc.compiler.reader.elementwise import SHORT_AXIS, broadcasted, combine
from pymc_chmc.compiler.reader.matrices import row_sums
from pymc_chmc.compiler.reader.tensors import Live
from pymc_chmc.compiler.symbolic.ops import name_of

REDUCTIONS = {"Sum": "Add", "Prod": "Mul", "All": "AND", "Any": "OR", "Max": "Maximum"}
REDUCTIONS["Min"] = "Minimum"
SOFTMAXES = ("Softmax", "LogSoftmax", "LogSumExp")


def _axes(axis: Any, ndim: int) -> list[int]:
    return list(range(ndim)) if axis is None else sorted(np.atleast_1d(axis).astype(int) % ndim)


def _lines(x: Live, axes: list[int]) -> tuple[Any, tuple[int, ...]]:
    """Return the numbers of the elements that each result combines, and the results' shape."""
    shape = tuple(length for axis, length in enumerate(x.shape) if axis not in axes)
    numbers = np.moveaxis(x.numbers(), axes, range(len(shape), len(x.shape)))
    return numbers.reshape(int(np.prod(shape)), -1), shape


def _everywhere(condition: Node, rows: int) -> Node:
    """Each side of a conjunction may have a shortcut of its own."""
    if condition.op == Ops.MUL and condition.size > FEW_ROWS:
        return _everywhere(condition.args[0], rows) * _everywhere(condition.args[1], rows)
    return holds_everywhere(condition, rows, plain_sum)


def _along(name: str, node: Node, lines: Any) -> Node:
    count, length = lines.shape
    if count == 1 and name in ("Add", "AND"):
        return (plain_sum if name == "Add" else _everywhere)(node, length)
    if name == "Add" and length > 1 and (length > SHORT_AXIS or count <= FEW_ROWS):
        if (by_product := row_sums(node, lines)) is not None:
            return by_product
        owners = np.empty(lines.size, int)
        owners[lines] = np.arange(count)[:, None]
        return collect(count, [scattered(node, owners)])
    if length <= SHORT_AXIS:
        return combine(name, [gather(node, column) for column in lines.T])
    half = length // 2
    pairs = combine(name, [gather(node, lines[:, :half]), gather(node, lines[:, half : 2 * half])])
    halved = _along(name, pairs, np.arange(count * half).reshape(count, half))
    return combine(name, [halved, *(gather(node, column) for column in lines.T[2 * half :])])


def reduce(name: str, node: Any, x: Live) -> Live:
    """Read one of the `REDUCTIONS`."""
    if name in ("All", "Any") and node.inputs[0].dtype != "bool":
        x = broadcasted("NEQ", x, 0)
    if "float" in node.inputs[0].dtype and "int" in node.outputs[0].dtype:
        raise UnsupportedError(f"the Op {node.op} rounds reals to integers")
    axes, (given,) = _axes(node.op.axis, len(x.shape)) if x.shape else [], node.inputs
    lines, shape = _lines(x, axes)
    of_shares = (name, name_of(given)) == ("Sum", "Softmax") and x.node.bounds is not None
    if of_shares and _axes(given.owner.op.axis, len(x.shape)) == axes:
        return Live(constant(1), shape)
    return Live(_along(REDUCTIONS[name], x.node, lines), shape)


def softmax(name: str, node: Any, x: Live) -> Live:
    """Read one of the `SOFTMAXES`. The shift that prevents overflow has no gradient."""
    if "float" not in node.inputs[0].dtype:  # whose shift may wrap around
        raise UnsupportedError(f"the Op {node.op} is given integers")
    axes = _axes(node.op.axis, len(x.shape))
    lines, shape = _lines(x, axes)
    kept = tuple(1 if axis in axes else length for axis, length in enumerate(x.shape))

    def shift(peak: Node) -> Node:
        if name == "LogSumExp":  # which has a value where the peak is infinite
            peak = select(apply(Ops.LESS, apply(Ops.ABS, peak), np.inf), peak, 0)
        return dense.with_slopes(peak)

    peak = once_a_value(shift, _along("Maximum", x.node, lines))
    shifted = broadcasted("Sub", x, Live(peak, kept))
    weights = broadcasted("Exp", shifted)
    mass = Live(_along("Add", weights.node, lines), kept)
    if name == "Softmax":
        return broadcasted("Share", weights, mass)
    log_mass = broadcasted("Log", mass)
    if name == "LogSumExp":
        return Live(combine("Add", [peak, log_mass.node]), shape)
    return broadcasted("Sub", shifted, log_mass)


def running_sum(_: str, node: Any, x: Live) -> Live:
    """Read a cumulative sum."""
    lines = _lines(x, _axes(node.op.axis, len(x.shape)))[0]
    sums = dense.running_sum(gather(x.node, lines), lines.shape)
    return Live(
        gather(sums, np.argsort(lines.ravel())), (x.size,) if node.op.axis is None else x.shape
    )


ALONG_AXES: dict[str, Callable[[str, Any, Live], Live]] = {
    **dict.fromkeys(REDUCTIONS, reduce),
    **dict.fromkeys(SOFTMAXES, softmax),
    "CumSum": running_sum,
}
