import os
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from helpers import QUIET, awkward, normal, run_step, two_variables, watched

import pymc_chmc
from pymc_chmc.bridge import compat


def regression():
    with pm.Model(coords={"group": ["a", "b"], "row": range(6)}) as model:
        x = pm.Data("x", np.linspace(-1, 1, 6), dims="row")
        slope = pm.Normal("slope", dims="group")
        sd = pm.HalfNormal("sd")
        mean = pm.Deterministic("mean", slope[0] + slope[1] * x, dims="row")
        pm.Deterministic("rising", slope[1] > 0)
        pm.Normal("y", mean, sd, observed=[0.1, -0.4, 0.8, 0.3, 1.9, 1.0], dims="row")
    return model


def sample(model, draws=100, **options):
    settings = {"tune": 1000, "chains": 2, "random_seed": 1, **QUIET, **options}
    return pymc_chmc.sample(draws, model=model, **settings)


def groups(idata):
    return sorted(idata.children if compat.PYMC_6 else idata.groups())


def assert_same(one, other):
    assert groups(one) == groups(other)
    for name in groups(one):
        ours, theirs = compat.group(one, name), compat.group(other, name)
        xr.testing.assert_allclose(ours, theirs, rtol=1e-12)
        assert dict(ours.dtypes) == dict(theirs.dtypes)
        assert ours.attrs.keys() == theirs.attrs.keys()


@pytest.mark.filterwarnings("ignore:Passing `log_likelihood`")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"discard_tuned_samples": False, "initvals": [{"sd": 2}, {"sd": 0.5}]},
        {"var_names": ["sd", "mean"]},
        {"var_names": ["slope"]},
        {"idata_kwargs": {"include_transformed": True, "log_likelihood": True}},
    ],
    ids=str,
)
def test_it_returns_what_pm_sample_returns(options):
    assert_same(sample(regression(), **options), run_step(regression(), 100, 1000, **options))


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_pymc_and_arviz_accept_the_result():
    model = regression()
    idata = sample(model, 500, compute_convergence_checks=True)
    predicted = pm.sample_posterior_predictive(idata, model=model, progressbar=False)
    assert predicted.posterior_predictive["y"].shape == (2, 500, 6)
    pm.compute_log_likelihood(idata, model=model, progressbar=False)
    loo = az.loo(idata)
    assert -20 < (loo.elpd if compat.PYMC_6 else loo.elpd_loo) < 0


def test_the_default_number_of_chains_is_pm_samples():
    assert_same(
        sample(normal(2)(), chains=None), run_step(normal(2)(), 100, 1000, chains=None, cores=None)
    )


def test_cores_and_executors_do_not_change_the_draws():
    expected = sample(awkward(), chains=3, cores=1)
    assert_same(sample(awkward(), chains=3, cores=3), expected)
    for executor in (ThreadPoolExecutor(2), ProcessPoolExecutor(1, get_context("spawn"))):
        with executor:
            assert_same(sample(awkward(), chains=3, executor=executor), expected)


def test_where_segments_are_cut_does_not_change_the_draws(monkeypatch):
    expected = sample(awkward())
    monkeypatch.setattr("pymc_chmc.run.pool._LOCAL_NUMBERS", 7 * 13)
    assert_same(sample(awkward()), expected)


@pytest.mark.slow
@pytest.mark.any_pymc
def test_dask_survives_a_worker_killed_in_mid_run(tmp_path):
    from distributed import Client, LocalCluster

    marker, parent, calls = tmp_path / "killed", os.getpid(), []

    def die_once(_):
        calls.append(None)
        if os.getpid() != parent and len(calls) == 500:
            try:
                marker.touch(exist_ok=False)
            except FileExistsError:
                return
            os.kill(os.getpid(), signal.SIGKILL)

    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client:
        remote = sample(watched(die_once), emulate=False, executor=client.get_executor())
    assert marker.exists()
    assert_same(remote, sample(watched(None), emulate=False))


def interrupt_after(count, pause):
    """Return a watcher that sends Ctrl-C at one evaluation, and is slow from then on."""
    calls = []

    def watch(_):
        calls.append(None)
        if len(calls) == count:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        if count <= len(calls) < count + 500:
            time.sleep(pause)

    return watch, calls


@pytest.fixture
def _ctrl_c_enabled():
    """A process that was started in the background ignores Ctrl-C."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.mark.usefixtures("_ctrl_c_enabled")
@pytest.mark.parametrize("threads", [False, True])
def test_ctrl_c_stops_in_mid_trajectory_and_keeps_the_draws(threads):
    watch, calls = interrupt_after(5100, 0.02)
    model, path = watched(watch), {"n_steps": 1000, "step_size": 0.01}
    if threads:
        idata = sample(model, tune=0, chains=1, **path)
    else:
        idata = run_step(model, 100, 0, pymc_chmc.ChaoticHMC(model=model, **path), chains=1)
    assert idata.posterior.sizes["draw"] == 5
    assert len(calls) < 5500


def test_progress_and_warnings(capsys, caplog):
    sample(two_variables(), progressbar=True, max_steps=3, scaling=[1, 1, 1])
    assert capsys.readouterr().out.count("1100/1100") == 2
    assert caplog.text.count("keeps hitting max_steps=3") == 2


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("draws", -1),
        ("tune", 1.5),
        ("chains", 0),
        ("cores", "all"),
        ("random_seed", -1),
        ("executor", "dask"),
        ("var_names", ["y"]),
        ("initvals", {"y": 1}),
        ("idata_kwargs", {"dim": {}}),
        ("rng", 1),
    ],
)
def test_a_bad_argument_is_refused_by_name(name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        sample(normal(2)(), **{name: value})
