"""Models that would give a wrong posterior are refused, and their harmless twins are not."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import QUIET, PythonOp, assert_normal, run_step
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch import numba_funcify
from pytensor.link.numba.dispatch.basic import numba_njit
from scipy import stats

import pymc_chmc
from pymc_chmc import ChaoticHMC

CODES = np.array([1, 2, 3])
both_ways = pytest.mark.parametrize("call", [ChaoticHMC, lambda: pymc_chmc.sample(5, **QUIET)])


@both_ways
def test_a_minibatch_is_refused_even_if_every_batch_is_alike(call):
    with pm.Model():
        batch = pm.Minibatch(np.r_[np.zeros(9999), 1.0], batch_size=2)
        pm.Normal("y", pm.Normal("x"), observed=batch, total_size=10_000)
        with pytest.raises(ValueError, match="log density is random"):
            call()


def test_the_shape_of_a_draw_is_not_random():
    with pm.Model() as model:
        size = pm.Data("size", np.int64(4))
        pm.Potential("pull", pm.Normal("x") * pm.Normal.dist(shape=size).shape[0])
    assert_normal(run_step(model).posterior["x"], 4)


@pytest.mark.slow
def test_a_distribution_that_is_defined_by_a_random_loop_is_not_random():
    def walk(sd, size):
        def move(last, sd):
            new = pm.Normal.dist(last, sd)
            return new, pm.pytensorf.collect_default_updates([new])

        return pytensor.scan(move, outputs_info=[pt.zeros(())], non_sequences=[sd], n_steps=3)[0]

    with pm.Model() as model:
        pm.CustomDist("x", 2.0, dist=walk)
    assert_normal(run_step(model).posterior["x"][..., 2], 0, 12**0.5)


def _in_a_loop(x):
    return pytensor.scan(lambda i, x: x[i], sequences=[pt.as_tensor(CODES)], non_sequences=[x])[0]


@pytest.mark.parametrize(
    "pick",
    [
        lambda x: x[CODES],
        lambda x: x[-CODES - 1],
        lambda x: x[pm.Data("codes", CODES * 1.0).astype(int)],
        lambda x: x[pm.Data("code", np.int64(3))],
        lambda x: pt.outer(x, x)[CODES - 1, CODES],
        lambda x: pt.zeros(3)[CODES].inc(x),
        lambda x: PythonOp()(x)[CODES],
        _in_a_loop,
    ],
)
@both_ways
def test_an_index_out_of_range_is_refused_with_the_size(call, pick):
    with pm.Model():
        pm.Potential("term", -(pick(pm.Normal("x", shape=3)) ** 2).sum())
        with pytest.raises(IndexError, match=r"index (3|-4) .* size 3"):
            call()


@pytest.mark.parametrize("sample", [run_step, lambda model: pymc_chmc.sample(model=model)])
def test_an_index_in_a_deterministic_is_checked(sample):
    with pm.Model() as model:
        pm.Deterministic("picked", pm.Normal("x", shape=3)[CODES])
        with pytest.raises(IndexError, match=r"index 3 .* size 3"):
            sample(model)


@pytest.mark.parametrize("new", [{"codes": CODES}, {"weights": [1.0, 1.0]}])
def test_new_data_is_checked_too(new):
    with pm.Model() as model:
        codes, weights = pm.Data("codes", CODES - 1), pm.Data("weights", np.ones(3))
        pm.Normal("y", pm.Normal("x") * weights[codes], observed=CODES)
        step = ChaoticHMC()
        point = step.step(model.initial_point())[0]
        pm.set_data(new)
    for _ in range(2):
        with pytest.raises(IndexError, match=r"out of bounds.*computed from codes"):
            step.step(point)


class Miscompiled(Op):
    """The identity, except under Numba."""

    __props__ = ()

    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.array(inputs[0])

    def grad(self, inputs, output_gradients):
        return list(output_gradients)


@numba_funcify.register(Miscompiled)
def _miscompile(op, **_):
    return numba_njit(lambda x: x + 5.0)


def test_compiled_code_that_is_wrong_is_not_used():
    with pm.Model() as model:
        pm.Potential("energy", -0.5 * (Miscompiled()(pm.Flat("x", shape=2)) ** 2).sum())
    with pytest.warns(RuntimeWarning, match="disagrees"):
        idata = run_step(model)
    assert_normal(idata.posterior["x"][..., 0])


@pytest.mark.parametrize("layout", [np.array, np.asfortranarray, lambda a: np.tile(a, 2)[:, ::2]])
def test_a_large_array_that_is_changed_in_place_is_seen(layout):
    with pm.Model() as model:
        data = pm.Data("data", np.zeros((100, 100)))
        pm.Normal("x", data.sum())
        step = ChaoticHMC(rng=0)
    array, point = layout(np.zeros((100, 100))), model.initial_point()
    for value in (1.0, -2.0, 0.5):
        array[71, 13] = value
        data.set_value(array, borrow=True)
        point, (record,) = step.step(point)
        assert record["lp"] == pytest.approx(stats.norm.logpdf(point["x"], value))
        assert record["acceptance_rate"] > 0


def test_an_op_whose_own_state_changes_between_draws_is_seen():
    class Shifted(PythonOp):
        shift = 0.0

        def perform(self, node, inputs, outputs):
            outputs[0][0] = np.array(inputs[0] - self.shift)

    with pm.Model() as model:
        pm.Potential("energy", -0.5 * Shifted()(pm.Flat("x")) ** 2)
        step = ChaoticHMC(rng=0, step_size=0.01, n_steps=1)
    point = model.initial_point()
    for Shifted.shift in (0.0, 9.0, -9.0):
        point, (record,) = step.step(point)
        assert abs(record["energy_error"]) < 0.01
