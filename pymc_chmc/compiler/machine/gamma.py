"""The log-gamma function and its derivative: a series about 2, and Stirling's for large x."""

import math

import numpy as np
from scipy import special

from pymc_chmc.compiler.machine.elementary import log, nearest_integer
from pymc_chmc.compiler.machine.lanes import Lanes

_LARGE = 8.5
_HIGHEST_CENTRE = 8
# Of (digamma(2 + t) - digamma(2)) / t, and of lgamma(2 + t) / t, for |t| up to a half.
_DIGAMMA_SERIES = [(-1) ** n * special.zetac(n) for n in range(2, 30)]
_AT_TWO = 1 - np.euler_gamma
_LGAMMA_SERIES = [_AT_TWO, *(c / n for n, c in enumerate(_DIGAMMA_SERIES[:-2], 2))]
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510, 43867 / 798)
_DIGAMMA_TAIL = [b / (2 * n) for n, b in enumerate(_BERNOULLI, 1)]
_LGAMMA_TAIL = [b / (2 * n * (2 * n - 1)) for n, b in enumerate(_BERNOULLI, 1)]


def _steps_to_two(x: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Return t, the product of the factors between Γ(x) and Γ(2 + t), and its derivative.

    The last value says where x is below 2 + t, so that the product divides.
    """
    centre = nearest_integer(x)
    t, below = x - centre, centre < 2.0
    product = below.choose((centre < 1.0).choose(x * (1.0 + x), x), 1.0)
    slope = below.choose((centre < 1.0).choose(x.times_plus(2.0, 1.0), 1.0), 0.0)
    for step in range(2, _HIGHEST_CENTRE):
        needed, factor = centre > step, t + step
        slope = needed.choose(slope.times_plus(factor, product), slope)
        product = needed.choose(product * factor, product)
    return t, product, slope, below


def lgamma(x: Lanes) -> Lanes:
    """Return log |Γ(x)|."""
    t, product, _, below = _steps_to_two(x)
    large, inverse = x >= _LARGE, 1.0 / x
    logarithm = log(large.choose(x, product))
    near = t.times_plus(t.polynomial(_LGAMMA_SERIES), below.choose(-logarithm, logarithm))
    tail = (inverse * inverse).polynomial(_LGAMMA_TAIL)
    rest = inverse.times_plus(tail, (math.log(2 * math.pi) - 1) / 2)
    result = large.choose((x - 0.5).times_plus(logarithm - 1.0, rest), near)
    return result.except_where(x < 0.0, lambda: (x > -math.inf).choose(x.by_library("lgamma"), x))


def _digamma_of_positive(x: Lanes) -> Lanes:
    t, product, slope, below = _steps_to_two(x)
    large = x >= _LARGE
    ratio = large.choose(1.0, slope) / large.choose(x, product)
    near = t.times_plus(t.polynomial(_DIGAMMA_SERIES), _AT_TWO) + below.choose(-ratio, ratio)
    tail = ratio.times_plus((ratio * ratio).polynomial(_DIGAMMA_TAIL), 0.5)
    return large.choose(log(x) - ratio * tail, near)


def _digamma_of_negative(x: Lanes) -> Lanes:
    fraction = x - x.intrinsic("rint")
    # Near a half the tangent has a pole, which would magnify the rounding of its argument.
    steep = abs(fraction) > 0.25
    angle = math.pi * steep.choose(x.like(0.5).intrinsic("copysign", fraction) - fraction, fraction)
    tangent = angle.by_library("tan")
    reflected = _digamma_of_positive(1.0 - x) - steep.choose(math.pi * tangent, math.pi / tangent)
    return fraction.equals(0.0).choose(math.nan, reflected)


def digamma(x: Lanes) -> Lanes:
    """Return the derivative of `lgamma`."""
    return _digamma_of_positive(x).except_where(x < 0.0, lambda: _digamma_of_negative(x))
