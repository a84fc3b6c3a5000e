"""Counts of any scale and type, and counts that serve as indices."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import QUIET, assert_mean, assert_quantiles
from scipy import stats

import pymc_chmc
from pymc_chmc.kernels.discrete import searching
from pymc_chmc.report.account import Account

SETTINGS = {"chains": 2, "random_seed": 1, **QUIET}


def prior_draws(kind, draws=2000, **parameters):
    with pm.Model():
        pm.Normal("x")
        kind("k", **parameters, shape=2)
        idata = pymc_chmc.sample(draws, tune=300, **SETTINGS)
    assert not Account.read(idata).in_pymc_loop
    return idata.posterior["k"].values[..., 1]


@pytest.mark.parametrize(
    ("kind", "parameters", "exact"),
    [
        (pm.Poisson, {"mu": 1e10}, stats.norm(1e10, 1e5)),
        (pm.NegativeBinomial, {"mu": 1e6, "alpha": 3}, stats.nbinom(3, 3 / (3 + 1e6))),
        (pm.Geometric, {"p": 1e-7}, stats.geom(1e-7)),
        (pm.DiscreteUniform, {"lower": -(10**9), "upper": 10**8}, stats.uniform(-1e9, 1.1e9)),
    ],
)
def test_a_wide_count_mixes_at_any_scale(kind, parameters, exact):
    assert_quantiles(prior_draws(kind, **parameters), exact.ppf, min_ess=500)


@pytest.mark.parametrize(
    ("kind", "parameters", "mean"),
    [
        (pm.ZeroInflatedPoisson, {"psi": 0.7, "mu": 5000}, 5000),
        # PyMC 5 would make a plain 1e8 single, and its own log density would be off by 25.
        (pm.ZeroInflatedPoisson, {"psi": 0.97, "mu": np.float64(1e8)}, 1e8),
        (pm.ZeroInflatedNegativeBinomial, {"psi": 0.4, "mu": 1e6, "alpha": 50}, 1e6),
        (pm.ZeroInflatedBinomial, {"psi": 0.5, "n": 10**6, "p": 0.3}, 3e5),
    ],
)
def test_a_spike_at_zero_gets_its_share(kind, parameters, mean):
    k = prior_draws(kind, **parameters)
    assert az.ess(1.0 * (k == 0), method="mean") > 500
    assert_mean(k == 0, 1 - parameters["psi"])
    assert_mean((k - mean) * (k > 0), 0)


def test_so_do_two_bulks_far_apart():
    parts = pm.Poisson.dist([300, 2e5])
    assert_mean(prior_draws(pm.Mixture, w=[0.8, 0.2], comp_dists=parts) > 1000, 0.2)


def test_a_histogram_that_is_wrong_on_purpose_is_exact_too(monkeypatch):
    def shifted(*given):
        found = fitted(*given)
        return found._replace(edges=found.edges * 1.15)

    fitted = searching.fitted
    monkeypatch.setattr(searching, "fitted", shifted)
    k = prior_draws(pm.NegativeBinomial, 4000, mu=1e6, alpha=20)
    assert_quantiles(k, stats.nbinom(20, 20 / (20 + 1e6)).ppf)


@pytest.mark.filterwarnings("ignore:.*(missing values|in cast)")
def test_missing_counts_far_from_the_start_are_imputed():
    counts = np.r_[np.random.default_rng(0).poisson(3e6, 10), np.nan, 0, 0, 0]
    with pm.Model():
        pm.ZeroInflatedPoisson("y", pm.Beta("psi", 1, 1), pm.LogNormal("mu", 0, 3), observed=counts)
        k = pymc_chmc.sample(**SETTINGS).posterior["y_unobserved"].values[..., 0]
    assert_mean(k == 0, 4 / 15)
    assert_mean((k - counts[:10].mean()) * (k > 0), 0)


@pytest.mark.parametrize("dtype", ["uint8", "int8", "uint16", "int32", "uint32"])
def test_any_integer_type_gives_the_same_posterior(dtype):
    with pm.Model():
        on = pm.Bernoulli("on", 0.4, dtype=dtype)
        pm.Normal("x", on + pm.Poisson("k", 1.5, dtype=dtype))
        idata = pymc_chmc.sample(tune=300, **SETTINGS)
    assert not Account.read(idata).in_pymc_loop
    assert idata.posterior["on"].dtype == dtype
    assert_mean(idata.posterior["on"], 0.4)
    assert_mean(idata.posterior["k"], 1.5)


@pytest.mark.parametrize(
    "use",
    [
        lambda k: pm.Normal("y", pt.as_tensor(np.arange(5.0))[k], 3, observed=[4.0, 5.0]),
        lambda k: pm.Normal("y", pm.Normal("levels", shape=5)[k], 3, observed=4.0),
        lambda k: pm.Normal("y", pm.Normal("levels", shape=5)[3 - 3 * k], 3, observed=4.0),
        lambda k: pm.Normal("y", pm.Normal("levels", shape=1)[k], 3, observed=4.0),
        lambda k: pm.Deterministic("level", pt.as_tensor(np.arange(5) ** 2)[k]),
    ],
)
def test_a_count_that_leaves_its_table_is_named(use):
    with pm.Model():
        use(pm.Poisson("count", pm.Gamma("rate", 30, 10), initval=0))
        with pytest.raises(IndexError, match=r"out of range.*from count\. Make the indexed"):
            pymc_chmc.sample(tune=100, **SETTINGS)


def test_one_that_all_but_never_leaves_it_is_sampled():
    with pm.Model():
        k = pm.Poisson("k", 1.0, shape=3)
        pm.Normal("x", pm.Normal("levels", np.arange(14.0), 0.1)[k], 1)
        idata = pymc_chmc.sample(**SETTINGS)
    assert_mean(idata.posterior["x"][..., 0], 1.0)
