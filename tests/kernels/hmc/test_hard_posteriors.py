import hard_models as hard
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import (
    QUIET,
    assert_normal,
    assert_quantiles,
    funnel,
    run_kernel,
    run_step,
    watched,
)

import pymc_chmc
from pymc_chmc import ChaoticHMC

FUNNELS = (funnel, hard.centred_schools)


@pytest.mark.parametrize(
    ("build", "metric"),
    [(build, "auto") for build in hard.QUANTILES]
    + [(build, "static") for build in (*FUNNELS, hard.unscaled_hierarchy)],
)
def test_twenty_chains_all_move_and_match_the_quantiles(build, metric):
    positions, records = run_kernel(build, chains=20, metric=metric)
    first, quantile = positions[..., 0], hard.QUANTILES[build]
    assert records["step_size"].min() > 0.01
    assert (np.diff(first) != 0).mean(axis=1).min() > 0.3
    assert (first.min(axis=1) < quantile(0.25)).all()
    assert (first.max(axis=1) > quantile(0.75)).all()
    assert_quantiles(first, quantile, (0.05, 0.5, 0.95))


def test_every_scale_from_tiny_to_huge():
    positions = run_kernel(hard.extreme_scales)[0]
    for index, scale in enumerate(hard.SCALES):
        assert_normal(positions[..., index], 0, scale)


@pytest.mark.parametrize("build", FUNNELS)
def test_the_neck_of_a_funnel(build):
    positions, records = run_kernel(build, 10_000, metric="static")
    # Visits to the very bottom are rare and long, so a run cannot show their error. The chain that
    # is watched only above it has the rest of the posterior as its own.
    first, quantile, bottom = positions[..., 0], hard.QUANTILES[build], 0.005
    assert first.min() < quantile(bottom)
    above = first[first > quantile(bottom)][None]
    assert_quantiles(above, lambda p: quantile(bottom + p * (1 - bottom)), (0.005, 0.05), 500)
    assert records["retries"].max() > 2
    assert records["n_steps"].max() <= 1024


def test_a_fixed_step_size_is_never_retried_and_its_failures_are_reported():
    records = run_kernel(funnel, step_size=0.5, scaling=np.ones(10))[1]
    assert not records["retries"].any()
    assert records["diverging"].any()


@pytest.mark.parametrize("build", [hard.wall, hard.nan_region, hard.failing_cholesky])
def test_a_forbidden_region_is_marked_diverging(build):
    positions, records = run_kernel(build)
    assert records["diverging"].any(axis=1).all()
    # A draw of several transitions may move in the others.
    alone = records["diverging"] & (records["n_trajectories"] == 1)
    assert alone.any()
    assert not np.diff(positions[..., 0])[alone[:, 1:]].any()
    assert np.isfinite(records["lp"]).all()
    assert np.isfinite(records["energy"]).all()


def test_a_failed_factorisation_in_python_is_a_divergence():
    def factorise(x):
        np.linalg.cholesky([[x[0] + 1]])

    model = watched(factorise)
    idata = run_step(model, step=ChaoticHMC(model=model, emulate=False))
    assert idata.sample_stats["diverging"].any()
    assert idata.posterior["x"][..., 0].min() > -1


@pytest.mark.parametrize("kind", [KeyError, ValueError, ZeroDivisionError])
@pytest.mark.parametrize("run", [run_step, lambda model: pymc_chmc.sample(model=model, **QUIET)])
def test_any_other_error_from_a_python_op_reaches_the_user(kind, run):
    def fail(x):
        if x[0] > 1.5:
            raise kind("from the model")

    with pytest.raises(kind, match="from the model"):
        run(watched(fail))


def test_an_error_in_compiled_code_reaches_the_user():
    from pytensor.raise_op import Assert

    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Potential("check", Assert("x is too large")(0.1 * x, pt.lt(x, 1.5)))
        step = pymc_chmc.ChaoticHMC()
    assert step._target.address
    with pytest.raises(AssertionError, match="x is too large"):
        run_step(model, step=step)
