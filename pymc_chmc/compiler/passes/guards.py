"""Drop a guard against one special point where the usual formula already gives its answer.

PyMC guards products such as `y * log(mu)` against `0 * -inf` in every row. A product in which
zero wins needs no guard, and the sum over the rows can then be taken apart.
"""

from typing import Any

import numpy as np

from pymc_chmc.compiler.expressions.formulas import select
from pymc_chmc.compiler.expressions.nodes import Node, apply
from pymc_chmc.compiler.machine.ops import Ops
from pymc_chmc.compiler.machine.primitives import PRIMITIVES

_DEEPEST = 6  # a guard sits close to what it guards


def guarded(condition: Node, special: Node, usual: Node) -> Node:
    """Return `select(condition, special, usual)`, or a formula that equals it."""
    point: dict[Node, Any] = {}
    rows: Any = slice(None)
    for part in _conjuncts(condition):
        if part.op == Ops.CONSTANT and part.size > 1:
            rows = part.data != 0
        elif (fixed := _fixes(part)) is not None:
            point[fixed[0]] = fixed[1]
    candidates = [usual]
    if usual.op == Ops.MUL:
        candidates += [apply(Ops.SCALE, *usual.args), apply(Ops.SCALE, *usual.args[::-1])]
    with np.errstate(all="ignore"):
        wanted = _value(special, point, rows) if point else None
        for candidate in candidates if wanted is not None else ():
            if np.all(_value(candidate, point, rows) == wanted):
                return candidate
    return select(condition, special, usual)


def _conjuncts(condition: Node) -> list[Node]:
    return (
        [each for x in condition.args for each in _conjuncts(x)]
        if condition.op == Ops.MUL
        else [condition]
    )


def _fixes(part: Node) -> tuple[Node, float] | None:
    """Return the node to which a part leaves only one value, and that value."""
    if part.op not in (Ops.EQUAL, Ops.LESS_EQUAL) or part.args[1].number is None:
        return None
    node, value = part.args[0], part.args[1].number
    if part.op == Ops.LESS_EQUAL and (node.bounds is None or node.bounds[0] < value):
        return None
    return (node.args[0], -value) if node.op == Ops.NEG else (node, value)


def _value(node: Node, point: dict[Node, Any], rows: Any, depth: int = _DEEPEST) -> Any:
    """Return a node's value in some rows at the point, or None if that does not decide it."""
    if node in point:
        return np.float64(point[node])
    if node.op == Ops.CONSTANT:
        return node.data[rows] if node.size > 1 else node.data[0]
    if node.op not in PRIMITIVES or not depth:
        return None
    values = [_value(given, point, rows, depth - 1) for given in node.args]
    if node.op == Ops.SCALE and values[0] is not None and not np.any(values[0]):
        return np.float64(0)
    return None if any(x is None for x in values) else PRIMITIVES[node.op].numpy(*values) * 1.0
