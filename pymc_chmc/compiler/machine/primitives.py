"""The one table of elementwise functions. A new one is a member of `Ops` and a row here."""

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pymc_chmc.compiler.machine import elementary, error_function, gamma
from pymc_chmc.compiler.machine.lanes import Lanes
from pymc_chmc.compiler.machine.ops import Ops

ANY, POSITIVE = (-math.inf, math.inf), (0.0, math.inf)
UNIT, SIGNED_UNIT = (0.0, 1.0), (-1.0, 1.0)


class Primitive(NamedTuple):
    """The derivative is `slope / divisor`: expressions in the result `y` and the arguments.

    With several arguments, `slope` gives one for each. One that is None is found by differences.
    A row with neither has a rule in `passes/derivatives.py`.
    """

    pytensor: str  # the names of its scalar ops
    numpy: Callable[..., Any]
    code: Callable[..., Lanes] | None = None  # or else the C library's function of the same name
    price: float = 15.0  # about the nanoseconds that a row takes
    slope: Callable[..., Any] | None = None
    divisor: Callable[..., Any] | None = None
    range: tuple[float, float] = ANY
    domain: tuple[float, float] = ANY  # of the first argument; outside it, the result may be NaN
    arity: int = 1
    in_scipy: bool = False  # with no `code`, SciPy's function of the same name does the work


def flat(*_: Any) -> float:
    """The slope of a function that only jumps."""
    return 0.0


def _cheap(pytensor: str, numpy: Any, code: Any, price: float = 0.15, **more: Any) -> Primitive:
    return Primitive(pytensor, numpy, code, price, arity=getattr(numpy, "nin", 2), **more)


def _condition(pytensor: str, numpy: Any, compare: Callable[[Lanes, Lanes], Lanes]) -> Primitive:
    return _cheap(pytensor, numpy, lambda a, b: compare(a, b).choose(1.0, 0.0), slope=flat)


def ramp(x: Lanes) -> Lanes:
    """Return max(x, 0), the part of `softplus` that needs no logarithm."""
    return (x > 0.0).choose(x, 0.0)


def _zero_wins(numpy: Any, code: Any, price: float) -> Primitive:
    """Give 0 where the first argument is: a branch that is not taken may have an infinite slope."""
    return _cheap(
        "",
        lambda g, x: np.where(g == 0, 0.0, numpy(g, x)),
        lambda g, x: g.equals(0.0).choose(0.0, code(g, x)),
        price,
    )


def _erf_slope(_: Any, x: Any) -> Any:
    return 2 / math.sqrt(math.pi) * (-x.then(Ops.SQUARE)).then(Ops.EXP)


def _scipy(pytensor: str, numpy: Any, slope: Callable[..., Any], **more: Any) -> Primitive:
    return Primitive(pytensor, numpy, None, 100.0, slope, arity=numpy.nin, in_scipy=True, **more)


def _gamma_density(k: Any, x: Any) -> Any:
    """It is 0 at either end, where only a bound that is data can hold a row."""
    density = ((k - 1) * x.then(Ops.LOG) - x - k.then(Ops.LGAMMA)).then(Ops.EXP)
    return ((-x).then(Ops.LESS, 0) * x.then(Ops.LESS, math.inf)).then(Ops.SELECT, density, 0)


def _beta_density(a: Any, b: Any, x: Any) -> Any:
    constant = (a + b).then(Ops.LGAMMA) - a.then(Ops.LGAMMA) - b.then(Ops.LGAMMA)
    density = ((a - 1) * x.then(Ops.LOG) + (b - 1) * (-x).then(Ops.LOG1P) + constant).then(Ops.EXP)
    return ((-x).then(Ops.LESS, 0) * x.then(Ops.LESS, 1)).then(Ops.SELECT, density, 0)


def _owens_slopes(_: Any, h: Any, a: Any) -> tuple[Any, Any]:
    by_h = (
        (-h * h / 2).then(Ops.EXP) * (a * h / math.sqrt(2)).then(Ops.ERF) / -math.sqrt(8 * math.pi)
    )
    return by_h, (-h * h * (1 + a * a) / 2).then(Ops.EXP) / (2 * math.pi * (1 + a * a))


def _neighbours(op: Ops, order: Any, x: Any, sign: float = 1.0) -> Any:
    """Return (f(order - 1, x) ± f(order + 1, x)) / 2, as in the slope of a Bessel function."""
    return ((order - 1).then(op, x) + sign * (order + 1).then(op, x)) / 2


# fmt: off
PRIMITIVES: dict[str, Primitive] = {  # by the name of the instruction
    Ops.COPY: _cheap("", np.positive, lambda x: x),
    Ops.NEG: _cheap("Neg", np.negative, operator.neg),
    Ops.ABS: _cheap("Abs", np.abs, abs, slope=lambda y, x: x.then(Ops.SIGN)),
    Ops.SQUARE: _cheap("Sqr", np.square, lambda x: x * x),
    Ops.SQRT: _cheap("Sqrt", np.sqrt, lambda x: x.intrinsic("sqrt"), 0.6,
                   slope=lambda y, x: 0.5, divisor=lambda y, x: y, range=POSITIVE, domain=POSITIVE),
    Ops.FLOOR: _cheap("Floor", np.floor, lambda x: x.intrinsic("floor"), slope=flat),
    Ops.RINT: _cheap("RoundHalfToEven", np.rint, lambda x: x.intrinsic("rint"), slope=flat),
    Ops.SINGLE: Primitive("", lambda x: x.astype("f4").astype("f8"), Lanes.in_single_precision, 0.2,
                          lambda y, x: 1.0),
    Ops.SIGN: _cheap("Sign", np.sign, lambda x: (x > 0.0).choose(1.0, (x < 0.0).choose(-1.0, x)),
                     slope=flat, range=SIGNED_UNIT),
    Ops.ADD: _cheap("Add", np.add, operator.add),
    Ops.SUB: _cheap("Sub", np.subtract, operator.sub),
    Ops.MUL: _cheap("Mul AND", np.multiply, operator.mul),
    Ops.DIV: _cheap("TrueDiv", np.divide, operator.truediv, 0.4),
    Ops.SHARE: _cheap("Share", np.divide, operator.truediv, 0.4, range=UNIT),  # a part of its whole
    Ops.SCALE: _zero_wins(np.multiply, operator.mul, 0.15),
    Ops.SHRINK: _zero_wins(np.divide, operator.truediv, 0.4),
    Ops.MAXIMUM: _cheap("Maximum ScalarMaximum OR", np.maximum,
                        lambda a, b: ((a >= b) | a.differs(a)).choose(a, b)),
    Ops.MINIMUM: _cheap("Minimum ScalarMinimum", np.minimum,
                        lambda a, b: ((a <= b) | a.differs(a)).choose(a, b)),
    Ops.LESS: _condition("LT", np.less, operator.lt),
    Ops.LESS_EQUAL: _condition("LE", np.less_equal, operator.le),
    Ops.EQUAL: _condition("EQ", np.equal, Lanes.equals),
    Ops.NOT_EQUAL: _condition("NEQ XOR", np.not_equal, Lanes.differs),
    Ops.SELECT: Primitive("", np.where, lambda t, a, b: t.differs(0.0).choose(a, b), 0.2, arity=3),
    Ops.EXP: Primitive("Exp", np.exp, elementary.exp, 1.2, lambda y, x: y, range=POSITIVE),
    Ops.EXPM1: Primitive("Expm1", np.expm1, elementary.expm1, 1.2, lambda y, x: x.then(Ops.EXP)),
    Ops.TANH: Primitive("Tanh", np.tanh, elementary.tanh, 1.6, lambda y, x: 1 - y * y,
                        range=SIGNED_UNIT),
    Ops.LOG: Primitive("Log", np.log, elementary.log, 1.5, divisor=lambda y, x: x, domain=POSITIVE),
    Ops.LOG1P: Primitive("Log1p", np.log1p, elementary.log1p, 2.0, divisor=lambda y, x: 1 + x,
                         range=POSITIVE, domain=POSITIVE),
    Ops.POW: Primitive("", np.power, elementary.power, 6.0, range=POSITIVE, domain=POSITIVE,
                       arity=2),
    Ops.LGAMMA: Primitive("GammaLn", special.gammaln, gamma.lgamma, 5.0,
                          lambda y, x: x.then(Ops.DIGAMMA)),
    Ops.DIGAMMA: Primitive("Psi", special.digamma, gamma.digamma, 5.0, lambda y, x: None),
    Ops.ERF: Primitive("Erf", special.erf, slope=_erf_slope, range=SIGNED_UNIT),
    Ops.ERFC: Primitive("Erfc", special.erfc, error_function.erfc, 4.0,
                        lambda y, x: -_erf_slope(y, x), range=(0.0, 2.0)),
    Ops.ERFCX: Primitive("Erfcx", special.erfcx, error_function.erfcx, 3.0,
                         lambda y, x: y.then(Ops.SCALE, 2 * x) - 2 / math.sqrt(math.pi),
                         range=POSITIVE),
    # The logistic family shares one exponential: `decay`, or its `log1p`, is the last argument.
    Ops.DECAY: Primitive("", lambda x: np.exp(-abs(x)), lambda x: elementary.exp(-abs(x)), 1.2,
                         range=UNIT),
    Ops.SOFTPLUS: _cheap("", lambda x, _: np.logaddexp(0, x), lambda x, excess: ramp(x) + excess,
                         range=POSITIVE),
    Ops.SIGMOID: _cheap("", lambda x, _: special.expit(x),
                        lambda x, decay: (x < 0.0).choose(decay, 1.0) / (1.0 + decay), 0.4,
                        range=UNIT),
    Ops.BELL: Primitive("", lambda d: d / (1 + d) ** 2, lambda d: d / ((1.0 + d) * (1.0 + d)), 0.4),
    Ops.SIN: Primitive("Sin", np.sin, slope=lambda y, x: x.then(Ops.COS), range=SIGNED_UNIT),
    Ops.COS: Primitive("Cos", np.cos, slope=lambda y, x: -x.then(Ops.SIN), range=SIGNED_UNIT),
    Ops.TAN: Primitive("Tan", np.tan, slope=lambda y, x: 1 + y * y),
    Ops.ASIN: Primitive("ArcSin", np.arcsin, divisor=lambda y, x: (1 - x * x).then(Ops.SQRT),
                        domain=SIGNED_UNIT),
    Ops.ACOS: Primitive("ArcCos", np.arccos, slope=lambda y, x: -1.0,
                        divisor=lambda y, x: (1 - x * x).then(Ops.SQRT), domain=SIGNED_UNIT),
    Ops.ATAN: Primitive("ArcTan", np.arctan, divisor=lambda y, x: 1 + x * x),
    Ops.SINH: Primitive("Sinh", np.sinh, slope=lambda y, x: x.then(Ops.COSH)),
    Ops.COSH: Primitive("Cosh", np.cosh, slope=lambda y, x: x.then(Ops.SINH), range=POSITIVE),
    Ops.ASINH: Primitive("ArcSinh", np.arcsinh, divisor=lambda y, x: (x * x + 1).then(Ops.SQRT)),
    Ops.ACOSH: Primitive("ArcCosh", np.arccosh, divisor=lambda y, x: (x * x - 1).then(Ops.SQRT),
                         domain=(1.0, math.inf)),
    Ops.ATANH: Primitive("ArcTanh", np.arctanh, divisor=lambda y, x: 1 - x * x, domain=SIGNED_UNIT),
    Ops.ATAN2: Primitive("ArcTan2", np.arctan2, arity=2,
                         slope=lambda y, a, b: (b / (a * a + b * b), -a / (a * a + b * b))),
    Ops.FMOD: Primitive("", np.fmod, arity=2,
                        slope=lambda y, a, b: (1.0, ((y - a) / b).then(Ops.RINT))),
    Ops.GAMMA: _scipy("Gamma", special.gamma, lambda y, x: y * x.then(Ops.DIGAMMA)),
    Ops.ERFINV: _scipy("Erfinv", special.erfinv, lambda y, x: 1 / _erf_slope(x, y),
                       domain=SIGNED_UNIT),
    Ops.ERFCINV: _scipy("Erfcinv", special.erfcinv, lambda y, x: -1 / _erf_slope(x, y),
                        domain=(0.0, 2.0)),
    Ops.NDTRI_EXP: _scipy("NdtriExp", special.ndtri_exp, domain=(-math.inf, 0.0),
                        slope=lambda y, x: math.sqrt(2 * math.pi) * (x + y * y / 2).then(Ops.EXP)),
    Ops.GAMMAINC: _scipy("GammaInc", special.gammainc, lambda y, k, x: (None, _gamma_density(k, x)),
                         range=UNIT, domain=POSITIVE),
    Ops.GAMMAINCC: _scipy("GammaIncC", special.gammaincc, range=UNIT, domain=POSITIVE,
                          slope=lambda y, k, x: (None, -_gamma_density(k, x))),
    Ops.GAMMAINCINV: _scipy("GammaIncInv", special.gammaincinv,
                            lambda y, k, p: (None, 1 / _gamma_density(k, y)), range=POSITIVE),
    Ops.GAMMAINCCINV: _scipy("GammaIncCInv", special.gammainccinv,
                             lambda y, k, p: (None, -1 / _gamma_density(k, y)), range=POSITIVE),
    Ops.BETAINC: _scipy("BetaInc", special.betainc, range=UNIT, domain=POSITIVE,
                        slope=lambda y, a, b, x: (None, None, _beta_density(a, b, x))),
    Ops.BETAINCINV: _scipy("BetaIncInv", special.betaincinv, range=UNIT, domain=POSITIVE,
                           slope=lambda y, a, b, p: (None, None, 1 / _beta_density(a, b, y))),
    Ops.OWENS_T: _scipy("Owens_t", special.owens_t, _owens_slopes),
    Ops.I0: _scipy("I0", special.i0, lambda y, x: x.then(Ops.I1), range=POSITIVE),
    Ops.I1: _scipy("I1", special.i1,
                   lambda y, x: x.then(Ops.SELECT, x.then(Ops.I0) - y / x, 0.5)),
    Ops.I0E: _scipy("I0e", special.i0e, lambda y, x: x.then(Ops.I1E) - x.then(Ops.SIGN) * y,
                    range=POSITIVE),
    Ops.I1E: _scipy("I1e", special.i1e,
                    lambda y, x: x.then(Ops.SELECT, x.then(Ops.I0E) - y / x - x.then(Ops.SIGN) * y,
                                      0.5)),
    Ops.IVE: _scipy("Ive", special.ive,
                    lambda y, v, x: (None, _neighbours(Ops.IVE, v, x) - x.then(Ops.SIGN) * y)),
    Ops.KVE: _scipy("Kve", special.kve, lambda y, v, x: (None, y - _neighbours(Ops.KVE, v, x))),
    Ops.JV: _scipy("Jv", special.jv, lambda y, v, x: (None, _neighbours(Ops.JV, v, x, -1.0))),
}
# fmt: on


def _fused(first: str, then: Callable[[Any, Any], Any]) -> Primitive:
    """Two operations in one instruction, with the roundings of two."""
    _, numpy, code, *_ = PRIMITIVES[first]
    both = [lambda a, b, c, f=f: then(f(a, b), c) for f in (numpy, code)]
    return Primitive("", both[0], both[1], 0.2, arity=3)


PRIMITIVES |= {
    f"{first}_{name}": _fused(first, then)
    for first in (Ops.MUL, Ops.SCALE)
    for name, then in {
        "plus": operator.add,
        "minus": operator.sub,
        "from": lambda a, c: c - a,
    }.items()
}
