"""A result holds what `pm.sample` would record, or the call is refused before it samples."""

import contextlib
from functools import partial

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import QUIET
from pytensor.compile.builders import OpFromGraph
from test_store_names import brief

import pymc_chmc
from pymc_chmc.target.density import Density

STEADIED = {
    "softplus": lambda x: pt.log(1 + pt.exp(x)),
    "logistic": lambda x: pt.exp(x) / (1 + pt.exp(x)),
    "log_sigmoid": lambda x: pt.log(pt.sigmoid(-x)),
    "log_sum": lambda x: pt.log(pt.exp(x * np.array([1, 1.01])).sum()),
    "log_softmax": lambda x: pt.log(pt.special.softmax(x * np.array([1, 3.0]), axis=0)),
    "log_erfc": lambda x: pt.log(pt.erfc(x)),
    "log1p": lambda x: pt.log(1 + x * 1e-25),
}
WHOLE = {
    "wraps": lambda x: (x > 0).astype("int8") * np.int8(100) * np.array([1, 3], "int8") * 1.0,
    "unsigned": lambda x: ((x < 0).astype("uint8") - np.uint8(1)) * 1.0,
    "wide": lambda x: ((x > 0) * np.int64(2**60) + np.int64(1) - (x > 1) * np.int64(2**60)) * 1.0,
    "counted": lambda x: (x > np.arange(300)).sum(dtype="int8", acc_dtype="int8") * 1.0,
}


@pytest.mark.parametrize("formulas", [STEADIED, *({k: f} for k, f in WHOLE.items())], ids=min)
def test_deterministics_are_pymcs(formulas):
    with pm.Model() as model:
        x = pm.Normal("x", 800, 1)
        graphs = [pm.Deterministic(name, formula(x)) for name, formula in formulas.items()]
    found = brief(model).posterior.isel(chain=0, draw=-1)
    expected = model.compile_fn(model.replace_rvs_by_values(graphs))({"x": found["x"].values})
    for name, value in zip(formulas, expected, strict=True):
        assert np.isfinite(value).all()
        np.testing.assert_allclose(found[name], value, 1e-9, 1e-300, err_msg=name)


def in_a_scan(formula, x):
    return pytensor.scan(formula, [x + np.arange(3.0)], return_updates=False)


def in_an_op(formula, x):
    return OpFromGraph([given := pt.dscalar()], [formula(given)])(x)


@pytest.mark.parametrize(
    "inside", [in_a_scan, in_an_op, lambda f, x: in_an_op(partial(in_a_scan, f), x)]
)
def test_formulas_inside_an_op_are_steadied_too(inside):
    with pm.Model() as model:
        x = pm.Normal("x", 800, 1)
        for name, formula in STEADIED.items():
            pm.Potential(f"{name} term", 1e-6 * pm.Deterministic(name, inside(formula, x)).sum())
    assert Density(model, model.value_vars, model.initial_point(), {}).is_vector_code
    found = brief(model).posterior.isel(chain=0, draw=-1)
    outside = model.replace_rvs_by_values([formula(x) for formula in STEADIED.values()])
    expected = model.compile_fn(outside)({"x": found["x"].values})
    for name, value in zip(STEADIED, expected, strict=True):
        np.testing.assert_allclose(found[name].values.ravel()[: value.size], value, 1e-9, 1e-300)


def test_integers_that_cannot_overflow_keep_the_vector_code():
    with pm.Model() as model:
        x = pm.Normal("x", shape=300)
        pm.Potential("steps", (1 - 2 * (x > 0)) * (x > 1).sum() * 1e-3)
    assert Density(model, model.value_vars, model.initial_point(), {}).is_vector_code


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("name", ["draw", "chain", "x_dim_0"])
def test_a_variable_with_the_name_of_a_dimension_is_refused_at_once(name, discrete, monkeypatch):
    with pm.Model() as model:
        pm.Normal("x", shape=2)
        pm.Bernoulli(name, 0.5) if discrete else pm.Normal(name)
    monkeypatch.setattr(pm, "sample", None)
    monkeypatch.setattr("pymc_chmc.run.pool.Pool.run", None)
    with pytest.raises(ValueError, match=f"{name}.*Rename"):
        brief(model)


def misfit():
    with pm.Model(coords={"day": [7, 8, 9]}) as model:
        x = pm.Normal("x", dims="day")
        pm.Deterministic("change", x[1:] - x[:-1], dims="day")
        pm.Deterministic("outer", x[:, None] * x, dims=("day", "day"))
    return model


@pytest.mark.parametrize("way", ["memory", "store", "callback"])
def test_dims_that_do_not_fit_cost_only_their_labels(way, tmp_path):
    options = {"store": {"store": tmp_path}, "callback": {"callback": lambda **_: 0, "cores": 1}}
    with pytest.warns(UserWarning, match="'day' on change, whose length there is 2"):
        found = brief(misfit(), **options.get(way, {})).posterior
    x = found["x"].values
    np.testing.assert_allclose(found["change"], np.diff(x))
    np.testing.assert_allclose(found["outer"], x[..., None] * x[..., None, :])
    assert list(found["day"].values) == [7, 8, 9]


def test_in_pymcs_loop_the_step_warns_of_them_before_the_first_draw():
    def stop(**_):
        raise SystemExit

    warns = pytest.warns(UserWarning, match="cannot hold change, whose 'day' has length 2")
    with misfit(), warns, contextlib.suppress(SystemExit):
        pm.sample(step=pymc_chmc.ChaoticHMC(), cores=1, callback=stop, **QUIET)


def test_numpys_error_settings_change_no_draw():
    def draws():
        with pm.Model():
            pm.Normal("y", pm.Normal("m"), pm.HalfNormal("s", shape=3), observed=[0, 1, 0.2])
            return pymc_chmc.sample(50, tune=300, random_seed=1, **QUIET).posterior["m"]

    expected = draws()
    with np.errstate(all="raise"):
        np.testing.assert_array_equal(draws(), expected)
