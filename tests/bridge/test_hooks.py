"""The step's part in the stages of `pm.sample`, and PyMC without it."""

import pickle
import subprocess
import sys

import arviz as az
import cloudpickle
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from helpers import (
    QUIET,
    assert_normal,
    assert_same_draws,
    awkward,
    run_step,
    two_variables,
    watched,
)
from pymc.model.transform.optimization import freeze_dims_and_data
from pymc.step_methods.compound import Competence

import pymc_chmc
from pymc_chmc import ChaoticHMC
from pymc_chmc.bridge import compat
from pymc_chmc.report.account import Account
from pymc_chmc.run.draws import Draws

SETTINGS = {"tune": 130, "chains": 2, "random_seed": 1, **QUIET}
CHANGES = """
import pickle, sys, threading
import pymc as pm
import pymc.sampling.parallel

def everything():
    modules = [m for name, m in list(sys.modules.items()) if name.split(".")[0] == "pymc"]
    classes = [x for m in modules for x in vars(m).values() if isinstance(x, type)]
    return {
        (owner, name): (value, getattr(value, "__code__", None))
        for owner in [*modules, *classes, threading.Thread]
        for name, value in vars(owner).items()
        if callable(value)
    }

def print_changes():
    now = everything()
    print(sorted({o.__name__ for (o, name), old in before.items() if now[o, name] != old}))

before = everything()
import pymc_chmc
print_changes()
with pymc_chmc.as_default():
    pass
print_changes()
pickle.load(sys.stdin.buffer)
print_changes()
"""


def mixture():
    with pm.Model() as model:
        means = pm.Normal("means", [-1, 1], 0.3)
        pm.Normal("y", means[pm.Bernoulli("z", 0.5, shape=3)], observed=[-1.0, 0.2, 2.0])
    return model


def by_step(model, draws=40, step=None, **options):
    step = step or ChaoticHMC(model=model)
    return pm.sample(draws, step=step, model=model, **SETTINGS | options)


def test_pymc_is_unchanged_until_a_step_is_made_or_unpickled():
    step = cloudpickle.dumps(ChaoticHMC(model=two_variables()), pickle.HIGHEST_PROTOCOL)
    done = subprocess.run([sys.executable, "-c", CHANGES], input=step, capture_output=True)
    assert done.stdout.decode().split() == ["[]", "[]", "['pymc.sampling.mcmc']"], done.stderr


def test_a_call_without_the_step_has_nothing_of_ours():
    with two_variables():
        ChaoticHMC()
        idata = pm.sample(20, cores=1, nuts_sampler="pymc", **SETTINGS)
    assert "tree_depth" in idata.sample_stats
    assert not any("chmc" in str(item) for item in idata.posterior.attrs.items())


@pytest.mark.parametrize("build", [awkward, mixture])
@pytest.mark.parametrize(
    "options",
    [
        {"cores": 1},
        {"cores": 2, "discard_tuned_samples": False},
        {"cores": 1, "idata_kwargs": {"include_transformed": True, "log_prior": True}},
    ],
    ids=["one core", "warm-up", "groups"],
)
def test_alone_it_makes_the_result_of_sample_with_no_loop(build, options, monkeypatch):
    model = build()
    monkeypatch.setattr(ChaoticHMC, "step", None)
    monkeypatch.setattr(pm.backends.NDArray, "__init__", None)
    expected = pymc_chmc.sample(40, model=model, **SETTINGS | options)
    assert_same_draws(by_step(model, **options), expected)


def test_starts_recorded_names_and_the_steps_options_reach_the_kernel():
    model, own = two_variables(), {"jitter": False, "n_steps": 3}
    options = {"initvals": [{"b": 0.1}, {"b": 0.7}], "var_names": ["b"]}
    step = ChaoticHMC(model=model, **own)
    model = freeze_dims_and_data(model)  # which has its variables in another order
    found = by_step(model, step=step, **options)
    assert list(found.posterior) == ["b"]
    assert_same_draws(found, pymc_chmc.sample(40, model=model, **SETTINGS | options | own))


def test_scaling_keeps_the_order_of_vars():
    with pm.Model() as model:
        wide, narrow = pm.Normal("wide", 0, 100), pm.Normal("narrow", 0, 0.01)
        step = ChaoticHMC([narrow, wide], scaling=[1e4, 1e-4], step_size=0.3, jitter=False)
    assert_normal(by_step(model, 1000, step, cores=1).posterior["wide"], 0, 100)


@pytest.mark.parametrize("cores", [1, 2])
def test_pymcs_loop_makes_the_same_draws_for_any_length_of_warm_up(cores):
    model = awkward()
    results = by_step(model), run_step(model, 40, 130, cores=cores)
    assert [Account.read(idata).in_pymc_loop for idata in results] == [False, True]
    xr.testing.assert_allclose(*(compat.group(idata, "posterior") for idata in results))


@pytest.mark.parametrize("build", [two_variables, mixture])
def test_its_result_can_be_resumed_from_a_file(build, tmp_path):
    model = build()
    by_step(model, 15).to_netcdf(path := str(tmp_path / "first.nc"))
    resumed = pymc_chmc.sample(25, resume=az.from_netcdf(path), model=model, **QUIET)
    assert_same_draws(resumed, by_step(model))


def test_a_used_step_follows_new_data():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x"), observed=pm.Data("seen", [0.0]))
        by_step(model, step=(step := ChaoticHMC()))
        pm.set_data({"seen": [9.0, 8.0]})
    assert_same_draws(by_step(model, step=step), by_step(model))


def test_the_bar_is_live_and_ctrl_c_returns_the_draws_so_far(monkeypatch, capsys):
    def interrupt(draws, index, segment):
        add(draws, index, segment)
        if draws.lengths[0] > 200:
            raise KeyboardInterrupt

    add, model = Draws.add, two_variables()
    with monkeypatch.context() as patch:
        patch.setattr(Draws, "add", interrupt)
        patch.setattr("pymc_chmc.run.pool._LOCAL_NUMBERS", 100)
        with pytest.warns(UserWarning, match="interrupted"):
            short = by_step(model, 10_000, chains=1, progressbar=True)
    count = short.posterior.sizes["draw"]
    assert 70 < count < 200
    assert "/10130" in capsys.readouterr().out
    xr.testing.assert_equal(short.posterior["b"], by_step(model, count, chains=1).posterior["b"])


def test_what_only_pymcs_loop_can_give_is_still_given():
    model, seen = two_variables(), []
    expected = by_step(model, chains=1).posterior["b"]
    trace = by_step(model, chains=1, return_inferencedata=False)
    np.testing.assert_allclose(trace.get_values("b"), expected[0])
    for options in (
        {"keep_warning_stat": True},
        {"callback": lambda trace, draw: seen.append(draw.point)},
        {"trace": pm.backends.NDArray(model=model)},
        {"idata_kwargs": {"sample_dims": ["chain", "draw"]}},
    ):
        idata = by_step(model, chains=1, **options)
        assert Account.read(idata).in_pymc_loop
        assert ("warning" in idata.sample_stats) == ("keep_warning_stat" in options)
        np.testing.assert_allclose(idata.posterior["b"], expected)
    assert len(seen) == 170
    assert Account.read(by_step(watched(seen.append), cores=1)).in_pymc_loop


def test_a_subclass_that_pymc_makes_itself_sees_each_draw_and_finishes_the_result(monkeypatch):
    seen = []

    class Preferred(ChaoticHMC):
        @staticmethod
        def competence(var, has_grad):
            return Competence.IDEAL

        def step(self, point):
            seen.append(point)
            return super().step(point)

    monkeypatch.setattr("pymc.sampling.mcmc.STEP_METHODS", [Preferred], raising=False)
    monkeypatch.setattr(pm, "STEP_METHODS", [Preferred], raising=False)
    idata = pm.sample(40, cores=1, model=two_variables(), **SETTINGS)
    assert len(seen) == 2 * 170
    assert Account.read(idata).in_pymc_loop
