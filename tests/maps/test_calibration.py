"""Hierarchies of every kind of latent variable, held to importance sampling from the prior."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import QUIET, assert_mean, assert_quantiles
from scipy import special, stats

import pymc_chmc

SETTINGS = {"chains": 4, "random_seed": 1, **QUIET}
LEVELS = (0.02, 0.1, 0.5, 0.9, 0.98)
GROUPS, WIDTH = 10, 0.9
SEEN = np.array([0.3, 0.7])  # the first groups, measured with a deviation of 0.5

# Each family in PyMC and in NumPy, given a level and a positive spread.
FAMILIES = {
    "Normal": (lambda m, s: {"mu": m, "sigma": s}, lambda rng, m, s: rng.normal(m, s)),
    "Gumbel": (lambda m, s: {"mu": m, "beta": s}, lambda rng, m, s: rng.gumbel(m, s)),
    "VonMises": (
        lambda m, s: {"mu": m, "kappa": 4 * s},
        lambda rng, m, s: rng.vonmises(m, 4 * s),
    ),
    "Gamma": (
        lambda m, s: {"alpha": 3 * s, "beta": pt.exp(m)},
        lambda rng, m, s: rng.gamma(3 * s, np.exp(-m)),
    ),
    "Weibull": (
        lambda m, s: {"alpha": 2 * s, "beta": pt.exp(m)},
        lambda rng, m, s: np.exp(m) * rng.weibull(2 * s),
    ),
    "Beta": (
        lambda m, s: {"alpha": 3 * s, "beta": 3 * s * pt.exp(m)},
        lambda rng, m, s: rng.beta(3 * s, 3 * s * np.exp(m)),
    ),
}


def quantiles(values, log_weights):
    weights = np.exp(log_weights - log_weights.max())
    return lambda p: np.quantile(values, p, weights=weights, method="inverted_cdf")


@pytest.mark.any_pymc
@pytest.mark.parametrize("has_data", [False, True])
@pytest.mark.parametrize("family", FAMILIES)
def test_the_top_of_a_hierarchy_has_both_its_tails(family, has_data):
    parameters, simulate = FAMILIES[family]
    with pm.Model():
        tops = pm.Normal("level", 0, 0.6), pm.LogNormal("spread", 0, WIDTH)
        groups = getattr(pm, family)("groups", **parameters(*tops), shape=GROUPS)
        if has_data:
            pm.Normal("y", groups[: SEEN.size], 0.5, observed=SEEN)
        posterior = pymc_chmc.sample(2500, **SETTINGS).posterior
    rng, count = np.random.default_rng(0), 400_000
    prior = {"level": rng.normal(0, 0.6, count), "spread": rng.lognormal(0, WIDTH, count)}
    with np.errstate(over="ignore"):
        fits = sum(-2 * (simulate(rng, *prior.values()) - y) ** 2 for y in SEEN)
    for name, values in prior.items():
        exact = quantiles(values, fits if has_data else np.zeros(count))
        assert_quantiles(posterior[name], exact, LEVELS)


@pytest.mark.parametrize("kinds", [3, 4, 5])
def test_a_dirichlets_concentration_reaches_small_values(kinds):
    rng, trials = np.random.default_rng(kinds), 3
    counts = rng.multinomial(trials, rng.dirichlet(np.ones(kinds), 9))
    with pm.Model():
        each = pm.Exponential("each", 0.25)
        shares = pm.Dirichlet("shares", each * np.ones(kinds), shape=counts.shape)
        pm.Multinomial("counts", trials, shares, observed=counts)
        draws = pymc_chmc.sample(2500, **SETTINGS).posterior["each"]
    grid = np.geomspace(0.01, 100, 20_000)
    logs = (special.gammaln(grid[:, None] + counts.ravel()) - special.gammaln(grid[:, None])).sum(1)
    logs += len(counts) * (special.gammaln(kinds * grid) - special.gammaln(kinds * grid + trials))
    assert_quantiles(draws, quantiles(grid, logs - 0.25 * grid + np.log(grid)), LEVELS)


@pytest.mark.parametrize(("mean", "kappa"), [(0.0, 0.5), (3.0, 2.0), (-3.1, 50.0)])
def test_an_angle_is_cheap_and_proper_wherever_it_points(mean, kappa, caplog):
    with pm.Model():
        pm.VonMises("angle", mean, kappa)
        idata = pymc_chmc.sample(chains=4, random_seed=1, progressbar=False)
    turned = (idata.posterior["angle"].values - mean + np.pi) % (2 * np.pi) - np.pi
    assert_quantiles(turned, stats.vonmises(kappa).ppf)
    assert_mean(np.cos(turned), special.i1e(kappa) / special.i0e(kappa))
    assert idata.sample_stats["n_steps"].mean("draw").max() < 30
    assert "improper" not in caplog.text
