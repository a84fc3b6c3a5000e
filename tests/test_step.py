"""The step as `pm.sample` and ArviZ see it."""

import io
import logging

import arviz as az
import hard_models as hard
import numpy as np
import pytest
import xarray as xr
from helpers import assert_normal, awkward, normal, run_step, two_variables, watched
from matplotlib import pyplot
from pymc.step_methods.hmc.base_hmc import BaseHMC
from pymc.step_methods.state import equal_dataclass_values
from rich.console import Console
from scipy import stats

from pymc_chmc import ChaoticHMC
from pymc_chmc.bridge import compat


@pytest.fixture(scope="module")
def idata():
    return run_step(two_variables(), discard_tuned_samples=False)


def steps_from(step, point, count):
    history = []
    for _ in range(count):
        point, (record,) = step.step(point)
        history.append((point, record))
    return history


def test_it_samples_and_arviz_reads_the_result(idata):
    assert issubclass(ChaoticHMC, BaseHMC)
    assert_normal(idata.posterior["a"][..., 1], 5, 0.1)
    assert idata.warmup_posterior.sizes["draw"] == 300
    assert len(az.summary(idata)) == 3
    assert az.rhat(idata)["b"] < 1.02
    bfmi = az.bfmi(idata)
    assert np.min(bfmi["energy"].values if compat.PYMC_6 else bfmi) > 0.5
    for plot in (az.plot_trace, az.plot_autocorr, az.plot_energy):
        plot(idata)
        assert pyplot.gcf().axes
        pyplot.close("all")


def test_results_survive_netcdf_and_zarr(idata, tmp_path):
    idata.to_netcdf(tmp_path / "a.nc")
    # ArviZ 0.x's own Zarr writer does not work with current xarray.
    (idata if compat.PYMC_6 else idata.to_datatree()).to_zarr(tmp_path / "a.zarr")
    from_netcdf = az.from_netcdf(tmp_path / "a.nc")
    from_zarr = xr.open_datatree(tmp_path / "a.zarr", engine="zarr")
    for name in ("posterior", "sample_stats", "warmup_posterior", "warmup_sample_stats"):
        xr.testing.assert_equal(compat.group(from_netcdf, name), compat.group(idata, name))
        xr.testing.assert_equal(from_zarr[name].to_dataset(), compat.group(idata, name))


def test_lp_and_energy_are_those_of_the_kept_state():
    model = normal(3)()
    idata = run_step(model, tune=0, step=ChaoticHMC(step_size=0.9, n_steps=3, model=model))
    x, records = idata.posterior["x"].values, idata.sample_stats
    assert 0.1 < (np.diff(x[..., 0]) == 0).mean() < 0.9
    np.testing.assert_allclose(records["lp"], stats.norm.logpdf(x).sum(axis=-1))
    kinetic = (records["energy"] + records["lp"]).values
    assert 0 < kinetic.min() <= kinetic.max() < 15


def test_n_steps_counts_every_gradient():
    calls = []
    model = watched(calls.append)
    step = ChaoticHMC(model=model, emulate=False)
    calls.clear()
    history = steps_from(step, model.initial_point(), 150)
    step.stop_tuning()
    history += steps_from(step, history[-1][0], 50)
    assert sum(record["n_steps"] for _, record in history) == len(calls)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"step_size": 0.125}, {"step_size": 0.125}),
        ({"n_steps": 5}, {"n_steps": 5}),
        ({"path_length": 2.5}, {"path_length": 2.5}),
        ({"step_size": 0.25, "n_steps": 3}, {"step_size": 0.25, "n_steps": 3, "path_length": 0.75}),
        ({"step_size": 0.25, "path_length": 1}, {"step_size": 0.25, "n_steps": 4}),
        ({"n_steps": 4, "path_length": 1}, {"step_size": 0.25, "n_steps": 4}),
    ],
    ids=str,
)
def test_what_is_given_is_used_exactly(given, expected):
    model = normal(3)()
    records = run_step(model, 100, 100, ChaoticHMC(model=model, **given)).sample_stats
    for name, value in expected.items():
        assert (records[name] == value).all()
    assert "step_size" not in given or not records["split_integrator"].any()


@pytest.mark.parametrize("context", ["fork", "spawn"])
@pytest.mark.slow
def test_one_seed_gives_the_same_draws_on_any_cores_and_from_a_used_step(context):
    model = awkward()
    step = ChaoticHMC(model=model)
    first, second = (run_step(model, 50, step=step, cores=n, mp_ctx=context) for n in (1, 2))
    for name in ("posterior", "sample_stats"):
        xr.testing.assert_equal(compat.group(first, name), compat.group(second, name))
    assert len(np.unique(first.sample_stats["step_size"])) == 2


@pytest.mark.parametrize("before", [0, 70, 330])
def test_sampling_state_restores_a_chain_exactly(before):
    model = awkward()
    step = ChaoticHMC(model=model, rng=1, refresh=0.5)
    point = [(model.initial_point(), None), *steps_from(step, model.initial_point(), before)][-1][0]
    if before > 300:
        step.stop_tuning()
    state = step.sampling_state
    expected = steps_from(step, point, 150)
    for restored in (ChaoticHMC(model=model, rng=2, refresh=0.5), step):
        restored.sampling_state = state
        assert equal_dataclass_values(restored.sampling_state, state)
        np.testing.assert_equal(steps_from(restored, point, 150), expected)


@pytest.mark.parametrize("tune", [0, 1, 3, 25])
def test_a_short_warm_up_still_samples(tune):
    assert_normal(run_step(normal(3)(), 1500, tune).posterior["x"][..., 0])


@pytest.mark.parametrize(
    ("jitter", "tune", "spread"), [(True, 1, True), (False, 1, False), (True, 0, False)]
)
def test_jitter_spreads_the_starts_only_in_warm_up(jitter, tune, spread):
    model = normal(3)()
    step = ChaoticHMC(model=model, jitter=jitter, step_size=1e-9, n_steps=1)
    x = run_step(model, 1, tune, step, initvals={"x": [4, 5, 6]}).posterior["x"].values
    distance = np.abs(x - [4, 5, 6]).max()
    assert 0.1 < distance < 1 if spread else distance < 1e-6


def test_divergences_are_reported_in_pymcs_table(caplog, monkeypatch):
    screen = io.StringIO()
    monkeypatch.setattr(Console, "file", screen)
    monkeypatch.setenv("COLUMNS", "80")
    idata = run_step(hard.wall(), progressbar=True, compute_convergence_checks=True)
    count = int(idata.sample_stats["diverging"].sum())
    assert f"There were {count} divergences after tuning" in caplog.text
    assert idata.sample_stats["divergences"][:, -1].sum() == count
    assert all(header in screen.getvalue() for header in ("Div.", "Step", "Grads"))


@pytest.mark.parametrize("cores", [1, 2])
def test_a_chain_that_keeps_hitting_max_steps_warns_once(caplog, cores):
    model = two_variables()
    step = ChaoticHMC(model=model, max_steps=3, scaling=[1, 1, 1])
    with caplog.at_level(logging.WARNING):
        idata = run_step(model, step=step, cores=cores)
    assert caplog.text.count("keeps hitting max_steps=3") == 2  # one for each chain
    assert idata.sample_stats["n_steps"].max() == 3
