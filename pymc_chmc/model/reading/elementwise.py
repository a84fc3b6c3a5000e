"""PyTensor's scalar ops as vector expressions. A truth value is 0 or 1."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_chmc.expressions import formulas
from pymc_chmc.expressions.code.schedule import is_view
from pymc_chmc.expressions.guards import guarded
from pymc_chmc.expressions.nodes import FEW_ROWS, Node, UnsupportedError, apply, gather, join
from pymc_chmc.expressions.repeats import once_a_value
from pymc_chmc.machine.primitives import PRIMITIVES
from pymc_chmc.model.reading.tensors import Live, live, shape_of

FUNCTIONS: dict[str, Callable[..., Node]] = {
    **{
        name: functools.partial(apply, op)
        for op, row in PRIMITIVES.items()
        for name in row.pytensor.split()
    },
    **dict.fromkeys(["Identity", "Cast"], lambda x: x),
    "Second": lambda _, x: x,
    "GT": lambda a, b: apply("less", b, a),
    "GE": lambda a, b: apply("less_equal", b, a),
    "Invert": lambda x: 1 - x,
    "IsNan": lambda x: apply("not_equal", x, x),
    "IsInf": lambda x: apply("equal", apply("abs", x), math.inf),
    "Ceil": lambda x: -apply("floor", -x),
    "Reciprocal": lambda x: 1 / x,
    "Log2": lambda x: apply("log", x) / math.log(2),
    "Log10": lambda x: apply("log", x) / math.log(10),
    "Switch": guarded,
    "Pow": formulas.power,
    "Sigmoid": formulas.sigmoid,
    "Softplus": formulas.softplus,
    "Log1mexp": formulas.log1mexp,
    "Clip": formulas.clip,
}
SHORT_AXIS = 16  # a tensor is worked on as this many columns, or fewer
_LOGICAL = ("AND", "OR", "XOR", "Invert")
_ASSOCIATIVE = ("Add", "Mul", "AND", "OR", "Maximum", "Minimum")


def _is_exact_in_doubles(name: str, node: Any) -> bool:
    """Say whether the op means the same on doubles as on its own types."""
    given, made = node.inputs[0].dtype, node.outputs[0].dtype
    if name == "Cast":
        return made == "float64" or np.can_cast(given, made)
    if name in _LOGICAL:
        return bool(made == "bool")
    return not made.startswith("complex") and (made != "bool" or name not in ("Add", "Sub", "Neg"))


def _distinct(node: Node) -> int:
    return node.args[0].size if node.op == "gather" and node.size > node.args[0].size else node.size


def combine(name: str, nodes: list[Node]) -> Node:
    """Apply an op. One with many inputs starts from those with the fewest distinct values."""
    function = FUNCTIONS[name]
    if name not in _ASSOCIATIVE:
        return once_a_value(function, *nodes)
    if name == "AND" and any(node.number == 0 for node in nodes):
        return next(node for node in nodes if node.number == 0)
    ordered = sorted(nodes, key=_distinct)
    return functools.reduce(functools.partial(once_a_value, function), ordered)


def broadcasted(name: str, *values: Any) -> Live:
    """Apply an op to tensors. Along a short axis it goes by columns, which need no looking up."""
    shape = np.broadcast_shapes(*map(shape_of, values))
    nodes, size = [live(value).broadcast(shape) for value in values], math.prod(shape)
    count = min((length for length in shape if length > 1), default=1)
    scrambled = any(x.op == "gather" and x.size > 1 and not is_view(x) for x in nodes)
    if not scrambled or count > SHORT_AXIS or size <= 2 * FEW_ROWS * count:
        return Live(combine(name, nodes), shape)
    columns = np.moveaxis(np.arange(size).reshape(shape), shape.index(count), 0).reshape(count, -1)
    pieces = [combine(name, [gather(node, rows) for node in nodes]) for rows in columns]
    places = np.empty(size, int)
    places[columns.ravel()] = np.arange(size)
    return Live(gather(join(pieces, [size // count] * count), places), shape)


def elementwise(name: str, node: Any, values: list[Any]) -> Live:
    """Trace an `Elemwise` node."""
    if name not in FUNCTIONS or not _is_exact_in_doubles(name, node):
        raise UnsupportedError(name)
    if name == "Switch" and node.inputs[0].dtype != "bool":
        values = [broadcasted("NEQ", values[0], 0), *values[1:]]
    return broadcasted(name, *values)
