"""What each elementwise operation computes, and about how many nanoseconds a row takes."""

import operator
from collections.abc import Callable
from typing import NamedTuple

from pymc_chmc.machine import elementary, error_function, gamma
from pymc_chmc.machine.lanes import Lanes


class Operation(NamedTuple):
    """`compute` is None if the C library's function of the same name does the work."""

    arity: int
    compute: Callable[..., Lanes] | None
    price: float = 0.15


def _truth(compare: Callable[[Lanes, Lanes], Lanes]) -> Operation:
    return Operation(2, lambda a, b: compare(a, b).choose(1.0, 0.0))


def ramp(x: Lanes) -> Lanes:
    """Return the part of `softplus` that needs no logarithm."""
    return (x > 0.0).choose(x, 0.0)


def _scale(g: Lanes, x: Lanes) -> Lanes:
    """Zero wins: a branch that is not taken has no gradient, even where its slope is infinite."""
    return g.equals(0.0).choose(0.0, g * x)


_BY_LIBRARY = (
    *("erf", "sin", "cos", "tan", "asin", "acos", "atan"),
    *("sinh", "cosh", "asinh", "acosh", "atanh"),
)
OPERATIONS = {
    "copy": Operation(1, lambda x: x),
    "neg": Operation(1, operator.neg),
    "abs": Operation(1, abs),
    "square": Operation(1, lambda x: x * x),
    "sqrt": Operation(1, lambda x: x.intrinsic("sqrt"), 0.6),
    "floor": Operation(1, lambda x: x.intrinsic("floor")),
    "sign": Operation(1, lambda x: (x > 0.0).choose(1.0, (x < 0.0).choose(-1.0, x))),
    "add": Operation(2, operator.add),
    "sub": Operation(2, operator.sub),
    "mul": Operation(2, operator.mul),
    "div": Operation(2, operator.truediv, 0.4),
    "share": Operation(2, operator.truediv, 0.4),  # of a part in its whole
    "scale": Operation(2, _scale),
    "shrink": Operation(2, lambda g, x: g.equals(0.0).choose(0.0, g / x), 0.4),
    # Two operations in one instruction, with the roundings of two.
    "mul_plus": Operation(3, lambda a, b, c: a * b + c, 0.2),
    "mul_minus": Operation(3, lambda a, b, c: a * b - c, 0.2),
    "mul_from": Operation(3, lambda a, b, c: c - a * b, 0.2),
    "scale_plus": Operation(3, lambda g, x, c: _scale(g, x) + c, 0.2),
    "scale_minus": Operation(3, lambda g, x, c: _scale(g, x) - c, 0.2),
    "scale_from": Operation(3, lambda g, x, c: c - _scale(g, x), 0.2),
    "maximum": Operation(2, lambda a, b: ((a >= b) | a.differs(a)).choose(a, b)),
    "minimum": Operation(2, lambda a, b: ((a <= b) | a.differs(a)).choose(a, b)),
    "less": _truth(operator.lt),
    "less_equal": _truth(operator.le),
    "equal": _truth(Lanes.equals),
    "not_equal": _truth(Lanes.differs),
    "select": Operation(3, lambda truth, a, b: truth.differs(0.0).choose(a, b), 0.2),
    "exp": Operation(1, elementary.exp, 1.2),
    "expm1": Operation(1, elementary.expm1, 1.2),
    "tanh": Operation(1, elementary.tanh, 1.6),
    "log": Operation(1, elementary.log, 1.5),
    "log1p": Operation(1, elementary.log1p, 2.0),
    "pow": Operation(2, elementary.power, 6.0),
    "lgamma": Operation(1, gamma.lgamma, 5.0),
    "digamma": Operation(1, gamma.digamma, 5.0),
    "erfc": Operation(1, error_function.erfc, 4.0),
    "erfcx": Operation(1, error_function.erfcx, 3.0),
    # The logistic family shares one exponential: `decay`, or its `log1p`, is the last operand.
    "decay": Operation(1, lambda x: elementary.exp(-abs(x)), 1.2),
    "softplus": Operation(2, lambda x, excess: ramp(x) + excess),
    "sigmoid": Operation(2, lambda x, decay: (x < 0.0).choose(decay, 1.0) / (1.0 + decay), 0.4),
    "bell": Operation(1, lambda decay: decay / ((1.0 + decay) * (1.0 + decay)), 0.4),
    **{name: Operation(1, None, 15.0) for name in _BY_LIBRARY},
}
