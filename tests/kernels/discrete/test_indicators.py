"""Indicators that carry their coefficients along, held to enumeration of a conjugate regression."""

import functools
import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from helpers import MAX_Z, QUIET, assert_mean, run_step, same_draws_every_way
from scipy import special, stats

import pymc_chmc
from pymc_chmc import ChaoticHMC
from pymc_chmc.bridge import compat
from pymc_chmc.kernels.discrete import transport

SETTINGS = {"chains": 2, "random_seed": 1, **QUIET}
RNG = np.random.default_rng(0)
X = RNG.normal(size=(80, 10)) + 0.5 * RNG.normal(size=(80, 1))
Y = RNG.normal(X[:, :4] @ [1.0, -0.5, 0.3, 0.25])
TWINS = np.c_[X[:, :9], X[:, 0] + 0.1 * X[:, 9]]
CENTRE, SPREAD, SHARE = 0.5, 2.0, 0.3
FORMS = {
    "product": lambda x, z, b: x @ (z * b),
    "switch": lambda x, z, b: x @ pt.switch(z, b, 0),
    "masked design": lambda x, z, b: pt.dot(x * z, b),
    "row sums": lambda x, z, b: (x * z * b).sum(axis=1),
}


def regression(form="product", x=X):
    with pm.Model() as model:
        z, b = pm.Bernoulli("z", SHARE, shape=10), pm.Normal("b", CENTRE, SPREAD, shape=10)
        pm.Normal("y", FORMS[form](x, z, b), observed=Y)
    return model


def enumerated(x):
    """Return every subset, its chance, and the coefficients' first two moments given it."""
    subsets = np.array([*itertools.product([0, 1], repeat=10)])
    designs = x * subsets[:, None]
    covariances = np.linalg.inv(designs.mT @ designs + np.eye(10) / SPREAD**2)
    pulls = Y @ designs + CENTRE / SPREAD**2
    means = np.einsum("sij,sj->si", covariances, pulls)
    logs = (np.linalg.slogdet(covariances)[1] + (means * pulls).sum(axis=1)) / 2
    chances = special.softmax(logs + special.logit(SHARE) * subsets.sum(axis=1))
    return subsets, chances, means, means**2 + np.diagonal(covariances, axis1=1, axis2=2)


def assert_exact(idata, x=X):
    subsets, chances, means, squares = enumerated(x)
    z, b = idata.posterior["z"].values, idata.posterior["b"].values
    for k in range(10):
        assert_mean(b[..., k] * z[..., k], chances @ (means * subsets)[:, k])
        assert_mean((b[..., k] * z[..., k]) ** 2, chances @ (squares * subsets)[:, k])
        # A coefficient that is off has its prior. If it is seldom off, the prior's tails come in a
        # few long visits, whose Monte Carlo error one run cannot show.
        if chances @ subsets[:, k] < 0.9:
            is_off, rank = z[..., k] == 0, stats.norm.cdf(b[..., k], CENTRE, SPREAD) - 0.5
            assert_mean(is_off * rank, 0)
            assert_mean(is_off * (np.abs(rank) - 0.25), 0)
    for index in np.argsort(-chances)[:4]:
        assert_mean((z == subsets[index]).all(axis=2), chances[index])
    assert_mean(z.sum(axis=2), chances @ subsets.sum(axis=1))


@pytest.mark.parametrize("form", FORMS)
def test_the_posterior_is_that_of_enumeration_for_few_gradients(form):
    idata = pymc_chmc.sample(6000, model=regression(form), **SETTINGS | {"chains": 5})
    assert_exact(idata)
    z, b = idata.posterior["z"].values, idata.posterior["b"].values
    lp = stats.norm.logpdf(Y, (z * b) @ X.T).sum(axis=2)
    lp += (stats.norm.logpdf(b, CENTRE, SPREAD) + stats.bernoulli.logpmf(z, SHARE)).sum(axis=2)
    np.testing.assert_allclose(idata.sample_stats["lp"], lp, atol=1e-6)
    work = idata.sample_stats["n_steps"].sum("draw") / idata.sample_stats["n_trajectories"].sum(
        "draw"
    )
    assert work.max() < 7  # no chain needs fewer than 10 without the transport


def test_the_chain_still_passes_between_two_collinear_predictors():
    idata = pymc_chmc.sample(6000, model=regression(x=TWINS), **SETTINGS | {"chains": 4})
    assert_exact(idata, TWINS)
    passes = np.abs(np.diff(idata.posterior["z"].values[..., 0])).sum(axis=1)
    # The slowest chains expect 30, and next to none if the transport's reach has no limit.
    assert passes.min() > 30 - MAX_Z * 30**0.5


def test_a_transport_that_is_wrong_on_purpose_is_exact_too(monkeypatch):
    def wrong(*arguments):
        found = fitted(*arguments)
        return found._replace(shifts=found.shifts + 0.1, scales=found.scales * [[0.7], [2.0]])

    fitted = transport.fitted
    monkeypatch.setattr(transport, "fitted", wrong)
    assert_exact(pymc_chmc.sample(20_000, model=regression(), **SETTINGS))


def test_that_fails_without_the_jacobian(monkeypatch):
    monkeypatch.setattr(transport, "row_sum", lambda *_: 0)
    with pytest.raises(AssertionError):
        assert_exact(pymc_chmc.sample(1000, model=regression(), **SETTINGS))


def test_every_way_to_run_makes_the_same_draws(tmp_path, monkeypatch):
    whole = same_draws_every_way(regression, tmp_path, monkeypatch, tune=1000, **SETTINGS)
    model = regression()
    by_step = run_step(model, 40, 1000, ChaoticHMC(model.free_RVs, model=model))
    xr.testing.assert_allclose(*(compat.group(x, "posterior") for x in (by_step, whole)))
    assert_exact(pymc_chmc.sample(16_000, warm_start=whole, model=model, **SETTINGS))


def test_a_chain_goes_on_from_its_own_place_under_another_transport(monkeypatch):
    def far_off(fitted, *arguments):
        found = fitted(*arguments)
        return found._replace(shifts=found.shifts + 50)

    first = pymc_chmc.sample(20, model=regression(), **SETTINGS)
    monkeypatch.setattr(transport, "fitted", functools.partial(far_off, transport.fitted))
    more = pymc_chmc.sample(20, resume=first, model=regression(), **QUIET)
    assert (np.abs(more.posterior["b"][..., 0] - 1) < 1).all()
