"""Discrete variables beside an Op that cannot be read, held to quadrature."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from helpers import (
    QUIET,
    NoGradientOp,
    PythonOp,
    assert_mean,
    handled,
    run_step,
    same_draws_every_way,
)
from scipy import stats

import pymc_chmc
from pymc_chmc.bridge import compat
from pymc_chmc.kernels.discrete.holder import Holder
from pymc_chmc.kernels.discrete.marginal import Marginal
from pymc_chmc.target.joint import Joint

SETTINGS = {"chains": 2, "random_seed": 1, **QUIET}
Y, GRID = np.array([0.3, 3.1, -0.4, 1.6, 1.2]), np.linspace(-6, 6, 1201)


def outliers(op, takes_a_count=False):
    """Labels shift some rows about a black box's output, which may depend on a count too."""
    with pm.Model() as model:
        x, count = pm.Normal("x"), pm.Poisson("count", 1.5) if takes_a_count else 1
        label = pm.Bernoulli("label", 0.3, shape=Y.size)
        pm.Normal("y", op(x + 0.5 * count) + 2 * label, 0.8, observed=Y)
    return model


def assert_right(idata):
    posterior = idata.posterior
    counts = np.arange(15)[:, None] if "count" in posterior else np.ones((1, 1))
    level = (GRID + 0.5 * counts)[..., None]
    plain, shifted = (w * stats.norm.pdf(Y, level + s, 0.8) for w, s in ((0.7, 0), (0.3, 2)))
    masses = (plain + shifted).prod(axis=2) * stats.norm.pdf(GRID) * stats.poisson.pmf(counts, 1.5)
    masses /= masses.sum()
    for power in (1, 2):
        assert_mean(posterior["x"] ** power, (masses * GRID**power).sum())
    chance = (shifted / (plain + shifted))[..., 3]
    assert_mean(posterior["x"] * posterior["label"][..., 3], (masses * GRID * chance).sum())
    if "count" in posterior:
        assert_mean(posterior["count"], (masses * counts).sum())
        assert_mean(
            posterior["count"] * posterior["label"][..., 3], (masses * counts * chance).sum()
        )


@pytest.mark.parametrize(
    ("op", "emulate"), [(NoGradientOp, True), (PythonOp, True), (PythonOp, False)]
)
def test_labels_are_summed_out_under_an_emulator_or_transitions(op, emulate):
    idata = pymc_chmc.sample(1500, model=outliers(op()), emulate=emulate, **SETTINGS)
    assert "summed out" in handled(idata)["label"]
    assert np.all(idata.sample_stats.get("emulated", False)) == emulate
    assert_right(idata)


@pytest.mark.parametrize("op", [NoGradientOp, PythonOp])
def test_a_count_that_the_black_box_takes_is_moved_and_never_impossible(op):
    with outliers(op(), takes_a_count=True):
        seen = []
        pm.Potential("watched", 1e-300 * op(seen.append)(1.0 * pm.modelcontext(None)["count"]))
        idata = pymc_chmc.sample(1000, tune=400, **SETTINGS)
    assert "summed out" in handled(idata)["label"]
    assert "cannot be read takes it" in handled(idata)["count"]
    assert min(seen) == 0
    assert_right(idata)


def test_that_fails_if_the_moves_do_not_see_the_black_box(monkeypatch):
    def stale(holder, *_):
        holder._source[holder._marginal.size : holder._code.size] = 0.0
        return 0

    monkeypatch.setattr(Holder, "_fill_outputs", stale)
    with pytest.raises(AssertionError):
        assert_right(pymc_chmc.sample(1000, tune=400, model=outliers(PythonOp(), True), **SETTINGS))


def test_a_count_beside_the_black_box_gets_its_windows():
    with pm.Model():
        rate = pt.exp(NoGradientOp()(pm.Normal("x", 3, 0.2)))
        pm.Poisson("number", rate)
        idata = pymc_chmc.sample(1500, **SETTINGS)
    assert "windows" in handled(idata)["number"]
    assert_mean(idata.posterior["number"], np.exp(3.02))
    assert_mean((idata.posterior["x"] - 3) ** 2, 0.04)


def test_the_gradient_passes_through_black_boxes_within_each_other():
    with pm.Model() as model:
        x = pm.Normal("x", shape=2)
        inner = PythonOp()(x**2)
        mean = PythonOp()(pt.sin(inner)) * inner + x
        pm.Normal("y", mean * pm.Bernoulli("on", 0.5, shape=2), observed=Y[:2])
    marginal = Marginal.first(Joint(model, model.value_vars, model.initial_point(), {}))

    def output(position):
        marginal(position, found := np.empty(3))
        return found

    point = np.array([0.7, -1.1])
    slopes = [(output(point + h)[-1] - output(point - h)[-1]) / 2e-6 for h in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(output(point)[:-1], slopes, rtol=1e-6)


@pytest.mark.parametrize("takes_a_count", [False, True], ids=["emulated", "sliced"])
def test_every_way_to_run_makes_the_same_draws(takes_a_count, tmp_path, monkeypatch):
    def build():
        return outliers(NoGradientOp(), takes_a_count)

    whole = same_draws_every_way(build, tmp_path, monkeypatch, tune=200, **SETTINGS)
    by_step = run_step(build(), 40, 200)
    xr.testing.assert_allclose(*(compat.group(x, "posterior") for x in (by_step, whole)))
    goal = pymc_chmc.sample(60, tune=200, target_ess=200, model=build(), **SETTINGS)
    assert goal.posterior.attrs["stopped_by"] == "target_ess"


def test_every_evaluation_is_counted_and_an_error_in_a_move_is_raised():
    calls, limit = [], [np.inf]

    def watch(value):
        calls.append(value)
        if len(calls) > limit[0]:
            raise RuntimeError("the solver broke")

    def run(draws):
        calls.clear()
        idata = pymc_chmc.sample(draws, tune=100, model=model, **SETTINGS | {"chains": 1})
        return len(calls), int(idata.sample_stats["n_steps"].sum())

    model = outliers(NoGradientOp(watch), takes_a_count=True)
    (made, counted), (more_made, more_counted) = run(20), run(60)
    assert more_made - made == pytest.approx(more_counted - counted, abs=1)
    for limit[0] in range(made, made + 30, 6):  # so that it breaks at each stage of a draw
        with pytest.raises(RuntimeError, match="the solver broke"):
            run(60)
