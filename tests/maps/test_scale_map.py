"""Sampling behind the map that follows the scales: exact, reported, and kept only if it pays."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import arviz as az
import hard_models as hard
import numpy as np
import pymc as pm
import pytest
from helpers import (
    QUIET,
    assert_mean,
    assert_quantiles,
    compiled,
    funnel,
    hmc,
    run_kernel,
    run_step,
    warmed_up,
)
from scipy import stats

import pymc_chmc
from pymc_chmc import ChaoticHMC
from pymc_chmc.kernels.hmc.kernel import HmcKernel
from pymc_chmc.kernels.interface import draws_of
from pymc_chmc.maps.interface import Composition
from pymc_chmc.maps.scale_map.compiled.linearised import LinearisedGaussian

RNG = np.random.default_rng(0)
SERIES = np.cumsum(RNG.normal(0, 0.2, 60)) + RNG.normal(size=60)


def local_level():
    with pm.Model() as model:
        step, start = pm.HalfNormal("step"), pm.Normal.dist(0, 3)
        level = pm.GaussianRandomWalk("level", sigma=step, init_dist=start, shape=SERIES.size)
        pm.Normal("y", level, 1, observed=SERIES)
    return model


def level_by_quadrature():
    """Return the log step's quantile function, and the last level's mean."""
    grid, times = np.linspace(-10, 1, 600), np.arange(SERIES.size)
    priors = 9 + np.exp(2 * grid)[:, None, None] * np.minimum.outer(times, times)
    totals = priors + np.eye(times.size)
    marginal = np.array([stats.multivariate_normal(cov=cov).logpdf(SERIES) for cov in totals])
    marginal += stats.halfnorm.logpdf(np.exp(grid)) + grid
    means = (priors[:, -1] * np.linalg.solve(totals, SERIES)).sum(axis=1)
    return hard.on_grid(grid, marginal), np.average(
        means, weights=np.exp(marginal - marginal.max())
    )


def test_a_state_space_model_matches_quadrature():
    positions, records = run_kernel(local_level, 5000)
    quantile, last_level = level_by_quadrature()
    assert (records["metric_latents"] == SERIES.size).all()
    assert_quantiles(positions[..., 0], quantile, min_ess=2000)
    assert_mean(positions[..., -1], last_level)


@pytest.mark.parametrize("build", [funnel, hard.centred_schools])
def test_a_hierarchy_matches_quadrature_in_both_tails(build):
    positions, records = run_kernel(build, 10_000)
    assert records["metric_latents"].all()
    assert_quantiles(positions[..., 0], hard.QUANTILES[build], (0.001, 0.05, 0.5, 0.999), 5000)


def test_the_first_order_of_the_map_is_exact(monkeypatch):
    def prior():
        with pm.Model() as model:
            step = pm.LogNormal("step", 0, 0.2)
            pm.GaussianRandomWalk("level", sigma=step, init_dist=pm.Normal.dist(), shape=40)
        return model

    monkeypatch.setattr("pymc_chmc.maps.scale_map.fitting.linearising._LEAST_SAVING", 0.0)
    monkeypatch.setattr("pymc_chmc.maps.scale_map.fitting.linearising._LEAST_GAIN", 0.0)
    chain = warmed_up(prior, 0)
    assert chain.state.maps.find(LinearisedGaussian) is not None
    positions = draws_of(chain, 20_000)[0][None]
    assert_quantiles(positions[..., 0], stats.norm(0, 0.2).ppf, min_ess=2000)
    assert_quantiles(np.diff(positions)[..., -1] / np.exp(positions[..., 0]), stats.norm.ppf)


def spoil(monkeypatch, build, change, to_beat):
    """Give the model's chains a map whose scales' terms have been changed."""
    density, start = compiled(build)
    proposal = hmc(density).proposal(start)
    (gaussian,) = proposal.maps.maps
    spoilt = Composition([change(gaussian)])
    monkeypatch.setattr(
        HmcKernel, "proposal", lambda *_: proposal._replace(maps=spoilt, to_beat=to_beat)
    )


def test_a_badly_fitted_map_is_slower_but_exact(monkeypatch):
    def distort(gaussian):
        terms = gaussian.terms
        constants = terms.constants * np.random.default_rng(1).uniform(1, 6, terms.constants.size)
        return gaussian._replace(
            terms=terms._replace(constants=constants, weights=terms.weights / 3)
        )

    spoil(monkeypatch, hard.centred_schools, distort, np.inf)
    positions, records = run_kernel(hard.centred_schools, 10_000)
    assert records["metric_latents"].all()
    assert records["n_steps"].mean() > 2 * records["n_trajectories"].mean()
    assert_quantiles(positions[..., 0], hard.QUANTILES[hard.centred_schools])


def well_informed():
    with pm.Model() as model:
        effect = pm.Normal("effect", 0, pm.LogNormal("scale"), shape=30)
        pm.Normal("y", effect, 0.3, observed=np.linspace(-2, 2, 30))
    return model


def test_a_map_that_does_harm_is_dropped(monkeypatch):
    def follow_wrongly(gaussian):
        terms = gaussian.terms
        return gaussian._replace(terms=terms._replace(weights=terms.weights * 1000))

    monkeypatch.setattr(
        "pymc_chmc.maps.scale_map.fitting.proposal.predicted_cost", lambda *_: np.inf
    )
    spoil(monkeypatch, well_informed, follow_wrongly, 0.0)
    assert not run_kernel(well_informed, 1)[1]["metric_latents"].any()


def sample(model, **options):
    return pymc_chmc.sample(300, model=model, chains=2, random_seed=1, **QUIET, **options)


def test_the_result_says_what_the_map_follows_and_the_step_agrees():
    idata = sample(local_level())
    assert idata.sample_stats["follows_step"].all()
    assert az.rhat(idata)["step"] < 1.02
    by_step = run_step(local_level(), 300, 1000, cores=2)
    for name in ("follows_step", "metric_latents", "lp"):
        np.testing.assert_allclose(by_step.sample_stats[name], idata.sample_stats[name])
    with ProcessPoolExecutor(1, get_context("fork")) as executor:
        remote = sample(local_level(), executor=executor)
    np.testing.assert_array_equal(remote.posterior["level"], idata.posterior["level"])


@pytest.mark.parametrize("metric", ["static", "diag", "low_rank", "dense"])
def test_other_metrics_use_no_such_map(metric):
    records = sample(funnel(), metric=metric).sample_stats
    assert not records["metric_latents"].any()
    assert "follows_log_variance" not in records
    assert records["metric_bends"].any() == (metric == "static")


def test_a_scale_that_another_step_owns_is_no_error():
    with hard.centred_schools() as model:
        step = [ChaoticHMC([model["theta"], model["mu"]]), pm.Slice([model["tau"]])]
    idata = run_step(model, 8000, step=step)
    assert not idata.sample_stats["metric_latents"].any()
    quantile = hard.QUANTILES[hard.centred_schools]
    assert_quantiles(np.log(idata.posterior["tau"]), quantile, (0.5, 0.95))


def test_the_map_is_exact_beside_a_step_that_changes_the_density():
    with pm.Model() as model:
        side, log_scale = pm.Bernoulli("side", 0.3), pm.Normal("log_scale")
        pm.Normal("x", 0, np.exp(log_scale + 0.3 * side), shape=8)
    idata = run_step(model, 3000, 500, ChaoticHMC(model.continuous_value_vars, model=model))
    assert idata.sample_stats["follows_log_scale"].all()
    assert_mean(idata.posterior["side"], 0.3)
    assert_quantiles(idata.posterior["log_scale"], stats.norm.ppf)


def test_new_data_get_a_new_map():
    with pm.Model() as model:
        errors = pm.Data("errors", np.full(20, 1e-3))
        effect = pm.Normal("effect", 0, pm.LogNormal("scale"), shape=20)
        pm.Normal("y", effect, errors, observed=np.linspace(-1, 1, 20))
        step = ChaoticHMC()
        pm.set_data({"errors": np.full(20, 3.0)})
    records = run_step(model, 200, 500, step).sample_stats
    assert records["follows_scale"].all()
    assert records["n_steps"].mean() < 2 * records["n_trajectories"].mean()


@pytest.mark.slow
def test_items_and_abilities_are_fitted_from_a_pilot_chain():
    rng = np.random.default_rng(2)
    answers = rng.logistic(size=(12, 40)) < rng.normal(size=40) - rng.normal(size=(12, 1))

    def build():
        with pm.Model() as model:
            ability = pm.Normal("ability", 0, pm.HalfNormal("spread"), shape=40)
            slope = pm.LogNormal("slope", 0, pm.HalfNormal("width"), shape=(12, 1))
            log_odds = slope * (ability - pm.Normal("difficulty", shape=(12, 1)))
            pm.Bernoulli("y", logit_p=log_odds, observed=answers)
        return model

    (mapped, records), plain = run_kernel(build), run_kernel(build, metric="static")[0]
    assert records["metric_latents"].all()
    assert_mean(mapped[..., 0] - plain[..., 0], 0)
