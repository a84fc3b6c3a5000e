import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import QUIET, NoGradientOp, normal, run_step
from pymc.exceptions import SamplingError

import pymc_chmc
from pymc_chmc import ChaoticHMC

BAD = {
    "coupling": [-1, np.nan, np.inf, "1", None, True],
    "step_size": [0, -0.1, np.nan, np.inf, [0.1]],
    "n_steps": [0, 2.5, True, 2000],
    "path_length": [0, np.nan, "long"],
    "max_steps": [0, None, 1.5],
    "metric": ["diagonal", None, np.eye(2)],
    "integrator": ["verlet", 1],
    "is_cov": ["yes"],
    "refresh": [-0.1, 1.1, np.nan],
    "jitter": ["no", 0.5],
    "rewrite": ["no", 0.5],
    "target_accept": [0, 1, np.nan],
    "Emax": [0, np.nan],
    "scaling": [
        [1, 2, 3],
        [1, np.nan],
        [1, 0],
        [[1, 2], [2, 1]],
        [[1, 0.5], [0, 1]],
        [[0, 1], [1, 0]],
        [[1], [1, 2]],
        "wide",
        [1j, 1],
    ],
    "rng": [-1, "seed"],
    "vars": ["x", [3]],
    "compile_kwargs": ["NUMBA", {"mode": "NUMBER"}],
    "initial_point": [{"y": 1}, 3],
}


@pytest.mark.parametrize(
    ("name", "value"), [(n, v) for n, values in BAD.items() for v in values], ids=str
)
def test_a_bad_argument_is_refused_by_name(name, value):
    with normal(2)(), pytest.raises((TypeError, ValueError), match=name):
        ChaoticHMC(**{name: value})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"step_size": 0.1, "n_steps": 3, "path_length": 1}, "Leave one out"),
        ({"step_size": 1e-4, "path_length": 1}, "Raise max_steps"),
        ({"scaling": [1, 1], "metric": "dense"}, "Give one of the two"),
        ({"stepsize": 0.1}, "Did you mean 'step_size'"),
        ({"metric": "lowrank"}, "Did you mean 'low_rank'"),
        ({"model": "mine"}, "model must be a pm.Model"),
    ],
)
@pytest.mark.parametrize("call", [ChaoticHMC, pymc_chmc.sample])
def test_the_error_gives_the_fix(call, options, message):
    with normal(2)(), pytest.raises((TypeError, ValueError), match=message):
        call(**options)


def test_lists_integers_and_numpy_scalars_are_ordinary_input():
    model = normal(2)()
    numpy = {"step_size": np.float32(0.5), "n_steps": np.int8(3), "scaling": np.array([1, 2])}
    numpy |= {"coupling": np.array(1), "jitter": np.True_, "refresh": np.int64(1)}
    plain = {"step_size": 0.5, "n_steps": 3, "scaling": [1.0, 2.0]}
    draws = [
        run_step(model, 9, 9, ChaoticHMC(model=model, **o)).posterior["x"] for o in (numpy, plain)
    ]
    np.testing.assert_array_equal(*draws)


def test_refresh_zero_warns():
    with normal(2)(), pytest.warns(UserWarning, match="energy shell") as caught:
        ChaoticHMC(refresh=0)
    assert caught[0].filename == __file__


def test_a_dense_metric_states_its_limit():
    with normal(6000)(), pytest.raises(ValueError, match=r"limited to 5000 .*'low_rank'"):
        ChaoticHMC(metric="dense")


def test_discrete_variables():
    with pm.Model():
        count = pm.Poisson("count", 3)
        with pytest.raises(ValueError, match="no continuous"):
            ChaoticHMC()
        x = pm.Normal("x")
        with pytest.raises(ValueError, match=r"discrete count.*other steps move x"):
            ChaoticHMC([count])
        with pytest.raises(ValueError, match="twice"):
            ChaoticHMC([x, x])
        with pytest.raises(ValueError, match=r"target_ess needs.*options for metropolis"):
            pymc_chmc.sample(target_ess=100, metropolis={"scaling": 2})


def test_an_op_without_a_gradient_names_its_variable():
    with pm.Model():
        pm.Normal("fine")
        pm.Potential("opaque", NoGradientOp()(pm.Normal("blocked")))
        with pytest.raises(ValueError, match="no gradient with respect to blocked, because"):
            ChaoticHMC(emulate=False)


@pytest.mark.parametrize("run", [run_step, lambda model: pymc_chmc.sample(model=model, **QUIET)])
def test_an_impossible_start_names_its_variable(run):
    with pm.Model() as model:
        pm.Exponential("impossible", pm.HalfNormal("rate"), observed=-1)
    with pytest.raises(SamplingError, match=r"log density of impossible is not finite.*initvals"):
        run(model)


def test_a_start_without_a_gradient_names_its_variable():
    with pm.Model() as model:
        pm.Normal("fine")
        pm.Potential("cusp", -pt.sqrt(pt.abs(pm.Normal("pointed"))))
    with pytest.raises(SamplingError, match="gradient of pointed is not finite"):
        run_step(model, tune=0)
