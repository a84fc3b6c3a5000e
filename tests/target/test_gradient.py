"""Which code computes a gradient, when it is built again, and what is left to PyTensor."""

import importlib
import pickle
import sys

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import QUIET, PythonOp, assert_normal
from numba.core import event
from pytensor.scan.utils import until
from scipy import stats

import pymc_chmc
from pymc_chmc import ChaoticHMC
from pymc_chmc.compiler.fallback.compiled_graph import CompiledGraph
from pymc_chmc.compiler.vector_program import VectorProgram
from pymc_chmc.native.evaluator import Evaluator
from pymc_chmc.target.outputs import Outputs, recorded_variables


def rows(count, seed=0):
    rng = np.random.default_rng(seed)
    return {"x": rng.normal(size=count), "y": rng.poisson(2, count)}


def counts(data, hold=pm.Data):
    with pm.Model() as model:
        rate = pt.exp(pm.Normal("slope") * hold("x", data["x"]))
        pm.Poisson("counts", rate, observed=hold("y", data["y"]), shape=rate.shape)
        pm.Deterministic("rate", rate)
    return model


def assert_lp(step, point, data):
    point, (record,) = step.step(point)
    terms = stats.poisson.logpmf(data["y"], np.exp(point["slope"] * data["x"]))
    assert record["lp"] == pytest.approx(terms.sum() + stats.norm.logpdf(point["slope"]))


@pytest.mark.parametrize(("rewrite", "kind"), [(True, VectorProgram), (False, CompiledGraph)])
def test_the_switch(rewrite, kind):
    model = counts(rows(500))
    step = ChaoticHMC(model=model, rewrite=rewrite)
    assert type(step._target.program) is kind
    assert_lp(step, model.initial_point(), rows(500))


def test_new_data_count_between_chains_and_in_mid_chain():
    model = counts(rows(500))
    step = ChaoticHMC(model=model)
    for seed, count in enumerate([700, 700, 90, 90], 1):
        pm.set_data(rows(count, seed), model)
        assert_lp(step, model.initial_point(), rows(count, seed))


def test_a_copy_in_another_process_would_compute_the_same():
    density = ChaoticHMC(model=counts(rows(500)))._target
    copy, points = pickle.loads(cloudpickle.dumps(density)), np.array([[0.1], [-0.7]])
    np.testing.assert_array_equal(Evaluator(copy).map(points), Evaluator(density).map(points))


def compilations(model, **options):
    with event.install_recorder("numba:run_pass") as recorder:
        pymc_chmc.sample(2, tune=0, chains=1, model=model, **QUIET, **options)
    return len(recorder.buffer)


def test_data_of_another_length_are_not_compiled_again():
    model = counts(rows(500))
    compilations(model)
    pm.set_data(rows(int(np.random.default_rng().integers(600, 9000))), model)
    assert compilations(model) == 0


@pytest.mark.parametrize("rewrite", [True, False])
@pytest.mark.slow
def test_large_constants_are_compiled_once(rewrite):
    first, second = (counts(rows(150_000), lambda _, values: values) for _ in range(2))
    compilations(first, rewrite=rewrite)
    assert compilations(second, rewrite=rewrite) == 0
    step = ChaoticHMC(model=second, rewrite=rewrite)
    assert_lp(step, second.initial_point(), rows(150_000))


def _in_a_loop(x):
    def step(total, x):
        return total + x / 2, until(total > 1e300)

    return pytensor.scan(step, [], [x * 0], [x], n_steps=2)[0][-1]


@pytest.mark.parametrize("identity", [PythonOp(), _in_a_loop])
@pytest.mark.slow
def test_pytensor_compiles_only_the_terms_that_vector_code_cannot(identity):
    with pm.Model() as model:
        pm.Normal("y", identity(pm.Normal("x")), observed=2.0)
    assert isinstance(ChaoticHMC(model=model)._target.program.remainder, CompiledGraph)
    idata = pymc_chmc.sample(500, tune=200, chains=2, random_seed=1, model=model, **QUIET)
    assert_normal(idata.posterior["x"], 1, 0.5**0.5)


def test_pytensor_compiles_only_the_recorded_variables_that_vector_code_cannot():
    with pm.Model() as model:
        x = pm.Normal("x", shape=2)
        pm.Deterministic("odd", PythonOp()(x))
        pm.Deterministic("twice", 2 * x)
    point, recorded = model.initial_point(), recorded_variables(model, None, False)
    outputs = Outputs(model, model.value_vars, {v.name: v for v in recorded}, point, {})
    found = outputs.variables(outputs(np.array([[1.0, 3.0]])))
    assert [(name, *value[0]) for name, value in found.items()] == [
        ("x", 1, 3), ("odd", 1, 3), ("twice", 2, 6),
    ]  # fmt: skip
    assert outputs._program.output_size == 2


def test_vector_code_that_is_wrong_is_not_used(monkeypatch, caplog):
    monkeypatch.setattr(VectorProgram, "__call__", lambda _, __, target: target.fill(0))
    model = counts(rows(500))
    step = ChaoticHMC(model=model)
    assert type(step._target.program) is CompiledGraph
    assert_lp(step, model.initial_point(), rows(500))
    assert "Please report it" in caplog.text
    caplog.clear()


def test_pytensor_is_as_it_was_for_others():
    model = counts(rows(500))

    def compiled_ops():
        function = model.compile_dlogp(mode=pytensor.compile.Mode("py", "fast_run")).f
        return sorted(str(node.op) for node in function.maker.fgraph.apply_nodes)

    before = compiled_ops(), str(pytensor.config)
    ChaoticHMC(model=model)
    assert (compiled_ops(), str(pytensor.config)) == before


@pytest.mark.skipif(not pytensor.config.cxx, reason="needs a C compiler")
def test_others_still_get_pytensors_c_loop(monkeypatch):
    monkeypatch.delitem(sys.modules, "pytensor.link.c.cvm", raising=False)
    pymc_chmc.sample(5, tune=5, chains=1, model=counts(rows(20)), **QUIET)
    assert hasattr(importlib.import_module("pytensor.link.c.cvm"), "CVM")
