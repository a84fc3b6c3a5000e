"""A result that lies in a store shows its own draws, or says that it cannot."""

import shutil

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from helpers import NoGradientOp, assert_same_draws
from test_indicators import regression
from test_store import sample

from pymc_chmc.run import pool
from pymc_chmc.store.store import Store


def mixed(centre=0.0):
    with pm.Model() as model:
        pm.Deterministic("is_high", pm.Normal("x", centre) > -9)
        pm.Bernoulli("z", 0.999999)
    return model


@pytest.mark.parametrize("name", ["x", "z", "is_high"])
def test_a_folder_that_is_gone_is_an_error(name, tmp_path):
    idata = sample(mixed(), store=tmp_path / "run")
    shutil.rmtree(tmp_path / "run")
    with pytest.raises(OSError, match="run"):
        idata.posterior[name].to_numpy()


def test_another_runs_draws_are_never_shown(tmp_path):
    idata = sample(mixed(), store=tmp_path / "run")
    shutil.rmtree(tmp_path / "run")
    sample(mixed(50.0), store=tmp_path / "run")
    with pytest.raises(OSError, match="run"):
        idata.posterior["x"].to_numpy()


def test_a_result_keeps_its_draws_when_its_store_goes_on(tmp_path):
    first = sample(mixed(), store=tmp_path)
    sample(mixed(), store=tmp_path, resume=first, random_seed=None)
    assert_same_draws(first, sample(mixed()))


def interrupt_after(count, monkeypatch):
    def add_and_stop(store, index, segment):
        add(store, index, segment)
        if segment.seeded.draw >= count:
            store.save(index, segment.seeded)
            raise KeyboardInterrupt

    add = Store.add
    monkeypatch.setattr(Store, "add", add_and_stop)
    monkeypatch.setattr(pool, "_LOCAL_NUMBERS", 300)


def test_a_draw_that_was_not_made_is_missing_in_every_dtype(tmp_path, monkeypatch):
    interrupt_after(300, monkeypatch)
    with pytest.warns(UserWarning, match="interrupted"):
        sample(mixed(), 10_000, chains=1, store=tmp_path)
    posterior = xr.open_datatree(tmp_path, engine="zarr")["posterior"]
    assert 0 < posterior["x"].count() < 10_000
    for name in ("z", "is_high"):
        assert posterior[name].count() == posterior["x"].count()
        assert posterior[name].mean() == 1


def test_ctrl_c_returns_all_that_the_folder_holds(tmp_path):
    def press(_):
        calls.append(None)
        if len(calls) == 900:
            raise KeyboardInterrupt

    calls = []
    with pm.Model() as model:
        pm.Normal("y", NoGradientOp(press)(pm.Normal("x")), observed=1.0)
    with pytest.warns(UserWarning, match="interrupted"):
        draws = sample(model, 5000, chains=1, store=tmp_path).posterior["x"].values[0]
    stored = xr.open_datatree(tmp_path, engine="zarr")["posterior"]["x"].values[0]
    np.testing.assert_array_equal(draws, stored[np.isfinite(stored)])
    assert draws.size > 100


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_indicators_that_carry_their_coefficients_know_their_own_store(seed, tmp_path):
    options = {"store": tmp_path, "random_seed": seed}
    assert_same_draws(sample(regression(), **options), sample(regression(), **options))


def test_a_black_box_is_judged_by_its_posterior_however_large_its_log_density(tmp_path):
    def build(centre, constant=-1e9):
        class Box(NoGradientOp):
            def perform(self, node, inputs, outputs):
                outputs[0][0] = np.array(constant - (inputs[0] - centre) ** 2 / 2)

        with pm.Model() as model:
            pm.Potential("box", Box()(pm.Normal("x", 0, 100)))
        return model

    first = sample(build(0.0), store=tmp_path)
    with pytest.raises(ValueError, match="another model"):
        sample(build(0.3), store=tmp_path)
    assert_same_draws(sample(build(0.0), store=tmp_path), first)
