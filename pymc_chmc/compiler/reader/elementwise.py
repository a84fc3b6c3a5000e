"""PyTensor's scalar ops as vector expressions. A Boolean value is 0 or 1."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_chmc.compiler.code.schedule import is_view
from pymc_chmc.compiler.expressions import formulas
from pymc_chmc.compiler.expressions.formulas import select
from pymc_chmc.compiler.expressions.nodes import (
    FEW_ROWS,
    Node,
    UnsupportedError,
    apply,
    gather,
    join,
)
from pymc_chmc.compiler.machine.ops import Ops
from pymc_chmc.compiler.machine.primitives import PRIMITIVES
from pymc_chmc.compiler.passes.guards import guarded
from pymc_chmc.compiler.passes.repeats import once_a_value
from pymc_chmc.compiler.reader.tensors import Live, live, shape_of

_JUST_UNDER_A_HALF = math.nextafter(0.5, 0)
FUNCTIONS: dict[str, Callable[..., Node]] = {
    **{
        name: functools.partial(apply, Ops(op))
        for op, row in PRIMITIVES.items()
        for name in row.pytensor.split()
    },
    **dict.fromkeys(["Identity", "Cast", "Real", "Conj"], lambda x: x),
    "Second": lambda _, x: x,
    "GT": lambda a, b: apply(Ops.LESS, b, a),
    "GE": lambda a, b: apply(Ops.LESS_EQUAL, b, a),
    "Invert": lambda x: 1 - x,
    "IsNan": lambda x: apply(Ops.NOT_EQUAL, x, x),
    "IsInf": lambda x: apply(Ops.EQUAL, apply(Ops.ABS, x), math.inf),
    "Ceil": lambda x: -apply(Ops.FLOOR, -x),
    "Trunc": formulas.trunc,
    "RoundHalfAwayFromZero": lambda x: formulas.trunc(x + _JUST_UNDER_A_HALF * apply(Ops.SIGN, x)),
    "Mod": formulas.modulo,
    "IntDiv": formulas.floor_divide,
    "Exp2": lambda x: apply(Ops.POW, 2, x),
    "Deg2Rad": lambda x: x * (math.pi / 180),
    "Rad2Deg": lambda x: x * (180 / math.pi),
    "XlogX": lambda x: apply(Ops.SCALE, x, apply(Ops.LOG, x)),
    "XlogY0": lambda x, y: apply(Ops.SCALE, x, apply(Ops.LOG, y)),
    "Iv": lambda order, x: apply(Ops.IVE, order, x) * apply(Ops.EXP, apply(Ops.ABS, x)),
    "J0": lambda x: apply(Ops.JV, 0, x),
    "J1": lambda x: apply(Ops.JV, 1, x),
    "Single": lambda x: apply(Ops.SINGLE, x),
    "Reciprocal": lambda x: 1 / x,
    "Log2": lambda x: apply(Ops.LOG, x) / math.log(2),
    "Log10": lambda x: apply(Ops.LOG, x) / math.log(10),
    "Switch": guarded,
    "GammaIncC": formulas.gammaincc,
    "BetaInc": formulas.betainc,
    "Pow": formulas.power,
    "Sigmoid": formulas.sigmoid,
    "Softplus": formulas.softplus,
    "Log1mexp": formulas.log1mexp,
    "Clip": formulas.clip,
}
SHORT_AXIS = 16  # a tensor is worked on as this many columns, or fewer
_LOGICAL = ("AND", "OR", "XOR", "Invert")
_SEE_A_ZEROS_SIGN = ("TrueDiv", "IntDiv", "Reciprocal", "ArcTan2")
_ASSOCIATIVE = ("Add", "Mul", "AND", "OR", "Maximum", "Minimum")


def _on_doubles(name: str, node: Any) -> str | None:
    """Name the function that means on doubles what the op means on its own types, if one does."""
    given, made = node.inputs[0].dtype, node.outputs[0].dtype
    if "complex" in made or (name in _LOGICAL and made != "bool"):
        return None
    if name == "Cast" and not np.can_cast(given, made):
        return {"bool": "NEQ", "float32": "Single", "float16": None}.get(
            made, "Trunc" if "float" in given else name
        )
    if made == "bool" and name in ("Add", "Sub", "Neg"):
        return "OR" if name == "Add" else None
    return name if name in FUNCTIONS else None


def _distinct(node: Node) -> int:
    return (
        node.args[0].size if node.op == Ops.GATHER and node.size > node.args[0].size else node.size
    )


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
    scrambled = any(x.op == Ops.GATHER and x.size > 1 and not is_view(x) for x in nodes)
    if not scrambled or count > SHORT_AXIS or size <= 2 * FEW_ROWS * count:
        return Live(combine(name, nodes), shape)
    columns = np.moveaxis(np.arange(size).reshape(shape), shape.index(count), 0).reshape(count, -1)
    pieces = [combine(name, [gather(node, rows) for node in nodes]) for rows in columns]
    places = np.empty(size, int)
    places[columns.ravel()] = np.arange(size)
    return Live(gather(join(pieces, [size // count] * count), places), shape)


def elementwise(name: str, node: Any, values: list[Any]) -> Live:
    """Read an `Elemwise` node."""
    if (function := _on_doubles(name, node)) is None:
        raise UnsupportedError(f"{name} of {node.outputs[0].dtype} is not known")
    values = [*values, 0] if (name, function) == ("Cast", "NEQ") else values
    if name == "Switch" and node.inputs[0].dtype != "bool":
        values = [broadcasted("NEQ", values[0], 0), *values[1:]]
    if name in _SEE_A_ZEROS_SIGN:  # which an integer does not have
        pairs = zip(node.inputs, values, strict=True)
        values = [_without_minus_zero(x) if "int" in given.dtype else x for given, x in pairs]
    found = broadcasted(function, *values)
    if name in ("Mod", "IntDiv") and "float" not in node.outputs[0].dtype:
        return broadcasted("Switch", broadcasted("NEQ", values[1], 0), found, 0)  # as in NumPy
    return found


def _without_minus_zero(value: Any) -> Any:
    return (
        Live(select(value.node, value.node, 0), value.shape) if isinstance(value, Live) else value
    )
