"""Functions that are put together from the machine's operations."""

import math
from typing import Any

from pymc_chmc.compiler.expressions.bounds import decided
from pymc_chmc.compiler.expressions.nodes import Node, apply, constant
from pymc_chmc.compiler.machine.ops import Ops


def select(condition: Node, chosen: Any, otherwise: Any) -> Node:
    """Pick between two values, row by row."""
    return apply(Ops.SELECT, condition, chosen, otherwise)


def sigmoid(x: Node) -> Node:
    """Return 1 / (1 + exp(-x))."""
    return apply(Ops.SIGMOID, x, apply(Ops.DECAY, x))


def softplus(x: Node) -> Node:
    """Return log(1 + exp(x))."""
    return apply(Ops.SOFTPLUS, x, apply(Ops.LOG1P, apply(Ops.DECAY, x)))


def log1mexp(x: Node) -> Node:
    """Return log(1 - exp(x))."""
    far = apply(Ops.LESS, x, -math.log(2))
    return select(far, apply(Ops.LOG1P, -apply(Ops.EXP, x)), apply(Ops.LOG, -apply(Ops.EXPM1, x)))


def power(x: Node, y: Node) -> Node:
    """Return xʸ, by products and a root for the commonest exponents."""
    exponent = y.number
    if exponent is None or abs(exponent) not in (0, 0.5, 1, 2, 3, 4):
        return apply(Ops.POW, x, y)
    if exponent < 0:
        return 1 / power(x, -y)
    square = apply(Ops.SQUARE, x)
    roots = {0: constant(1), 0.5: apply(Ops.SQRT, x), 1: x}
    return {**roots, 2: square, 3: square * x, 4: apply(Ops.SQUARE, square)}[exponent]


def clip(x: Node, low: Node, high: Node) -> Node:
    """Limit x. An infinite limit costs nothing."""
    if decided(Ops.LESS_EQUAL, low.bounds, high.bounds):
        above = x if high.number == math.inf else apply(Ops.MINIMUM, x, high)
        return above if low.number == -math.inf else apply(Ops.MAXIMUM, above, low)
    above = x if high.number == math.inf else select(apply(Ops.LESS, high, x), high, x)
    return above if low.number == -math.inf else select(apply(Ops.LESS, x, low), low, above)


def is_impossible(node: Node) -> bool:
    """Say whether a node is the infinity or NaN with which a guard answers."""
    return node.number is not None and not math.isfinite(node.number)


def trunc(x: Node) -> Node:
    """Round toward zero."""
    if x.bounds is not None and x.bounds[0] >= 0:
        return apply(Ops.FLOOR, x)
    return apply(Ops.SIGN, x) * apply(Ops.FLOOR, apply(Ops.ABS, x))


def modulo(a: Node, b: Node) -> Node:
    """Return Python's a % b, which has the sign of b."""
    rest = apply(Ops.FMOD, a, b)
    return select(apply(Ops.LESS, apply(Ops.SIGN, rest) * b, 0), rest + b, rest)


def floor_divide(a: Node, b: Node) -> Node:
    """Return NumPy's a // b, also where b is 0 or infinite."""
    whole = apply(Ops.RINT, (a - apply(Ops.FMOD, a, b)) / b)
    return select(b, whole - apply(Ops.NOT_EQUAL, modulo(a, b), apply(Ops.FMOD, a, b)), a / b)


def gammaincc(shape: Node, x: Node) -> Node:
    """Q(1, x) = exp(-x) is the chance of no count, which a hurdle asks for."""
    return apply(Ops.EXP, -x) if shape.number == 1 else apply(Ops.GAMMAINCC, shape, x)


def betainc(a: Node, b: Node, x: Node) -> Node:
    """I(a, 1, x) = xᵃ, likewise."""
    return power(x, a) if b.number == 1 else apply(Ops.BETAINC, a, b, x)
