"""The scaled error function erfcx(x) = exp(x²)·erfc(x), which gives a normal's tails."""

from pymc_chmc.compiler.machine.elementary import exp
from pymc_chmc.compiler.machine.lanes import Lanes

# Chebyshev's interpolant of (x + ½)·erfcx(x) in t = (x - 4) / (x + 4), from the constant term up.
_SERIES = (
    0.6164975593127763, -0.06981055842028114, 0.007689826051309987,
    0.034048527127334194, -0.050519533018159056, 0.04686641749955632,
    -0.03316518290593029, 0.018583757763169003, -0.008098867031467385,
    0.002515985034551128, -0.0003788866217971288, -9.96285762363259e-05,
    7.531071304325973e-05, -1.2198865571511646e-05, -5.610567832982953e-06,
    2.85328914962037e-06, 1.4586712786544866e-07, -4.1053239666486683e-07,
    3.885971620543456e-08, 5.3159087969090743e-08, -1.0362901244090981e-08,
    -6.169365701899222e-09, 1.6161986722541016e-09, 4.6488126318548296e-10,
    -1.382060116867289e-10,
)  # fmt: skip
_OVERFLOW = 28.0  # of exp(x²), and the underflow of its inverse


def _of_positive(x: Lanes) -> Lanes:
    near = (x > 1e30).choose(1e30, x)
    return ((near - 4.0) / (near + 4.0)).polynomial(_SERIES) / (x + 0.5)


def _exp_of_square(x: Lanes, sign: float) -> Lanes:
    """Return exp(±x²), with what the square rounds away put back."""
    x = x.clipped(-_OVERFLOW, _OVERFLOW)
    square = sign * x * x
    return exp(square, (sign * x).intrinsic("fma", x, -square))


def erfcx(x: Lanes) -> Lanes:
    """Return exp(x²)·erfc(x)."""
    tail = _of_positive(abs(x))
    return tail.except_where(x < 0.0, lambda: 2.0 * _exp_of_square(x, 1.0) - tail)


def erfc(x: Lanes) -> Lanes:
    """Return 1 - erf(x)."""
    tail = _exp_of_square(x, -1.0) * _of_positive(abs(x))
    return (x < 0.0).choose(2.0 - tail, tail)
