"""Kinds of model and ways of combining steps."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import (
    QUIET,
    assert_mean,
    assert_normal,
    assert_quantiles,
    normal,
    run_step,
    two_variables,
    watched,
)
from scipy import sparse, stats

import pymc_chmc
from pymc_chmc import ChaoticHMC


def run_threads(model):
    return pymc_chmc.sample(500, tune=300, chains=2, random_seed=1, model=model, **QUIET)


both_ways = pytest.mark.parametrize("run", [run_step, run_threads])


def assert_two_variables(idata):
    assert_normal(idata.posterior["a"][..., 0], 5, 0.1)
    assert_quantiles(idata.posterior["b"], stats.halfnorm(scale=10).ppf, (0.05, 0.5, 0.95))


@pytest.mark.parametrize("cores", [1, 2])
def test_compound_step_with_a_discrete_variable(cores):
    with pm.Model() as model:
        side = pm.Bernoulli("side", 0.3)
        pm.Normal("x", 1.5 * side, 1)
    idata = run_step(model, 3000, cores=cores, progressbar=True)
    side, x = idata.posterior["side"], idata.posterior["x"]
    assert_mean(side, 0.3)
    assert_normal(x - 1.5 * side)


def test_a_subset_beside_nuts():
    model = two_variables()
    assert_two_variables(run_step(model, step=ChaoticHMC([model["b"]], model=model)))


def test_two_steps_see_each_others_moves():
    with pm.Model() as model:
        a = pm.Normal("a")
        b = pm.Normal("b", a, 1)
        posterior = run_step(model, 2000, step=[ChaoticHMC(b), ChaoticHMC(a)]).posterior
    assert_normal(posterior["a"])
    assert_normal(posterior["b"] - posterior["a"])


@pytest.mark.parametrize(
    "metric",
    [
        {"scaling": [1, 100, 100]},
        {"scaling": np.diag([1, 0.01, 0.01]), "is_cov": True},
        {"scaling": [[1, 0.1, 0], [0.1, 100, 20], [0, 20, 100]]},
    ],
)
def test_scaling_follows_the_order_of_vars(metric):
    with two_variables() as model:
        step = ChaoticHMC([model["b"], model["a"]], step_size=0.3, n_steps=5, **metric)
    idata = run_step(model, 1500, step=step)
    assert idata.sample_stats["acceptance_rate"].mean() > 0.8
    assert_two_variables(idata)


@pytest.mark.parametrize("cores", [1, 2])
def test_new_data_of_another_shape_and_layout(cores):
    with pm.Model() as model:
        y = pm.Data("y", np.zeros((3, 2)))
        mean = pm.Flat("mean")
        pm.Normal("observed", mean, 1, observed=y[:, 0])
        pm.Normal("each", y[:, 1], 1, shape=y.shape[0])
        step = ChaoticHMC()
        run_step(model, 5, 5, step)
        new = np.arange(40.0).reshape(4, 10).T[::2, ::2]
        y.set_value(new, borrow=True)
    posterior = run_step(model, step=step, cores=cores).posterior
    assert_normal(posterior["mean"], new[:, 0].mean(), 5**-0.5)
    assert_normal(posterior["each"][..., 4], new[4, 1])


@pytest.mark.parametrize("in_place", [False, True])
def test_new_data_between_draws_is_not_frozen_in(in_place):
    with pm.Model() as model:
        centre = pm.Data("centre", np.zeros(1))
        pm.Normal("x", centre[0])
        step = ChaoticHMC(rng=0)
    point = step.step(model.initial_point())[0]
    for value in (1.0, -2.0, 0.5):
        if in_place:
            centre.get_value(borrow=True)[:] = value
        else:
            pm.set_data({"centre": [value]}, model)
        point, (record,) = step.step(point)
        assert record["lp"] == pytest.approx(stats.norm.logpdf(point["x"], value))


@both_ways
def test_float32(run):
    with pytensor.config.change_flags(floatX="float32"):
        idata = run(two_variables())
    assert idata.posterior["a"].dtype == idata.posterior["b"].dtype == np.float32
    assert_two_variables(idata)


@both_ways
def test_a_scalar_beside_a_variable_of_size_zero(run):
    with pm.Model() as model:
        pm.Normal("empty", shape=0)
        pm.Normal("x", 2, 3)
    posterior = run(model).posterior
    assert posterior["empty"].shape == (2, 500, 0)
    assert_normal(posterior["x"], 2, 3)


@both_ways
@pytest.mark.filterwarnings("ignore:Data in y contains missing values")
def test_imputed_values(run):
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("mean"), 1, observed=np.array([1.0, np.nan, 3.0]))
    assert_normal(run(model).posterior["y"][..., 1], 2, np.sqrt(1.5))


@pytest.mark.slow
def test_scan():
    with pm.Model() as model:
        shocks = pm.Flat("shocks", shape=4)
        walk, _ = pytensor.scan(pt.add, sequences=[shocks], outputs_info=[pt.zeros(())])
        pm.Potential("prior", -0.5 * (walk**2).sum())
    assert_normal(run_step(model).posterior["shocks"][..., 3], 0, np.sqrt(2))


@both_ways
def test_transforms(run):
    with pm.Model() as model:
        pm.Dirichlet("simplex", [1, 2, 3])
        ordered = pm.distributions.transforms.ordered
        pm.Normal("ordered", shape=2, transform=ordered, initval=[-1, 1])
        pm.ZeroSumNormal("zero_sum", shape=3)
        pm.LKJCholeskyCov("lkj", n=2, eta=2, sd_dist=pm.HalfNormal.dist())
    posterior = run(model).posterior
    assert_mean(posterior["simplex"][..., 0], 1 / 6)
    assert_mean(posterior["ordered"][..., 1], np.pi**-0.5)
    assert_normal(posterior["zero_sum"][..., 2], 0, np.sqrt(2 / 3))
    assert_mean(posterior["lkj_corr"][..., 0, 1] ** 2, 0.2)


@both_ways
def test_a_python_op(run):
    assert_normal(run(watched(None)).posterior["x"][..., 0])


def test_shared_sparse_data():
    from pytensor import sparse as symbolic

    matrix = pytensor.shared(sparse.csr_matrix(np.diag([2.0, 1.0])))
    with pm.Model() as model:
        x = pm.Flat("x", shape=(2, 1))
        pm.Potential("energy", -0.5 * (symbolic.structured_dot(matrix, x) ** 2).sum())
    assert_normal(run_step(model).posterior["x"][..., 0, 0], 0, 0.5)


def test_another_back_end_reaches_the_same_kernel():
    model = normal(3)()
    steps = [ChaoticHMC(model=model, compile_kwargs={"mode": m}) for m in ("NUMBA", "FAST_COMPILE")]
    assert [bool(step._target.address) for step in steps] == [True, False]
    native, callback = (run_step(model, 20, 0, step).posterior["x"] for step in steps)
    np.testing.assert_allclose(native, callback, atol=1e-8)
