"""What a release stored opens in every later one. Never write `format_1` again; add a folder.

Format 1 was written by `_model` and `SETTINGS` below: `result.nc` with 20 draws, and `killed.zip`,
a store of 60 draws whose first chain stopped at 20 and whose second stopped in warm-up. `maps` has
one map of each kind, with some points and their preimages.
"""

import shutil
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from helpers import QUIET, assert_normal

import pymc_chmc
from pymc_chmc.chain import saving
from pymc_chmc.chain.codec import Codec, DamagedError
from pymc_chmc.running.storage import record

STORED = Path(__file__).parent / "format_1"
SETTINGS = {"tune": 400, "chains": 2, "random_seed": 1, **QUIET}


def _model():
    """A prior, so that the answers are known, for which warm-up uses most kinds of map."""
    with pm.Model() as model:
        spread = pm.LogNormal("spread", 0, 1)
        steps = pm.Normal("steps", 0, spread, shape=30)
        pm.Normal("level", steps.cumsum(), 1, shape=30)
        pm.Normal("second", pm.Normal("first", 3, 10), 1)
        pm.Gamma("skewed", 0.7, 1)
    return model


def assert_right(idata):
    assert_normal(np.log(idata.posterior["spread"]))
    assert_normal(idata.posterior["second"], 3, 101**0.5)


def test_a_stored_result_resumes_and_warm_starts():
    old = az.from_netcdf(STORED / "result.nc")
    more = pymc_chmc.sample(1000, resume=old, model=_model(), **QUIET)
    np.testing.assert_array_equal(more.posterior["level"][:, :20], old.posterior["level"])
    assert_right(more)
    # A map that was misread would still be exact, but slow.
    assert more.sample_stats["n_steps"].mean() < 1.5 * old.sample_stats["n_steps"].mean()
    warm = pymc_chmc.sample(warm_start=old, model=_model(), random_seed=1, **QUIET)
    assert warm.posterior.attrs["tuning_steps"] < 1000
    assert_right(warm)


def test_a_killed_store_goes_on(tmp_path):
    shutil.unpack_archive(STORED / "killed.zip", tmp_path)
    saved = xr.open_datatree(tmp_path, engine="zarr")["posterior"]["level"].values
    idata = pymc_chmc.sample(60, model=_model(), store=tmp_path, **SETTINGS)
    np.testing.assert_array_equal(idata.posterior["level"][0, :20], saved[0, :20])
    assert_right(pymc_chmc.sample(1000, resume=idata, model=_model(), store=tmp_path, **QUIET))


def test_every_kind_of_map_is_read_as_it_was_written():
    for kind, member, positions, expected in saving.CODEC.loads((STORED / "maps").read_bytes()):
        assert type(member).__name__ == kind
        for found, old in zip(member.inverse(positions, positions), expected, strict=True):
            np.testing.assert_allclose(found, old, rtol=1e-9, atol=1e-9)


def test_a_state_is_data_and_builds_only_listed_classes():
    with pytest.raises(TypeError, match="cannot be stored"):
        saving.CODEC.dumps(record.Record("", {}, {}, {}, []))
    content = Codec([record.Record], {}).dumps(record.Record("", {}, {}, {}, []))
    with pytest.raises(DamagedError, match="unknown kind"):
        saving.CODEC.loads(content)
