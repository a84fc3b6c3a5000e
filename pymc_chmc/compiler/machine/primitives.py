"""The one table of elementwise functions. A new one is a row of it."""

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pymc_chmc.compiler.machine import elementary, error_function, gamma
from pymc_chmc.compiler.machine.lanes import Lanes

ANY, POSITIVE = (-math.inf, math.inf), (0.0, math.inf)
UNIT, SIGNED_UNIT = (0.0, 1.0), (-1.0, 1.0)


class Primitive(NamedTuple):
    """The derivative is `slope / divisor`: expressions in the result `y` and the arguments.

    With several arguments, `slope` gives one for each. One that is None is found by differences.
    A row with neither has a rule in `expressions/derivatives.py`.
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
    return 2 / math.sqrt(math.pi) * (-x.then("square")).then("exp")


def _scipy(pytensor: str, numpy: Any, slope: Callable[..., Any], **more: Any) -> Primitive:
    return Primitive(pytensor, numpy, None, 100.0, slope, arity=numpy.nin, in_scipy=True, **more)


def _gamma_density(k: Any, x: Any) -> Any:
    """It is 0 at either end, where only a bound that is data can hold a row."""
    density = ((k - 1) * x.then("log") - x - k.then("lgamma")).then("exp")
    return ((-x).then("less", 0) * x.then("less", math.inf)).then("select", density, 0)


def _beta_density(a: Any, b: Any, x: Any) -> Any:
    constant = (a + b).then("lgamma") - a.then("lgamma") - b.then("lgamma")
    density = ((a - 1) * x.then("log") + (b - 1) * (-x).then("log1p") + constant).then("exp")
    return ((-x).then("less", 0) * x.then("less", 1)).then("select", density, 0)


def _owens_slopes(_: Any, h: Any, a: Any) -> tuple[Any, Any]:
    by_h = (-h * h / 2).then("exp") * (a * h / math.sqrt(2)).then("erf") / -math.sqrt(8 * math.pi)
    return by_h, (-h * h * (1 + a * a) / 2).then("exp") / (2 * math.pi * (1 + a * a))


def _neighbours(op: str, order: Any, x: Any, sign: float = 1.0) -> Any:
    """Return (f(order - 1, x) ± f(order + 1, x)) / 2, as in the slope of a Bessel function."""
    return ((order - 1).then(op, x) + sign * (order + 1).then(op, x)) / 2


# fmt: off
PRIMITIVES = {
    "copy": _cheap("", np.positive, lambda x: x),
    "neg": _cheap("Neg", np.negative, operator.neg),
    "abs": _cheap("Abs", np.abs, abs, slope=lambda y, x: x.then("sign")),
    "square": _cheap("Sqr", np.square, lambda x: x * x),
    "sqrt": _cheap("Sqrt", np.sqrt, lambda x: x.intrinsic("sqrt"), 0.6,
                   slope=lambda y, x: 0.5, divisor=lambda y, x: y, range=POSITIVE, domain=POSITIVE),
    "floor": _cheap("Floor", np.floor, lambda x: x.intrinsic("floor"), slope=flat),
    "rint": _cheap("RoundHalfToEven", np.rint, lambda x: x.intrinsic("rint"), slope=flat),
    "single": Primitive("", lambda x: x.astype("f4").astype("f8"), Lanes.in_single_precision, 0.2,
                        lambda y, x: 1.0),
    "sign": _cheap("Sign", np.sign, lambda x: (x > 0.0).choose(1.0, (x < 0.0).choose(-1.0, x)),
                   slope=flat, range=SIGNED_UNIT),
    "add": _cheap("Add", np.add, operator.add),
    "sub": _cheap("Sub", np.subtract, operator.sub),
    "mul": _cheap("Mul AND", np.multiply, operator.mul),
    "div": _cheap("TrueDiv", np.divide, operator.truediv, 0.4),
    "share": _cheap("Share", np.divide, operator.truediv, 0.4, range=UNIT),  # a part of its whole
    "scale": _zero_wins(np.multiply, operator.mul, 0.15),
    "shrink": _zero_wins(np.divide, operator.truediv, 0.4),
    "maximum": _cheap("Maximum ScalarMaximum OR", np.maximum,
                      lambda a, b: ((a >= b) | a.differs(a)).choose(a, b)),
    "minimum": _cheap("Minimum ScalarMinimum", np.minimum,
                      lambda a, b: ((a <= b) | a.differs(a)).choose(a, b)),
    "less": _condition("LT", np.less, operator.lt),
    "less_equal": _condition("LE", np.less_equal, operator.le),
    "equal": _condition("EQ", np.equal, Lanes.equals),
    "not_equal": _condition("NEQ XOR", np.not_equal, Lanes.differs),
    "select": Primitive("", np.where, lambda t, a, b: t.differs(0.0).choose(a, b), 0.2, arity=3),
    "exp": Primitive("Exp", np.exp, elementary.exp, 1.2, lambda y, x: y, range=POSITIVE),
    "expm1": Primitive("Expm1", np.expm1, elementary.expm1, 1.2, lambda y, x: x.then("exp")),
    "tanh": Primitive("Tanh", np.tanh, elementary.tanh, 1.6, lambda y, x: 1 - y * y,
                      range=SIGNED_UNIT),
    "log": Primitive("Log", np.log, elementary.log, 1.5, divisor=lambda y, x: x, domain=POSITIVE),
    "log1p": Primitive("Log1p", np.log1p, elementary.log1p, 2.0, divisor=lambda y, x: 1 + x,
                       range=POSITIVE, domain=POSITIVE),
    "pow": Primitive("", np.power, elementary.power, 6.0, range=POSITIVE, domain=POSITIVE, arity=2),
    "lgamma": Primitive("GammaLn", special.gammaln, gamma.lgamma, 5.0,
                        lambda y, x: x.then("digamma")),
    "digamma": Primitive("Psi", special.digamma, gamma.digamma, 5.0, lambda y, x: None),
    "erf": Primitive("Erf", special.erf, slope=_erf_slope, range=SIGNED_UNIT),
    "erfc": Primitive("Erfc", special.erfc, error_function.erfc, 4.0,
                      lambda y, x: -_erf_slope(y, x), range=(0.0, 2.0)),
    "erfcx": Primitive("Erfcx", special.erfcx, error_function.erfcx, 3.0,
                       lambda y, x: y.then("scale", 2 * x) - 2 / math.sqrt(math.pi),
                       range=POSITIVE),
    # The logistic family shares one exponential: `decay`, or its `log1p`, is the last argument.
    "decay": Primitive("", lambda x: np.exp(-abs(x)), lambda x: elementary.exp(-abs(x)), 1.2,
                       range=UNIT),
    "softplus": _cheap("", lambda x, _: np.logaddexp(0, x), lambda x, excess: ramp(x) + excess,
                       range=POSITIVE),
    "sigmoid": _cheap("", lambda x, _: special.expit(x),
                      lambda x, decay: (x < 0.0).choose(decay, 1.0) / (1.0 + decay), 0.4,
                      range=UNIT),
    "bell": Primitive("", lambda d: d / (1 + d) ** 2, lambda d: d / ((1.0 + d) * (1.0 + d)), 0.4),
    "sin": Primitive("Sin", np.sin, slope=lambda y, x: x.then("cos"), range=SIGNED_UNIT),
    "cos": Primitive("Cos", np.cos, slope=lambda y, x: -x.then("sin"), range=SIGNED_UNIT),
    "tan": Primitive("Tan", np.tan, slope=lambda y, x: 1 + y * y),
    "asin": Primitive("ArcSin", np.arcsin, divisor=lambda y, x: (1 - x * x).then("sqrt"),
                      domain=SIGNED_UNIT),
    "acos": Primitive("ArcCos", np.arccos, slope=lambda y, x: -1.0,
                      divisor=lambda y, x: (1 - x * x).then("sqrt"), domain=SIGNED_UNIT),
    "atan": Primitive("ArcTan", np.arctan, divisor=lambda y, x: 1 + x * x),
    "sinh": Primitive("Sinh", np.sinh, slope=lambda y, x: x.then("cosh")),
    "cosh": Primitive("Cosh", np.cosh, slope=lambda y, x: x.then("sinh"), range=POSITIVE),
    "asinh": Primitive("ArcSinh", np.arcsinh, divisor=lambda y, x: (x * x + 1).then("sqrt")),
    "acosh": Primitive("ArcCosh", np.arccosh, divisor=lambda y, x: (x * x - 1).then("sqrt"),
                       domain=(1.0, math.inf)),
    "atanh": Primitive("ArcTanh", np.arctanh, divisor=lambda y, x: 1 - x * x, domain=SIGNED_UNIT),
    "atan2": Primitive("ArcTan2", np.arctan2, arity=2,
                       slope=lambda y, a, b: (b / (a * a + b * b), -a / (a * a + b * b))),
    "fmod": Primitive("", np.fmod, arity=2,
                      slope=lambda y, a, b: (1.0, ((y - a) / b).then("rint"))),
    "gamma": _scipy("Gamma", special.gamma, lambda y, x: y * x.then("digamma")),
    "erfinv": _scipy("Erfinv", special.erfinv, lambda y, x: 1 / _erf_slope(x, y),
                     domain=SIGNED_UNIT),
    "erfcinv": _scipy("Erfcinv", special.erfcinv, lambda y, x: -1 / _erf_slope(x, y),
                      domain=(0.0, 2.0)),
    "ndtri_exp": _scipy("NdtriExp", special.ndtri_exp, domain=(-math.inf, 0.0),
                        slope=lambda y, x: math.sqrt(2 * math.pi) * (x + y * y / 2).then("exp")),
    "gammainc": _scipy("GammaInc", special.gammainc, lambda y, k, x: (None, _gamma_density(k, x)),
                       range=UNIT, domain=POSITIVE),
    "gammaincc": _scipy("GammaIncC", special.gammaincc, range=UNIT, domain=POSITIVE,
                        slope=lambda y, k, x: (None, -_gamma_density(k, x))),
    "gammaincinv": _scipy("GammaIncInv", special.gammaincinv,
                          lambda y, k, p: (None, 1 / _gamma_density(k, y)), range=POSITIVE),
    "gammainccinv": _scipy("GammaIncCInv", special.gammainccinv,
                           lambda y, k, p: (None, -1 / _gamma_density(k, y)), range=POSITIVE),
    "betainc": _scipy("BetaInc", special.betainc, range=UNIT, domain=POSITIVE,
                      slope=lambda y, a, b, x: (None, None, _beta_density(a, b, x))),
    "betaincinv": _scipy("BetaIncInv", special.betaincinv, range=UNIT, domain=POSITIVE,
                         slope=lambda y, a, b, p: (None, None, 1 / _beta_density(a, b, y))),
    "owens_t": _scipy("Owens_t", special.owens_t, _owens_slopes),
    "i0": _scipy("I0", special.i0, lambda y, x: x.then("i1"), range=POSITIVE),
    "i1": _scipy("I1", special.i1,
                 lambda y, x: x.then("select", x.then("i0") - y / x, 0.5)),
    "i0e": _scipy("I0e", special.i0e, lambda y, x: x.then("i1e") - x.then("sign") * y,
                  range=POSITIVE),
    "i1e": _scipy("I1e", special.i1e,
                  lambda y, x: x.then("select", x.then("i0e") - y / x - x.then("sign") * y, 0.5)),
    "ive": _scipy("Ive", special.ive,
                  lambda y, v, x: (None, _neighbours("ive", v, x) - x.then("sign") * y)),
    "kve": _scipy("Kve", special.kve, lambda y, v, x: (None, y - _neighbours("kve", v, x))),
    "jv": _scipy("Jv", special.jv, lambda y, v, x: (None, _neighbours("jv", v, x, -1.0))),
}
# fmt: on


def _fused(first: str, then: Callable[[Any, Any], Any]) -> Primitive:
    """Two operations in one instruction, with the roundings of two."""
    _, numpy, code, *_ = PRIMITIVES[first]
    both = [lambda a, b, c, f=f: then(f(a, b), c) for f in (numpy, code)]
    return Primitive("", both[0], both[1], 0.2, arity=3)


PRIMITIVES |= {
    f"{first}_{name}": _fused(first, then)
    for first in ("mul", "scale")
    for name, then in {
        "plus": operator.add,
        "minus": operator.sub,
        "from": lambda a, c: c - a,
    }.items()
}
