"""What a result says about itself: `explain`, its attributes, warnings and log densities."""

import logging
import time
import tracemalloc

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from helpers import QUIET, PythonOp, funnel, run_step, schools, two_variables, watched

import pymc_chmc
from pymc_chmc import ChaoticHMC, explain
from pymc_chmc.bridge import compat
from pymc_chmc.compiler.fallback.compiled_graph import CompiledGraph
from pymc_chmc.report.account import Account
from pymc_chmc.run import segment
from pymc_chmc.support import clock
from pymc_chmc.target.over_draws import log_densities

SETTINGS = {"chains": 2, "cores": 1, "random_seed": 1, **QUIET}


def by_step(model, draws=500, tune=300, own=None, **options):
    return run_step(model, draws, tune, ChaoticHMC(model=model, **own or {}), **options)


def by_kernel(model, draws=500, tune=300, own=None, **options):
    return pymc_chmc.sample(draws, tune=tune, model=model, **SETTINGS | (own or {}) | options)


routes = pytest.mark.parametrize("sample", [by_step, by_kernel])


def half_read():
    with pm.Model() as model:
        x = pm.Normal("x", shape=2)
        pm.Normal("through_op", PythonOp()(x), observed=[1.0, 2.0])
    return model


@routes
def test_a_result_explains_itself_after_a_stay_in_a_file(sample, tmp_path, capsys):
    idata = sample(schools())
    idata.to_netcdf(str(tmp_path / "run.nc"))
    explanation = explain(az.from_netcdf(str(tmp_path / "run.nc")))
    sections = explanation.sections
    assert capsys.readouterr().out == f"{explanation}\n"
    for stage in ("reading", "compiling", "warm-up", "draws", "results"):
        assert stage in sections["Seconds"][0]
    assert sections["Vector code"] == ["mean, spread, effect, y"]
    assert "effect: whitened given the scales spread" in sections["Coordinates"][0]
    ess = {name: float(az.ess(idata)[name].min()) for name in ("mean", "spread", "effect")}
    slowest = min(ess, key=ess.get)
    assert sections["Slowest"][0].startswith(f"{slowest}: ESS {ess[slowest]:.0f},")
    assert "<table>" in explanation._repr_html_()
    for group in ("posterior", "sample_stats"):
        assert idata[group].attrs["sampler"] == "pymc_chmc"
        assert idata[group].attrs["sampler_version"] == pymc_chmc.__version__


def test_a_model_is_explained_with_nothing_compiled(monkeypatch):
    monkeypatch.setattr(CompiledGraph, "__init__", lambda *_: pytest.fail("it compiles"))
    sections = explain(half_read()).sections
    assert sections["Vector code"] == ["x"]
    assert sections["PyTensor's code"][0].startswith("through_op: the Op PythonOp")
    assert sections["Advice"][0].startswith("through_op")
    with schools():
        assert "spread" in explain().sections["Coordinates"][0]


def test_what_cannot_be_explained_is_refused():
    with pytest.raises(TypeError, match="from_netcdf"):
        explain("run.nc")
    with pytest.raises(ValueError, match="no account"):
        explain(compat.result({"posterior": compat.dataset({"x": np.zeros((2, 9))})}))


def test_one_line_comes_before_a_long_compile(monkeypatch, caplog):
    class CompilingError(BaseException):
        pass

    def stop(*_):
        raise CompilingError

    by_kernel(two_variables(), 5, 5)  # loads the kernel
    monkeypatch.setattr(CompiledGraph, "__init__", stop)
    caplog.clear()
    with caplog.at_level(logging.INFO, "pymc"), pytest.raises(CompilingError):
        by_kernel(half_read())
    (line,) = caplog.messages
    assert line.startswith("Compiling through_op with PyTensor, since the Op PythonOp")


@pytest.mark.parametrize("cores", [1, 2])
def test_compiling_in_mid_run_is_no_sampling_time(monkeypatch, cores):
    """The clock jumps, so that no real time is measured."""
    make, real, jump = segment._chain, time.perf_counter, [0.0]

    def compile_once(*arguments):
        with clock.compiling():
            jump[0] = 1e4
        return make(*arguments)

    monkeypatch.setattr(time, "perf_counter", lambda: real() + jump[0])
    monkeypatch.setattr(segment, "_chain", compile_once)
    idata = by_kernel(two_variables(), chains=1, cores=cores)
    seconds = Account.read(idata).seconds
    assert seconds["compiling"] > 9e3 > 1e3 > idata.posterior.attrs["sampling_time"] > 0
    assert seconds["warm-up"] + seconds["draws"] == idata.posterior.attrs["sampling_time"]
    assert "kept on disk" in explain(idata).sections["Advice"][0]


@routes
def test_divergences_are_placed(sample, caplog):
    own = {"metric": "diag", "step_size": 0.4, "n_steps": 10, "Emax": 50}
    idata = sample(funnel(), 2000, own=own, compute_convergence_checks=True)
    (line,) = (message for message in caplog.messages if "divergences after tuning" in message)
    assert "They lie where log_variance is low" in line
    assert "log_variance is low" in explain(idata).sections["Divergences"][0]


@routes
def test_poor_mixing_and_the_cap_name_the_slow_variable_alone(sample, caplog):
    with pm.Model() as model:
        pm.Normal("brisk")
        pm.Normal("crawling", 0, 1000)
    own = {"scaling": np.ones(2), "max_steps": 3, "path_length": 50}
    with caplog.at_level(logging.INFO, "pymc"):
        sample(model, 2000, own=own, compute_convergence_checks=True)
    for words in ("rhat statistic", "effective sample size", "under max_steps"):
        lines = [message for message in caplog.messages if words in message]
        assert lines
        assert all("crawling" in line and "brisk" not in line for line in lines)


def ordinal(rows=40):
    rng = np.random.default_rng(0)
    with pm.Model(coords={"row": np.arange(rows) + 5, "pair": ["a", "b"]}) as model:
        ordered = pm.distributions.transforms.ordered
        cuts = pm.Normal("cuts", [-1, 1], transform=ordered)
        slope, sd = pm.Normal("slope"), pm.HalfNormal("sd")
        eta, seen = slope * rng.normal(size=rows), rng.integers(3, size=rows)
        pm.OrderedLogistic("y", eta, cuts, observed=seen, dims="row", compute_p=False)
        pairs = rng.normal([-1, 1], size=(rows, 2))
        pm.MvNormal("z", cuts, sd * np.eye(2), observed=pairs, dims=("row", "pair"))
    return model


@routes
def test_log_densities_are_pymcs_with_nothing_compiled(sample, monkeypatch):
    model = ordinal()
    with monkeypatch.context() as patch:
        patch.setattr(CompiledGraph, "__init__", lambda *_: pytest.fail("it compiles"))
        idata = sample(model, 20, 50, idata_kwargs={"log_likelihood": True, "log_prior": ["sd"]})
    how = {"model": model, "extend_inferencedata": False, "progressbar": False}
    how["compile_kwargs"] = {"mode": "FAST_COMPILE"}
    expected = pm.compute_log_likelihood(idata, **how)
    xr.testing.assert_allclose(compat.group(idata, "log_likelihood"), expected)
    expected = pm.stats.compute_log_prior(idata, var_names=["sd"], **how)
    xr.testing.assert_allclose(compat.group(idata, "log_prior"), expected)


def test_the_log_likelihood_needs_little_more_memory_than_its_result():

    model = ordinal(2000)
    posterior = by_kernel(model, 2000, 100).posterior
    tracemalloc.start()
    found = log_densities(model, [model["y"]], posterior)["y"]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.2 * found.nbytes


def test_it_says_when_pymcs_steps_took_every_variable():
    with two_variables():
        idata = pymc_chmc.sample(20, tune=20, step=pm.Metropolis(), **SETTINGS)
    assert "Metropolis" in str(explain(idata))


@pytest.mark.parametrize("quiet", [False, True])
def test_it_repeats_a_warning_even_one_that_was_not_shown(quiet, caplog):
    with pm.Model():
        pm.Bernoulli("y", logit_p=pm.Flat("odds"), observed=np.ones(5))
        idata = pymc_chmc.sample(300, chains=2, random_seed=1, progressbar=False, quiet=quiet)
    assert ("ran away" in caplog.text) != quiet
    assert "odds ran away" in " ".join(explain(idata).sections["Warnings"])


@pytest.mark.parametrize("emulate", [False, True])
def test_n_steps_counts_the_evaluations_that_a_callback_causes(emulate):
    calls, marks = [], []
    model = watched(calls.append)
    own, mark = {"emulate": emulate}, lambda **_: marks.append(len(calls))
    steps = by_step(model, 200, own=own, chains=1, callback=mark).sample_stats["n_steps"]
    assert steps[0, 1:].sum() == marks[-1] - marks[300]
