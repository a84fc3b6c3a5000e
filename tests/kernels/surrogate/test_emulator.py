"""Expensive densities, as users meet them."""

import logging

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import (
    QUIET,
    NoGradientOp,
    PythonOp,
    assert_normal,
    assert_quantiles,
    run_step,
    same_draws_every_way,
    two_variables,
)
from scipy import stats

import pymc_chmc
from pymc_chmc.kernels.surrogate.emulator.shear import Shear
from pymc_chmc.kernels.surrogate.kernel import LEAST_TUNE
from pymc_chmc.report import alerts

SETTINGS = {"chains": 2, "random_seed": 1, **QUIET}


def black_box(log_density, size=2, watch=None, op=NoGradientOp):
    with pm.Model() as model:
        pm.Potential("box", log_density(op(watch)(pm.Flat("x", shape=size))))
    return model


def skewed(x):
    """The log of a Gamma(3), and beside it a normal that follows it."""
    return 3 * x[0] - pt.exp(x[0]) - 0.5 * ((x[1] - 2 * x[0]) / 0.3) ** 2


def assert_skewed(idata):
    x = idata.posterior["x"].values
    assert_quantiles(x[..., 0], stats.loggamma(3).ppf)
    assert_normal(x[..., 1] - 2 * x[..., 0], 0, 0.3)


@pytest.mark.parametrize("op", [NoGradientOp, PythonOp])
def test_a_draw_costs_about_one_evaluation_and_the_step_makes_the_same(op):
    calls = []
    idata = pymc_chmc.sample(4000, model=black_box(skewed, watch=calls.append, op=op), **SETTINGS)
    assert_skewed(idata)
    assert idata.sample_stats["emulated"].all()
    assert az.ess(idata)["x"].min() > 0.6 * 8000
    assert len(calls) < 8000 + 600
    assert "x" in pymc_chmc.explain(idata).sections["Emulator"][0]
    calls.clear()
    by_step = run_step(black_box(skewed, watch=calls.append, op=op), 4000, 1000)
    np.testing.assert_array_equal(by_step.posterior["x"], idata.posterior["x"])
    assert len(calls) < 8000 + 600


def test_it_can_be_turned_off_and_is_not_used_where_gradients_are_cheap():
    idata = pymc_chmc.sample(model=black_box(skewed, op=PythonOp), emulate=False, **SETTINGS)
    assert "emulated" not in idata.sample_stats
    assert "emulated" not in pymc_chmc.sample(10, model=two_variables(), **SETTINGS).sample_stats


def test_the_users_error_reaches_them_and_nan_is_a_rejection():
    def refuse(x):
        if x[0] > 1:
            raise KeyError("the solver's own words")

    with pytest.raises(KeyError, match="own words") as raised:
        pymc_chmc.sample(model=black_box(skewed, watch=refuse), **SETTINGS)
    assert any(entry.name == "refuse" for entry in raised.traceback)
    model = black_box(
        lambda x: -0.5 * (x**2).sum() + 0 * pt.sqrt(x[0] + 0.5) + 1e-9 * pt.log(x[0] + 0.5)
    )
    x = pymc_chmc.sample(10_000, model=model, **SETTINGS).posterior["x"].values
    assert_quantiles(x[..., 0], stats.truncnorm(-0.5, np.inf).ppf)


HARD = {
    "heavy tail": (
        lambda x: -pt.log1p(x[0] ** 2) - x[1] ** 2 / 2,
        lambda x: stats.cauchy.cdf(x[..., 0]),
    ),
    "curved ridge": (
        lambda x: -(x[0] ** 2) / 2 - ((x[1] - x[0] ** 2) / 0.2) ** 2 / 2,
        lambda x: stats.norm.cdf(x[..., 0]),
    ),
    "wall at the mode": (
        lambda x: pt.switch(x[0] > -0.2, -x[0], -np.inf) - x[1] ** 2 / 2,
        lambda x: stats.expon.cdf(x[..., 0] + 0.2),
    ),
    "funnel": (
        lambda x: -(x[0] ** 2) / 8 - x[0] / 2 - x[1] ** 2 * pt.exp(-x[0]) / 2,
        lambda x: stats.norm.cdf(x[..., 0] / 2),
    ),
}


@pytest.mark.any_pymc
@pytest.mark.parametrize("name", HARD)
def test_on_hard_shapes_the_result_is_right_or_the_run_warns(name, caplog):
    log_density, uniform = HARD[name]
    with caplog.at_level(logging.INFO, "pymc"):
        idata = pymc_chmc.sample(chains=4, model=black_box(log_density), random_seed=1)
    has_warned = any(words in caplog.text for words in ("rhat", "effective sample size", "stuck"))
    if not (has_warned and name == "funnel"):  # a warning excuses no other shape
        assert_quantiles(uniform(idata.posterior["x"].values), lambda p: p, min_ess=50)


def test_a_shear_straightens_a_cubic_ridge_and_leaves_a_funnels_mouth():
    along, across = np.random.default_rng(0).normal(size=(2, 400))
    ridge = np.c_[along, 0.3 * along**3 + 0.2 * across]
    shear = Shear().refined(
        ridge, lambda x: -(x[:, 0] ** 2) - (5 * x[:, 1] - 1.5 * x[:, 0] ** 3) ** 2
    )
    assert shear.inverse(ridge)[:, 1].std() < ridge[:, 1].std() / 3
    np.testing.assert_allclose(shear.forward(shear.inverse(ridge)), ridge, atol=1e-12)
    walls = np.c_[along**2 + 0.2 * across, along]
    in_funnel = Shear().refined(
        walls, lambda x: -(x[:, 0] ** 2) / 4 - x[:, 0] - x[:, 1] ** 2 * np.exp(-x[:, 0])
    )
    assert not in_funnel.places.size
    assert Shear().refined(walls, lambda x: -((x[:, 0] - x[:, 1] ** 2) ** 2)).places.size


@pytest.mark.any_pymc
def test_a_broad_base_under_a_narrow_peak_is_reached():
    def peak_on_a_base(x):
        return pt.logaddexp(*(-(x**2).sum() / (2 * sd**2) - 2 * np.log(sd) for sd in (0.05, 2.0)))

    x = pymc_chmc.sample(4000, model=black_box(peak_on_a_base), **SETTINGS | {"chains": 4})
    radii = np.linalg.norm(x.posterior["x"].values, axis=-1)
    uniforms = (stats.rayleigh.cdf(radii / 0.05) + stats.rayleigh.cdf(radii / 2)) / 2
    assert_quantiles(uniforms, lambda p: p, (0.1, 0.5, 0.9), min_ess=50)


@pytest.mark.any_pymc
@pytest.mark.parametrize("tune", [1000, LEAST_TUNE - 1], ids=["emulated", "sliced"])
@pytest.mark.parametrize("unit", [1e-13, 1e11])
def test_one_coordinates_units_do_not_matter_to_another(unit, tune):
    with pm.Model():
        x = NoGradientOp()(pm.Normal("x", 0, [unit, 1.0]))
        pm.Potential("box", -((x[0] / unit) ** 2 + (x[1] - 4) ** 2) / 2)
        idata = pymc_chmc.sample(500, tune=tune, **SETTINGS)
    assert (idata.sample_stats["emulated"] == (tune == 1000)).all()
    x = idata.posterior["x"].values
    assert_normal(x[..., 0] / unit, 0, 0.5**0.5)
    assert_normal(x[..., 1], 2, 0.5**0.5)


def test_an_angle_in_a_black_box_keeps_to_one_turn():
    with pm.Model():
        pm.Potential("box", 2 * pt.cos(NoGradientOp()(pm.VonMises("angle", 0, 1))))
        assert_quantiles(pymc_chmc.sample(**SETTINGS).posterior["angle"], stats.vonmises(3).ppf)


@pytest.mark.parametrize(("edge", "is_near"), [(1.0, True), (9.0, False)])
def test_a_solver_that_fails_where_the_posterior_is_gets_a_warning(edge, is_near, caplog):
    def solve(x):
        if x[1] < -edge:
            raise np.linalg.LinAlgError

    model = black_box(lambda x: -(x**2).sum() / 2, watch=solve)
    idata = pymc_chmc.sample(model=model, chains=2, random_seed=1, progressbar=False)
    assert ("the density failed" in caplog.text) == is_near
    assert ("the density failed" in str(pymc_chmc.explain(idata))) == is_near


def test_a_chain_that_sticks_is_reported(caplog):
    idata = pymc_chmc.sample(300, model=(model := black_box(skewed)), **SETTINGS)
    alerts.log_about_draws(idata, model, None)
    assert "stuck" not in caplog.text
    idata.sample_stats["acceptance_rate"].values[0, 100:160] = 0.0
    idata.posterior["x"].values[0, 100:160, 1] = 9.0
    alerts.log_about_draws(idata, model, None)
    assert "They lie where x[1] is high" in caplog.text


def test_chains_that_start_apart_still_find_two_modes(caplog):
    def two_modes(x):
        return pt.logaddexp(-((x[0] - 12) ** 2) / 2, -((x[0] + 12) ** 2) / 2) - x[1] ** 2 / 2

    with caplog.at_level(logging.INFO, "pymc"):
        idata = pymc_chmc.sample(200, chains=6, model=black_box(two_modes), random_seed=1)
    assert set(np.sign(idata.posterior["x"].values[..., 0].mean(axis=1))) == {-1, 1}
    assert "rhat statistic" in caplog.text


def test_given_only_some_variables_with_no_gradient_the_step_slices_them():
    with pm.Model() as model:
        mean = pm.Normal("mean")
        pm.Normal("y", NoGradientOp()(pm.Normal("x", mean)), observed=3.0)
    idata = run_step(model, 1000, step=pymc_chmc.ChaoticHMC([model["x"]], model=model))
    assert_normal(idata.posterior["x"], 2, (2 / 3) ** 0.5)


def regression_gp(rows=150):
    rng = np.random.default_rng(0)
    t = np.linspace(0, 6, rows)[:, None]
    with pm.Model() as model:
        cov = pm.gp.cov.Matern32(1, pm.LogNormal("length")) * pm.LogNormal("height")
        y = rng.normal(np.sin(t[:, 0]), 0.3)
        pm.gp.Marginal(cov_func=cov).marginal_likelihood("y", t, y, sigma=0.3)
    return model


def latent_gp(rows=80, **how):
    t = np.linspace(0, 6, rows)[:, None]
    with pm.Model() as model:
        cov = pm.gp.cov.Matern32(1, pm.LogNormal("length", 0, 0.5)) * pm.LogNormal("height", 0, 0.5)
        field = pm.gp.Latent(cov_func=cov).prior("field", t, **how)
        counts = np.random.default_rng(0).poisson(np.exp(1 + np.sin(t[:, 0])))
        pm.Poisson("y", pt.exp(field + pm.Normal("level")), observed=counts)
    return model


@pytest.mark.parametrize("build", [regression_gp, latent_gp])
def test_every_way_to_run_makes_the_same_draws(build, tmp_path, monkeypatch):
    options = {"tune": 100, **SETTINGS}
    whole = same_draws_every_way(build, tmp_path, monkeypatch, **options)
    assert whole.sample_stats["emulated"].all()
    goal = pymc_chmc.sample(40, target_ess=200, warm_start=whole, model=build(), **options)
    assert goal.posterior.attrs["stopped_by"] == "target_ess"


def test_a_density_that_a_callback_changes_gives_the_emulator_up():
    shift = [0.0]

    class Shifted(PythonOp):
        def perform(self, node, inputs, outputs):
            outputs[0][0] = inputs[0] - shift[0]

    def move(trace, draw):
        shift[0] = 20.0

    model = black_box(lambda x: -0.5 * (x**2).sum(), op=Shifted)
    idata = run_step(model, 1000, chains=1, callback=move)
    assert not idata.sample_stats["emulated"].any()
    assert_normal(idata.posterior["x"][..., 0], 20)


@pytest.mark.examples
def test_pymcs_own_ode_solver():
    times, decay = np.arange(1.0, 5), lambda y, t, rate: -rate[0] * y[0]
    solver = pm.ode.DifferentialEquation(decay, times, n_states=1, n_theta=1)
    seen = np.exp(-0.5 * times) + [0.05, -0.03, 0.0, 0.02]  # noqa: RUF005
    with pm.Model():
        pm.Normal("y", solver([1.0], [pm.LogNormal("rate")])[:, 0], 0.05, observed=seen)
        idata = pymc_chmc.sample(500, **SETTINGS)
    grid = np.linspace(0.2, 1.0, 2000)
    misfits = np.square(np.exp(-np.outer(grid, times)) - seen).sum(axis=1)
    masses = np.cumsum(stats.lognorm(1).pdf(grid) * np.exp(-misfits / 0.005))
    assert idata.sample_stats["n_steps"].mean() < 1.2
    assert_quantiles(idata.posterior["rate"], lambda p: np.interp(p, masses / masses[-1], grid))
