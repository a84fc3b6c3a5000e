"""A stored result equals the result in memory, whatever the path, the names and the labels."""

import datetime
import functools
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from helpers import assert_same_draws, normal
from test_store import sample
from test_store_refusals import contents

from pymc_chmc.store import folder
from pymc_chmc.support import files

pytestmark = pytest.mark.filterwarnings("ignore")


def brief(model, draws=20, **options):
    return sample(model, draws, tune=20, **options)


@functools.cache
def in_memory(build, draws=20):
    return brief(build(), draws)


@pytest.mark.parametrize(
    "name", ["run#2", "run?x=1", "zip::run", "run%20", "run*", "{run}", "rün "]
)
def test_a_path_is_a_path(name, tmp_path):
    brief(normal(2)(), store=tmp_path / "run", random_seed=2)
    before = contents(tmp_path / "run")
    for _ in range(2):
        assert_same_draws(brief(normal(2)(), store=tmp_path / name), in_memory(normal(2)))
    assert contents(tmp_path / "run") == before
    assert sorted(os.listdir(tmp_path)) == sorted(["run", name])


NAMES = ["a", "A", "x|y", "x_y", "q?", "con", ".zattrs", "..", "b\\c", "é", "e\u0301", "n" * 300]


def named():
    with pm.Model(coords={"Site:1": [3, 4], "site:1": [5, 6]}) as model:
        for index, name in enumerate(NAMES):
            pm.Normal(name, index, dims=["Site:1", "site:1"][index % 2])
        with pm.Model("inner"):
            pm.Normal("y*", pm.Data("d<", np.ones(2), dims="Site:1"), observed=np.zeros(2))
    return model


def test_any_name_is_stored_in_files_that_every_system_keeps_apart(tmp_path):
    for _ in range(2):
        assert_same_draws(brief(named(), store=tmp_path), in_memory(named))
    paths = [str(path.relative_to(tmp_path)) for path in tmp_path.rglob("*")]
    assert len({path.casefold() for path in paths}) == len(paths)
    assert not set("".join(paths)) & set('<>:"\\|?*')
    assert not {Path(path).name for path in paths} & {"con", "n" * 300}
    opened = xr.open_datatree(tmp_path, engine="zarr")
    assert_same_draws(brief(named(), 10, resume=opened), brief(named(), 30))


LABELS = {
    "lag": pd.to_timedelta([1, 2], "D"),
    "zoned": pd.date_range("2020", periods=2, tz="Europe/Oslo"),
    "day": pd.date_range("2020", periods=2),
    "date": [datetime.date(2020, 1, 1), datetime.date(2020, 1, 2)],
    "month": pd.period_range("2020-01", periods=2, freq="M"),
    "bin": pd.interval_range(0, 2),
    "pair": [("a", 1), ("b", 2, 3)],
    "levels": pd.MultiIndex.from_product([["a"], [1, 2]], names=["one", "two"]),
    "mixed": [None, 2],
    "kind": pd.CategoricalIndex(["u", "v"]),
    "raw": [b"a", b"b"],
    "gap": [np.nan, 1.5],
    "word": ["", "größe"],
}


def labelled():
    with pm.Model(coords=LABELS) as model:
        for dim in LABELS:
            pm.Normal(f"x_{dim}", dims=dim)
    return model


def test_every_kind_of_label_comes_back_and_none_costs_another(tmp_path):
    expected = brief(labelled())
    assert list(expected.posterior["lag"].values) == list(LABELS["lag"].values)
    assert list(expected.posterior["pair"].values) == LABELS["pair"]
    for _ in range(2):
        assert_same_draws(brief(labelled(), store=tmp_path), expected)
    opened = xr.open_datatree(tmp_path, engine="zarr", decode_timedelta=True)["posterior"]
    for dim in ("lag", "day", "word", "gap"):
        np.testing.assert_array_equal(opened[dim], expected.posterior[dim])
    assert list(opened["month"].values) == ["2020-01", "2020-02"]


def test_the_settings_of_zarr_do_not_change_what_is_stored(tmp_path):
    config = getattr(pytest.importorskip("zarr"), "config", None) or pytest.skip("Zarr 2 has none")
    with config.set({"array.order": "F", "array.write_empty_chunks": False}):
        brief(named(), store=tmp_path)
    assert_same_draws(brief(named(), store=tmp_path), in_memory(named))


def test_draws_are_on_the_disk_before_the_state_that_counts_them(tmp_path, monkeypatch):
    sync, write, synced, checked = files.sync, folder.Folder.write, {}, []

    def noting(path):
        synced[path] = path.is_dir() or path.read_bytes()
        sync(path)

    def checking(self, name, value):
        for chunk in tmp_path.glob(f"*/*/{name[-1]}.*"):
            assert synced[chunk] == chunk.read_bytes()
            checked.append(synced[chunk.parent])
        write(self, name, value)

    monkeypatch.setattr(files, "sync", noting)
    monkeypatch.setattr(folder.Folder, "write", checking)
    brief(normal(2)(), store=tmp_path)
    assert len(checked) > 10
