"""Each vector function against mpmath over its whole range, and against SciPy at its edges."""

import decimal
import itertools
import runpy

import mpmath
import numpy as np
import pytest
from scipy import special

from pymc_chmc.compiler.code.program import Program
from pymc_chmc.compiler.expressions import formulas
from pymc_chmc.compiler.expressions.nodes import apply, gather, make, row_sum
from pymc_chmc.compiler.machine import elementary, error_function, gamma

MOST_ULP = 4
HUGE, TINY = np.finfo(float).max, np.finfo(float).tiny
RNG = np.random.default_rng(0)


def run(name, *operands):
    size, flat = len(operands[0]), np.concatenate(operands)
    source = make("input", flat.size)
    nodes = [gather(source, np.arange(size) + k * size) for k in range(len(operands))]
    output = getattr(formulas, name)(*nodes) if hasattr(formulas, name) else apply(name, *nodes)
    program = Program(source, flat.size, output)
    return program.run(program.table, flat)


def between(low, high):
    return RNG.uniform(low, high, 1000)


def magnitudes(low=1e-320, high=1e308):
    return np.exp(between(np.log(low), np.log(high)))


def both_signs(x):
    return x * RNG.choice([-1.0, 1.0], x.size)


def _erfcx(x):
    if x > 1e9:
        return 1 / (x * mpmath.sqrt(mpmath.pi))
    with mpmath.extraprec(80):
        return mpmath.erfc(x) * mpmath.exp(x * x)


EXPONENTS = [between(-745, 709.7), between(-40, 40), between(-2, 2), both_signs(magnitudes(high=1))]
NEAR_ONE = 1 + both_signs(magnitudes(1e-16, 0.5))
GAMMAS = [magnitudes(1e-305, 1e305), between(0, 3), between(3, 30), between(-30, 0)]
# The reference, SciPy's function, and the arguments.
FUNCTIONS = {
    "exp": (mpmath.exp, np.exp, EXPONENTS),
    "expm1": (mpmath.expm1, np.expm1, EXPONENTS),
    "tanh": (mpmath.tanh, np.tanh, EXPONENTS),
    "sigmoid": (lambda x: 1 / (1 + mpmath.exp(-x)), special.expit, EXPONENTS),
    "softplus": (lambda x: mpmath.log1p(mpmath.exp(x)), lambda x: np.logaddexp(0, x), EXPONENTS),
    "log": (mpmath.log, np.log, [magnitudes(), between(0, 4), NEAR_ONE]),
    "log1p": (mpmath.log1p, np.log1p, [magnitudes(), -magnitudes(high=1), between(-1, 3)]),
    "erfc": (mpmath.erfc, special.erfc, [between(-6, 27), between(-1, 2), EXPONENTS[-1]]),
    "erfcx": (_erfcx, special.erfcx, [between(-26, 30), between(-1, 2), magnitudes(high=1e300)]),
    "lgamma": (lambda x: mpmath.loggamma(x).real, special.gammaln, GAMMAS),
    "digamma": (mpmath.digamma, special.digamma, GAMMAS),
}
EDGES = [0.0, 5e-324, 1e-310, TINY, 1.0, 2.0, 3.0, 709.78, 709.79, 746.0, 1e300, HUGE, np.inf]
EDGES = np.array([*EDGES, *np.negative(EDGES), np.nan])


def errors_in_ulp(found, reference, *operands, floor=0.0):
    with mpmath.workprec(120):
        exact = [reference(*map(mpmath.mpf, point)) for point in zip(*operands, strict=True)]
        units = np.spacing(np.maximum(np.abs(np.array(exact, float)), floor))
        return np.array(
            [abs(x - y) / u for x, y, u in zip(found, exact, units, strict=True)], float
        )


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_is_within_four_ulp(name):
    reference, _, ranges = FUNCTIONS[name]
    x = np.concatenate(ranges)
    # Near a zero the error is absolute. A negative argument's is that of the terms that cancel.
    floor = np.where(x < 0, 4.0, 1.0) if name in ("lgamma", "digamma") else 0.0
    assert errors_in_ulp(run(name, x), reference, x, floor=floor).max() < MOST_ULP


def test_a_power_is_within_four_ulp():
    x = np.concatenate([magnitudes(), between(0, 10), NEAR_ONE[NEAR_ONE != 1]])
    y = RNG.uniform(-700, 700, x.size) / np.log(x)
    assert errors_in_ulp(run("pow", x, y), mpmath.power, x, y).max() < MOST_ULP


def assert_alike(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-14, atol=2e-323)
    zeros = expected == 0
    np.testing.assert_array_equal(np.signbit(found[zeros]), np.signbit(expected[zeros]))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_zeros_subnormals_infinities_nan_and_overflow_are_scipys(name):
    with np.errstate(all="ignore"):
        expected = FUNCTIONS[name][1](EDGES)
    if name == "lgamma":  # SciPy overflows on the way to these finite values
        subnormal = (np.abs(EDGES) < TINY) & (EDGES != 0)
        expected[subnormal] = -np.log(np.abs(EDGES[subnormal]))
    if name == "sigmoid":  # and here to a subnormal one
        expected[EDGES == -709.79] = np.exp(-709.79)
    assert_alike(run(name, EDGES), expected)


def test_the_edges_of_a_power_are_numpys():
    x, y = np.array(list(itertools.product([*EDGES, 0.5, -0.5], repeat=2))).T
    with np.errstate(all="ignore"):
        assert_alike(run("pow", x, y), np.power(x, y))


@pytest.mark.parametrize("size", [1, 2, 7, 8, 9, 127, 128, 129, 1000])
def test_a_value_does_not_depend_on_its_place_or_on_its_neighbours(size):
    x = np.random.default_rng(size).uniform(0.1, 12, 1000)
    expected = run("lgamma", x)[:size]
    x[1::3], expected[1::3] = -1.0, np.inf
    np.testing.assert_allclose(run("lgamma", x[:size]), expected, rtol=1e-15, atol=1e-15)


def sum_of_softplus(x):
    source = make("input", x.size)
    program = Program(source, x.size, row_sum(formulas.softplus(source), x.size))
    return program.run(program.table, x)[0]


@pytest.mark.parametrize("size", [3, 128, 301])
@pytest.mark.parametrize("centre", [-700.0, -40.0, -3.0, 0.0, 1e3])
def test_a_sum_of_softplus_keeps_its_digits(centre, size):
    x = np.random.default_rng(size).normal(centre, 2, size)
    exact = mpmath.fsum(mpmath.log1p(mpmath.exp(value)) for value in x)
    assert sum_of_softplus(x) == pytest.approx(float(exact), rel=2e-15, abs=0)


@pytest.mark.parametrize("edge", [np.inf, -np.inf, np.nan])
def test_a_sum_of_softplus_passes_an_edge_on(edge):
    x = np.r_[np.zeros(130), edge]
    with np.errstate(invalid="ignore"):
        np.testing.assert_allclose(sum_of_softplus(x), np.logaddexp(0, x).sum(), rtol=1e-14)


@pytest.mark.parametrize("module", [elementary, error_function, gamma])
def test_no_setting_of_the_process_changes_a_constant(module):
    def constants(names):
        return {n: v for n, v in names.items() if isinstance(v, float | list | tuple)}

    odd = decimal.Context(prec=2, rounding=decimal.ROUND_UP, traps=[decimal.Inexact])
    with decimal.localcontext(odd), np.errstate(all="raise"), np.printoptions(precision=1):
        assert constants(runpy.run_path(module.__file__)) == constants(vars(module))
