import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import QUIET, assert_normal
from scipy import special

import pymc_chmc
from pymc_chmc.compiler.symbolic.graphs import adds_alternatives
from pymc_chmc.kernels import masses
from pymc_chmc.kernels.hmc.warmup import modes
from pymc_chmc.kernels.peak import Peak


def two_modes(log_weight):
    """Starts fall on both sides of the barrier. The mode on the left has this weight."""
    with pm.Model() as model:
        x = pm.Flat("x", shape=2)
        left = pm.logp(pm.Normal.dist([-0.6, 0], 0.02), x).sum() + log_weight
        pm.Potential("p", pt.logaddexp(left, pm.logp(pm.Normal.dist([0.6, 0], 0.02), x).sum()))
    return model


def draws_of(model, **options):
    result = pymc_chmc.sample(100, tune=100, chains=12, model=model, random_seed=1, **options)
    return result.posterior["x"].values[..., 0]


@pytest.mark.any_pymc
def test_no_chain_stays_in_a_mode_without_mass(monkeypatch):
    options = {"initvals": {"x": [0.15, 0]}, **QUIET}
    assert (draws_of(two_modes(-40), **options) < 0).all(axis=1).any()  # too cheap to be searched
    monkeypatch.setattr(modes, "LEAST_COST", 0)
    assert_normal(draws_of(two_modes(-40), **options), 0.6, 0.02)


@pytest.mark.any_pymc
@pytest.mark.parametrize("log_weight", [0, -8])
def test_modes_that_matter_keep_their_chains(monkeypatch, log_weight):
    before = draws_of(two_modes(log_weight), **QUIET)[:, -1] < 0
    monkeypatch.setattr(modes, "LEAST_COST", 0)
    after = draws_of(two_modes(log_weight), **QUIET)[:, -1] < 0
    assert 0 < after.sum() < after.size
    assert (after == before).mean() > 0.7


@pytest.mark.any_pymc
def test_a_mode_that_laplaces_approximation_underrates_is_not_given_up():
    """Under the low peak lies nearly all the mass, in a tail along each of ten coordinates."""

    def heavy(x):
        return -0.55 * np.log1p((x / 0.001) ** 2).sum(axis=1)

    def gaussian(level):
        return Peak(np.full(10, 1e9), level, np.eye(10))

    def values(x):
        return np.logaddexp(heavy(x), level - np.square(x - 1e9).sum(axis=1) / 2)

    peak, rng = Peak(np.zeros(10), 0.0, 0.001 / 1.1**0.5 * np.eye(10)), np.random.default_rng(0)
    log_mass = 10 * np.log(0.001 * special.beta(0.5, 0.05)) - 5 * np.log(2 * np.pi)
    level = log_mass - 2
    assert level > np.linalg.slogdet(peak.root)[1] + 15  # so the approximation would give it up
    assert not masses.is_negligible(values, peak, gaussian(level), rng)


def test_a_funnels_neck_is_no_mode():
    def funnel(point):
        v, x = point[0], point[1:]
        squares = x @ x * np.exp(-2 * v)
        slope = squares - x.size + 1 - np.exp(2 * v)
        return np.r_[slope, -x * np.exp(-2 * v), (1 - x.size) * v - (squares + np.exp(2 * v)) / 2]

    for here in np.random.default_rng(0).uniform(-1, 1, (5, 9)):
        with np.errstate(all="ignore"):
            assert modes.better_mode(funnel, here, np.zeros(9)) is None


def forward(x):
    def step(before):
        return pt.logsumexp(before[:, None] + pt.eye(2), axis=0)

    return pytensor.scan(step, outputs_info=[x], n_steps=3, return_updates=False)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        (lambda x: pm.logp(pm.NormalMixture.dist([0.3, 0.7], x, 1.0), 0.5), True),
        (lambda x: pt.logaddexp(x[0], x[1]), True),
        (forward, True),
        (lambda x: pm.logp(pm.Bernoulli.dist(logit_p=x), 1), False),
        (lambda x: pt.log(x[0] + pt.exp(x[1])), False),
    ],
)
def test_a_mixture_is_told_from_its_graph(term, expected):
    assert adds_alternatives(term(pt.vector("x", shape=(2,)))) == expected
