"""A row or a branch that does not count adds 0 to the gradient, where PyTensor's may be NaN."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import QUIET, assert_quantiles
from scipy import integrate, stats

import pymc_chmc
from pymc_chmc.target.density import Density

RNG = np.random.default_rng(0)
ROWS = 200
SEEN = RNG.random(ROWS) < 0.7
SPEND = RNG.gamma(2, 1, ROWS) * SEEN
CHANNELS = RNG.gamma(2, 1, (ROWS, 12)) * SEEN[:, None]
GAPS = np.where(SEEN[:, None], CHANNELS, np.nan)
Y = RNG.uniform(0.5, 2, ROWS)
UPPER = np.where(SEEN, 2.0, np.inf)
LOWER = np.where(RNG.random(ROWS) < 0.5, 0.5, -np.inf)


def spread(a, b, shape):
    return a + b * np.linspace(0.1, 1, np.prod(shape)).reshape(shape)


MEANS = {
    "power of a ratio": lambda a, b: (SPEND / a) ** b,
    "power of a product": lambda a, b: (pm.Data("spend", SPEND) * a * b) ** 0.3,
    "power of one number": lambda a, b: (pm.Data("none", 0.0) * a) ** b + a,
    "hill": lambda a, b: 1 / (1 + (a / SPEND) ** b),
    "hill by a negative power": lambda a, b: pt.tanh((a / SPEND) ** -b),
    "hill by logarithms": lambda a, b: pt.sigmoid(b * pt.log(SPEND / a)),
    "root of a matrix product": lambda a, b: pt.sqrt(CHANNELS @ spread(a, b, 12)),
    "root of a running sum": lambda a, b: pt.cumsum(a * np.sort(SPEND)) ** b,
    "root of sums by group": lambda a, b: pt.sqrt(pt.zeros(ROWS)[[1, 1, 4]].inc(spread(a, b, 3))),
    "distance": lambda a, b: pt.sqrt((a * SPEND) ** 2 + (b * CHANNELS[:, 0]) ** 2),
    "angle": lambda a, b: pt.arccos(pt.exp(-a * SPEND)) + pt.arccosh(1 + b * SPEND),
    "hinge": lambda a, b: pt.maximum(SPEND - a, 0) ** b,
    "other arm": lambda a, b: pt.where(a < SPEND, b * pt.log(SPEND - a) * (SPEND - a) ** 2, a),
    "missing data": lambda a, b: pt.where(SEEN, pt.exp(-a * GAPS[:, 0]), b),
    "missing rows": lambda a, b: pt.where(SEEN, pt.tanh(GAPS @ spread(a, b, 12) / 30), b),
    "missing rows, wide": lambda a, b: pt.where(
        SEEN, pt.tanh(GAPS @ spread(a, b, (12, 10)) / 30).mean(axis=1), b
    ),
}
BOUNDED = {
    "Normal": lambda a, b: pm.Normal.dist(a, b),
    "Logistic": lambda a, b: pm.Logistic.dist(a, b),
    "Laplace": lambda a, b: pm.Laplace.dist(a, b),
    "LogNormal": lambda a, b: pm.LogNormal.dist(a, b),
    "Weibull": lambda a, b: pm.Weibull.dist(a, b),
    "Exponential": lambda a, b: pm.Exponential.dist(a * b),
    "Cauchy": lambda a, b: pm.Cauchy.dist(a, b),
}


def assert_gradient_is_the_slope(observe):
    with pm.Model() as model:
        observe(pm.LogNormal("a"), pm.Beta("b", 2, 2))
    density = Density(model, model.value_vars, model.initial_point(), {})

    def output(position):
        density(np.array(position), found := np.empty(3))
        return found

    for point in ([0.1, 0.3], [-0.4, -1.0]):
        slopes = [(output(point + h) - output(point - h))[-1] / 2e-6 for h in 1e-6 * np.eye(2)]
        assert np.isfinite(slopes).all()
        np.testing.assert_allclose(output(point)[:-1], slopes, rtol=1e-5, atol=1e-5)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", MEANS)
def test_a_mean(name):
    assert_gradient_is_the_slope(lambda a, b: pm.Normal("y", MEANS[name](a, b), observed=Y))


@pytest.mark.parametrize("kind", [pm.Truncated, pm.Censored])
@pytest.mark.parametrize("name", BOUNDED)
def test_a_bound_that_is_infinite_in_some_rows(name, kind):
    seen = np.where(np.arange(ROWS) % 5, Y, np.minimum(UPPER, 2.0))
    assert_gradient_is_the_slope(
        lambda a, b: kind("y", BOUNDED[name](a, b), lower=LOWER, upper=UPPER, observed=seen)
    )


def test_the_posterior_of_a_power_of_zero_data():
    with pm.Model():
        pm.Normal("y", (SPEND * pm.HalfNormal("a")) ** 0.4, 3, observed=Y)
        idata = pymc_chmc.sample(chains=2, tune=300, random_seed=1, **QUIET)
    grid = np.linspace(0, 6, 3000)
    logp = stats.norm.logpdf(Y, np.outer(grid, SPEND) ** 0.4, 3).sum(axis=1) - grid**2 / 2
    mass = integrate.cumulative_trapezoid(np.exp(logp - logp.max()), grid, initial=0)
    assert_quantiles(
        idata.posterior["a"], lambda p: np.interp(p, mass / mass[-1], grid), (0.05, 0.5, 0.95)
    )
    assert not idata.sample_stats["diverging"].any()
