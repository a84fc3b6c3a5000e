"""Exponentials, logarithms and powers without branches, to within 4 ulp."""

import math
import sys
from fractions import Fraction

from pymc_chmc.compiler.machine.lanes import Lanes

_MANTISSA_BITS, _BIAS = 52, 1023
_ROUNDER = 1.5 * 2.0**_MANTISSA_BITS  # adding it leaves the nearest integer in the low bits
_LN2 = sum(Fraction(1, n * 2**n) for n in range(1, 121))  # -log(1 - ½), to 126 bits
_LN2_HIGH = round(_LN2 * 2**32) / 2**32  # so short that its multiples are exact
_LN2_LOW = float(_LN2 - Fraction(_LN2_HIGH))
_EXP_SERIES = [1 / math.factorial(n) for n in range(2, 14)]  # of (exp(r) - 1 - r) / r²
_LOG_SERIES = [2 / (2 * n + 1) for n in range(1, 13)]  # of (2 atanh(s) - 2s) / s³, in s²
_UNDERFLOW, _OVERFLOW = -746.0, 710.0
_NEGLIGIBLE = 2.0**-60  # beside 1


def nearest_integer(x: Lanes) -> Lanes:
    """Round numbers below 2⁵¹."""
    return (x + _ROUNDER) - _ROUNDER


def _power_of_two(k: Lanes) -> Lanes:
    return ((k + (_ROUNDER + _BIAS)).reinterpreted() << _MANTISSA_BITS).reinterpreted()


def _reduce_exp(x: Lanes, low: Lanes | None = None) -> tuple[Lanes, Lanes]:
    """Return k and p such that exp(x + low) = 2ᵏ (1 + p)."""
    k = x.times_plus(1 / math.log(2), _ROUNDER) - _ROUNDER
    r = k.times_plus(-_LN2_LOW, k.times_plus(-_LN2_HIGH, x))
    r = r if low is None else r + low
    return k, (r * r).times_plus(r.polynomial(_EXP_SERIES), r)


def exp(x: Lanes, low: Lanes | None = None) -> Lanes:
    """Return exp(x + low). Two scalings reach both the subnormals and infinity."""
    k, p = _reduce_exp(x.clipped(_UNDERFLOW, _OVERFLOW), low)
    half = k.times_plus(0.5, _ROUNDER) - _ROUNDER
    # A product that underflows takes Intel's CPUs nine times as long, and exp(-inf) is common.
    last = (x < _UNDERFLOW).choose(0.0, _power_of_two(k - half))
    return (1.0 + p) * _power_of_two(half) * last


def expm1(x: Lanes) -> Lanes:
    """Return exp(x) - 1."""
    k, p = _reduce_exp(x.clipped(math.log(_NEGLIGIBLE), _OVERFLOW))
    half = _power_of_two(k - 1.0)
    return (abs(x) < _NEGLIGIBLE).choose(x, 2.0 * half.times_plus(p, half - 0.5))


def tanh(x: Lanes) -> Lanes:
    """Return the hyperbolic tangent."""
    fall = expm1(-2.0 * abs(x))
    return (fall / (fall + 2.0)).intrinsic("copysign", x)


def _reduce_log(x: Lanes) -> tuple[Lanes, Lanes]:
    """Return k and f such that a normal x = 2ᵏ (1 + f), with 1 + f between √½ and √2."""
    bits, one = x.reinterpreted(), _BIAS << _MANTISSA_BITS
    carry = one - x.like(math.sqrt(0.5)).reinterpreted()
    exponent = (bits + carry) >> _MANTISSA_BITS
    k = (exponent + x.like(_ROUNDER).reinterpreted()).reinterpreted() - (_ROUNDER + _BIAS)
    return k, (bits + one - (exponent << _MANTISSA_BITS)).reinterpreted() - 1.0


def _log_of_parts(k: Lanes, f: Lanes) -> Lanes:
    """Use log(1 + f) = 2 atanh(s) = f - s (f - rest), which rounds only a correction to f."""
    s = f / (2.0 + f)
    square = s * s
    shortfall = square.times_plus(square.polynomial(_LOG_SERIES[:10]), -f)
    return k.times_plus(_LN2_HIGH, f + s.times_plus(shortfall, k * _LN2_LOW))


def _is_normal(x: Lanes) -> Lanes:
    return (x >= sys.float_info.min) & (x < math.inf)


def _log_of_abnormal(x: Lanes) -> Lanes:
    k, f = _reduce_log(x * 2.0**_MANTISSA_BITS)
    positive = (x < math.inf).choose(_log_of_parts(k - _MANTISSA_BITS, f), x)
    return (x > 0.0).choose(positive, x.equals(0.0).choose(-math.inf, math.nan))


def log(x: Lanes) -> Lanes:
    """Return the natural logarithm."""
    return _log_of_parts(*_reduce_log(x)).except_where(~_is_normal(x), lambda: _log_of_abnormal(x))


def log1p(x: Lanes) -> Lanes:
    """Return log(1 + x), by putting back what the sum rounds away."""
    rounded = 1.0 + x
    k, f = _reduce_log(rounded)
    lost = (x < 2.0**_MANTISSA_BITS).choose((x - (rounded - 1.0)) * _power_of_two(-k), 0.0)
    result = (abs(x) < _NEGLIGIBLE).choose(x, _log_of_parts(k, f + lost))
    return result.except_where(~_is_normal(rounded), lambda: _log_of_abnormal(rounded))


def _exact_product(a: Lanes, b: Lanes | float) -> tuple[Lanes, Lanes]:
    product = a * b
    return product, a.intrinsic("fma", b, -product)


def _exact_sum(larger: Lanes, smaller: Lanes) -> tuple[Lanes, Lanes]:
    total = larger + smaller
    return total, smaller - (total - larger)


def _long_log(x: Lanes) -> tuple[Lanes, Lanes]:
    """Return log(x) as two doubles, since a power multiplies its error by up to 700."""
    k, f = _reduce_log(x)
    divisor, divisor_low = _exact_sum(f.like(2.0), f)
    s = f / divisor
    s_low = ((-s).intrinsic("fma", divisor, f) - s * divisor_low) / divisor
    square, square_low = _exact_product(s, s)
    cube, cube_low = _exact_product(square, s)
    third, third_low = _exact_product(cube, 2 / 3)
    rest = cube * square.times_plus(
        square.polynomial(_LOG_SERIES[1:]), float(Fraction(2, 3) - Fraction(2 / 3))
    )
    rest += third_low + (2 / 3) * square_low.times_plus(s, cube_low)
    rest += 2.0 * s_low * square.times_plus(1.0 + square, 1.0)
    series, series_low = _exact_sum(2.0 * s, third)
    high, low = _exact_sum(k * _LN2_HIGH, series)
    return _exact_sum(high, low + series_low + k.times_plus(_LN2_LOW, rest))


def power(x: Lanes, y: Lanes) -> Lanes:
    """Return xʸ. The C library takes the zeros, signs, overflows and NaN."""
    high, low = _long_log(x)
    exponent, exponent_low = _exact_product(y, high)
    result = exp(exponent, y.times_plus(low, exponent_low))
    usual = _is_normal(x) & (abs(exponent) < _OVERFLOW - 1)
    return result.except_where(~usual, lambda: x.by_library("pow", y))
