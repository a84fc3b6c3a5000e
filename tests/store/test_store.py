"""`store`: a run survives a kill and a full disk, and its folder opens in xarray and ArviZ."""

import errno
import functools
import os
import signal
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from helpers import QUIET, assert_same_draws, awkward, normal, schools

import pymc_chmc
from pymc_chmc.bridge import compat
from pymc_chmc.run import pool
from pymc_chmc.store import folder, store, zarr_arrays


def sample(model, draws=100, **options):
    settings = {"tune": 200, "chains": 2, "random_seed": 1, **QUIET, **options}
    return pymc_chmc.sample(draws, model=model, **settings)


@functools.cache
def in_memory(draws=100):
    """A plain run of `schools`, which tests share and must not change."""
    return sample(schools(), draws)


@pytest.fixture
def _frequent_saves(monkeypatch):
    monkeypatch.setattr(pool, "_LOCAL_NUMBERS", 33 * 70)
    monkeypatch.setattr(store, "_SAVE_SECONDS", 0.0)
    monkeypatch.setattr(store, "_SAVING_SHARE", np.inf)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "options", [{}, {"discard_tuned_samples": False}, {"target_ess": 500}], ids=str
)
def test_the_folder_holds_the_result_for_xarray_and_arviz(options, tmp_path):
    expected = sample(schools(), **options)
    assert_same_draws(sample(schools(), store=tmp_path / "a" / "run", **options), expected)
    opened = xr.open_datatree(tmp_path / "a" / "run", engine="zarr")
    assert_same_draws(opened, expected)
    assert opened["posterior"].attrs.keys() == expected.posterior.attrs.keys()
    assert (tmp_path / "a/run/sample_stats/reached_max_steps/0.0").exists()  # though all are False
    assert len(az.summary(opened if compat.PYMC_6 else az.from_datatree(opened))) == 33


def test_an_executor_writes_the_same(tmp_path):
    with ThreadPoolExecutor(2) as executor:
        assert_same_draws(sample(awkward(), store=tmp_path, executor=executor), sample(awkward()))


class Crash(BaseException):
    pass


@pytest.mark.usefixtures("_frequent_saves")
@pytest.mark.parametrize(
    "options",
    [{"discard_tuned_samples": False}, {"target_ess": 300}, {"warm_start": None}],
    ids=str,
)
@pytest.mark.slow
@pytest.mark.any_pymc
def test_a_run_that_crashes_before_every_second_save_still_ends_the_same(
    options, tmp_path, monkeypatch
):
    if "warm_start" in options:
        options = {"warm_start": sample(schools(0.5))}
    write, saves, crashes = folder.Folder.write, [], 0

    def failing(self, name, value):
        saves.append(name)
        if len(saves) > (5 if crashes == 1 else 2):  # the first crash leaves a half-made folder
            raise Crash
        write(self, name, value)

    expected, idata = sample(schools(), **options), None
    monkeypatch.setattr(folder.Folder, "write", failing)
    while idata is None:
        try:
            idata = sample(schools(), store=tmp_path, **options)
        except Crash:
            crashes += 1
            saves.clear()
            assert crashes < 200, "the run does not go on from its saves"
    assert crashes > 3
    assert_same_draws(idata, expected)


KILLED = """
import os, signal, sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from test_store import pymc_chmc, sample, schools, store

save = store.Store.save
def save_and_die(self, index, seeded):
    save(self, index, seeded)
    if seeded.draw:
        os.kill(os.getpid(), signal.SIGKILL)
store.Store.save, store.Store.remote_numbers, store._SAVE_SECONDS = save_and_die, 33 * 70, 0.0
sample(schools(), store=sys.argv[1], executor=ProcessPoolExecutor(1, get_context("fork")))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.slow
@pytest.mark.any_pymc
def test_after_kill_9_in_warm_up_orphaned_workers_do_not_hold_the_folder(tmp_path):
    here = Path(__file__).parent
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (here, here.parent)))}
    child = subprocess.Popen(
        [sys.executable, "-c", KILLED, tmp_path], env=environment, process_group=0
    )
    try:
        assert child.wait() == -signal.SIGKILL
        assert (
            sum(folder.Folder(tmp_path).read(f"chain_{i}")["chain"]["draw"] for i in (0, 1)) == 70
        )
        assert_same_draws(sample(schools(), store=tmp_path), in_memory())
    finally:
        os.killpg(child.pid, signal.SIGKILL)


@pytest.mark.usefixtures("_frequent_saves")
def test_another_release_starts_an_unfinished_warm_up_again(tmp_path, monkeypatch):
    save = store.Store.save

    def save_and_crash(self, index, seeded):
        save(self, index, seeded)
        if seeded.draw:
            raise Crash

    with monkeypatch.context() as patch:
        patch.setattr(store.Store, "save", save_and_crash)
        patch.setattr("pymc_chmc.store.saving.SOURCE_DIGEST", "earlier")
        with pytest.raises(Crash):
            sample(schools(), store=tmp_path, discard_tuned_samples=False)
    for _ in range(2):
        idata = sample(schools(), store=tmp_path, discard_tuned_samples=False)
        assert np.isfinite(idata.warmup_posterior["effect"]).all()
        assert idata.posterior.sizes["draw"] == 100


@pytest.mark.usefixtures("_frequent_saves")
def test_ctrl_c_returns_what_was_saved_and_the_same_call_goes_on(tmp_path, monkeypatch):
    def interrupt(bars):
        if max(bars._draws.lengths) > 300:
            raise KeyboardInterrupt

    expected = in_memory(1000)
    with monkeypatch.context() as patch:
        patch.setattr("pymc_chmc.report.progress.ChainBars.show", interrupt)
        part = sample(schools(), 1000, store=tmp_path, cores=1).posterior["gap"].values
        unstored = sample(schools(), 1000, cores=1)
    np.testing.assert_array_equal(part, expected.posterior["gap"][:1, :140])
    assert_same_draws(sample(schools(), 1000, store=tmp_path), expected)
    more = sample(schools(), 860, resume=unstored, chains=None)
    np.testing.assert_array_equal(more.posterior["gap"], expected.posterior["gap"][:1])


@pytest.mark.usefixtures("_frequent_saves")
def test_a_full_disk_is_a_clear_error_and_keeps_what_was_saved(tmp_path, monkeypatch):
    def fsync(_):
        saved = folder.Folder(tmp_path)
        if saved.has("chain_0") and saved.read("chain_0")["chain"]["draw"] >= 340:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(OSError, match=r"store=.* No space left.* the same call goes on"):
            sample(schools(), 300, store=tmp_path, cores=1)
    saved = xr.open_datatree(tmp_path, engine="zarr")["posterior"]["gap"].values
    expected = in_memory(300)
    np.testing.assert_array_equal(saved[0, :140], expected.posterior["gap"][0, :140])
    assert_same_draws(sample(schools(), 300, store=tmp_path), expected)


def test_resume_goes_on_in_the_same_folder_or_in_a_new_one(tmp_path):
    whole, one, other = in_memory(250), tmp_path / "one", tmp_path / "other"
    first = sample(schools(), store=one)
    assert_same_draws(sample(schools(), 150, resume=xr.open_datatree(one, engine="zarr")), whole)
    for path in (other, other, one, one):
        assert_same_draws(sample(schools(), 150, resume=first, store=path), whole)
        assert_same_draws(xr.open_datatree(path, engine="zarr"), whole)
    with pytest.raises(ValueError, match="another run than resume"):
        sample(schools(), resume=sample(schools(), random_seed=2), store=one)


@pytest.mark.slow
@pytest.mark.any_pymc
def test_memory_stays_below_a_tenth_of_the_result(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(zarr_arrays, "BLOCK_BYTES", 2**21)
    with pm.Model() as model:
        pm.Deterministic("wide", pm.Normal("x", shape=2)[0] * np.arange(5000.0))
    options = {"compute_convergence_checks": True, "step_size": 1e-3, "n_steps": 1, "tune": 0}
    sample(model, 10, store=tmp_path / "warm", **options)
    caplog.clear()
    tracemalloc.start()
    idata = sample(model, 3000, store=tmp_path / "run", **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < idata.posterior["wide"].nbytes / 10
    assert "rhat" in caplog.text
    assert idata.posterior["wide"][1, -1, 2] == 2 * idata.posterior["x"][1, -1, 0]


@pytest.mark.filterwarnings("ignore")
def test_the_result_can_be_saved_elsewhere(tmp_path):
    idata = sample(schools(), store=tmp_path / "run")
    (idata if compat.PYMC_6 else idata.to_datatree()).to_zarr(tmp_path / "copy")
    assert_same_draws(xr.open_datatree(tmp_path / "copy", engine="zarr"), idata)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("storable", [True, False])
@pytest.mark.slow
def test_awkward_labels_and_dtypes_lose_no_draw(storable, tmp_path):
    index = pd.MultiIndex.from_product([["a", "b"], [1, 2]])
    with pm.Model(coords={"day": pd.date_range("2020", periods=4) if storable else index}) as model:
        x = pm.Normal("x", dims="day")
        pm.Deterministic("best", x.argmax())
        pm.Deterministic("none", x[:0])
        pm.Normal("y", x, observed=np.zeros(4), dims="day")
    expected = sample(model).posterior
    for _ in range(2):
        found = sample(model, store=tmp_path).posterior
        for name in ("x", "best", "none"):
            np.testing.assert_array_equal(found[name], expected[name], strict=True)
        assert not storable or (found["day"].values == expected["day"].values).all()
    assert xr.open_datatree(tmp_path, engine="zarr")["posterior"]["x"].shape == (2, 100, 4)


def test_without_a_seed_the_same_call_returns_the_same_run(tmp_path):
    first = sample(normal(2)(), store=tmp_path, random_seed=None)
    first.posterior.load()
    assert_same_draws(sample(normal(2)(), store=tmp_path, random_seed=None), first)
