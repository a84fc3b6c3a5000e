"""An executor's workers may die, or hold other code and data than the caller."""

from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from multiprocessing import get_context

import numpy as np
import pymc as pm
import pytest
from helpers import NoGradientOp, normal
from test_store import sample

from pymc_chmc.run import remote
from pymc_chmc.run.draws import Draws

SHIFT = [0.0]


class Shifted(NoGradientOp):
    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.array(inputs[0] - SHIFT[0])


@pytest.mark.parametrize("in_density", [True, False])
def test_a_worker_with_stale_data_is_refused_by_name(in_density, monkeypatch):
    with pm.Model() as model:
        gap = pm.Deterministic("gap", Shifted()(pm.Normal("x")))
        if in_density:
            pm.Normal("seen", gap, observed=0.0)
    with ProcessPoolExecutor(1, get_context("fork")) as executor:
        assert sample(model, executor=executor).posterior["x"].shape == (2, 100)
        monkeypatch.setitem(globals(), "SHIFT", [0.5])
        with pytest.raises(RuntimeError, match=f"worker .* {'seen' if in_density else 'gap'}"):
            sample(model, executor=executor)


def test_a_worker_with_another_version_is_refused_by_name(monkeypatch):
    with ProcessPoolExecutor(1, get_context("fork")) as executor:
        executor.submit(int).result()
        monkeypatch.setattr(remote, "SOURCE_DIGEST", "later")
        with pytest.raises(RuntimeError, match=r"worker .* has pymc_chmc .*later"):
            sample(normal(2)(), executor=executor)


class Dying(ThreadPoolExecutor):
    def __init__(self, tasks):
        super().__init__(1)
        self.tasks = tasks

    def submit(self, *arguments):
        self.tasks -= 1
        if self.tasks >= 0:
            return super().submit(*arguments)
        lost = Future()
        lost.set_exception(BrokenProcessPool("a worker died"))
        return lost


def test_the_draws_outlive_a_worker(monkeypatch):
    monkeypatch.setattr(Draws, "remote_numbers", 400)
    with Dying(10) as executor, pytest.warns(UserWarning, match="short.*a worker died"):
        draws = sample(normal(2)(), 5000, executor=executor).posterior["x"].values
    assert 0 < draws.shape[1] < 5000
    np.testing.assert_array_equal(draws, sample(normal(2)(), draws.shape[1]).posterior["x"])


def test_with_no_draw_to_keep_the_executors_error_is_raised():
    with Dying(0) as executor, pytest.raises(BrokenProcessPool):
        sample(normal(2)(), executor=executor)
