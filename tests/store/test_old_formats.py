"""What a release stored opens in every later one. Never write `format_1` again; add a folder.

Format 1 was written by `_model` and `SETTINGS` below: `result.nc` with 20 draws, and `killed.zip`,
a store of 60 draws whose first chain stopped at 20 and whose second stopped in warm-up. `maps` has
one map of each kind, with some points and their preimages. The later formats have a result of
5 draws for each of their models in `_LATER`. `format_3/indicators.zip` is a store of 5 draws that
its own release took for another model's.
"""

import shutil
from pathlib import Path
from typing import NamedTuple

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from helpers import QUIET, NoGradientOp, assert_normal

import pymc_chmc
from pymc_chmc.maps.diagonal import Diagonal
from pymc_chmc.store import record
from pymc_chmc.store.codec import Codec, DamagedError
from pymc_chmc.store.schema import CODEC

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


def _black_box(is_heavy=False):
    """No emulator suits a heavy tail."""
    with pm.Model() as model:
        x = NoGradientOp()(pm.Flat("x", shape=2))
        pm.Potential(
            "box", -(x[0] ** 2) / 2 - (pm.math.log(1 + x[1] ** 2) if is_heavy else x[1] ** 2)
        )
    return model


def _latent():
    with pm.Model() as model:
        length = pm.math.exp(0.3 * pm.Normal("x", shape=1)[0])
        pm.gp.Latent(cov_func=pm.gp.cov.Matern32(1, length)).prior(
            "f", np.arange(80.0)[:, None], reparameterize=False
        )
    return model


def _discrete():
    with pm.Model() as model:
        number = pm.Poisson("number", pm.math.exp(1 + 0.2 * pm.Normal("x", shape=1)))
        pm.Normal("total", number + pm.Bernoulli("on", 0.5, shape=10).sum(), 3)
    return model


def _indicators():
    """Format 2 has no transport for them."""
    with pm.Model() as model:
        slopes = pm.Bernoulli("on", 0.5, shape=10) * pm.Normal("slope", shape=10)
        design = np.cos(np.arange(400.0) ** 2).reshape(40, 10)
        pm.Normal("y", design @ slopes, observed=design[:, 0])
        pm.Normal("x", shape=1)
    return model


def _ridge():
    """Its emulator has a shear, and leaps."""
    with pm.Model() as model:
        x = NoGradientOp()(pm.Flat("x", shape=2))
        pm.Potential("box", -(x[0] ** 2) / 2 - ((x[1] - x[0] ** 2) / 0.2) ** 2 / 2)
    return model


def _angle():
    """It is sliced, for its heavy tail."""
    with _black_box(is_heavy=True) as model:
        pm.VonMises("angle", 0, 0.5)
    return model


def _shapes():
    """Its map follows the shape only within limits."""
    with pm.Model() as model:
        rate, spread = pm.LogNormal("rate", 0, 0.6), pm.LogNormal("spread", 0, 0.9)
        pm.Normal("y", pm.Gamma("times", 3 * spread, rate, shape=10)[:2], 0.5, observed=[0.3, 0.7])
        pm.Normal("x", shape=1)
    return model


_LATER = {
    "format_2/emulated": _black_box,
    "format_2/sliced": lambda: _black_box(is_heavy=True),
    "format_2/latent": _latent,
    "format_2/discrete": _discrete,
    "format_2/indicators": _indicators,
    "format_3/indicators": _indicators,
    "format_4/emulated": _ridge,
    "format_4/sliced": _angle,
    "format_4/limited": _shapes,
    "format_4/indicators": _indicators,
}


@pytest.mark.parametrize("name", _LATER)
def test_a_result_of_a_later_format_resumes(name):
    old = az.from_netcdf(STORED.parent / f"{name}.nc")
    more = pymc_chmc.sample(600, resume=old, model=_LATER[name](), **QUIET)
    np.testing.assert_array_equal(more.posterior["x"][:, :5], old.posterior["x"])
    assert_normal(more.posterior["x"][..., 0])
    assert more.sample_stats["acceptance_rate"].mean() > 0.6  # as a misread emulator would not be


def test_an_old_result_is_explained_and_goes_on_with_every_statistic():
    old = az.from_netcdf(STORED.parent / "format_2/discrete.nc")
    assert "number: summed over windows" in str(pymc_chmc.explain(old))
    more = pymc_chmc.sample(5, resume=old, model=_discrete(), **QUIET)
    assert (
        {"accept", "scaling"} < set(more.sample_stats.data_vars) == set(old.sample_stats.data_vars)
    )
    assert "scaling" not in pymc_chmc.sample(5, model=_discrete(), **SETTINGS).sample_stats


def test_a_store_of_indicators_opens_and_goes_on(tmp_path):
    shutil.unpack_archive(STORED.parent / "format_3/indicators.zip", tmp_path)
    saved = xr.open_datatree(tmp_path, engine="zarr")["posterior"]["slope"].values
    idata = pymc_chmc.sample(5, model=_indicators(), store=tmp_path, **SETTINGS)
    more = pymc_chmc.sample(600, resume=idata, model=_indicators(), store=tmp_path, **QUIET)
    np.testing.assert_array_equal(more.posterior["slope"][:, :5], saved)
    assert_normal(more.posterior["x"][..., 0])


def test_every_kind_of_map_is_read_as_it_was_written():
    for kind, member, positions, expected in CODEC.loads((STORED / "maps").read_bytes()):
        assert type(member).__name__ == kind
        for found, old in zip(member.inverse(positions, positions), expected, strict=True):
            np.testing.assert_allclose(found, old, rtol=1e-9, atol=1e-9)


def test_a_state_is_data_and_builds_only_listed_classes():
    with pytest.raises(TypeError, match="cannot be stored"):
        CODEC.dumps(record.Record("", {}, {}, {}, []))
    content = Codec({}, {}, [record.Record]).dumps(record.Record("", {}, {}, {}, []))
    with pytest.raises(DamagedError, match="unknown kind"):
        CODEC.loads(content)


def test_the_format_does_not_depend_on_the_names_of_classes_or_fields():
    class Renamed(NamedTuple):
        middle: np.ndarray
        width: np.ndarray

    content = CODEC.dumps(Diagonal(np.zeros(2), np.ones(2)))
    codec = Codec({"Diagonal": (Renamed, "centre scale")}, {})
    assert codec.loads(content).width.tolist() == [1, 1]
    assert codec.dumps(codec.loads(content)) == content
