"""`sample` loses no draw and no digit, and leaves user code and processes as it found them."""

import os
import shutil
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import threadpoolctl
from helpers import QUIET, PythonOp, normal

import pymc_chmc
from pymc_chmc.kernels.hmc.kernel import HmcKernel
from pymc_chmc.native import blas


def sample(model, **options):
    settings = {"tune": 50, "chains": 2, "cores": 2, "random_seed": 1, **QUIET, **options}
    return pymc_chmc.sample(100, model=model, **settings)


@pytest.mark.slow
def test_every_dtype_comes_back_exactly():
    tables = {
        "int64": np.array([-(2**63), 2**63 - 1, 2**53 + 1, -(2**53) - 1]),
        "uint64": np.array([2**64 - 1, 2**63 + 1, 0, 2**53 + 1], "uint64"),
        "int8": np.array([-128, 127, 0, 1], "int8"),
        "bool": np.array([True, False, False, True]),
        "float32": np.array([0.1, np.inf, np.nan, 1e-40], "float32"),
        "complex128": np.array([0.1 + 0.2j, 1j, -1, 0]),
    }
    with pm.Model() as model:
        winner = pt.argmax(pm.Normal("score", shape=4))
        for name, table in tables.items():
            pm.Deterministic(name, pt.as_tensor(table)[winner])
    posterior = sample(model).posterior
    for name, table in tables.items():
        expected = table[posterior["score"].values.argmax(-1)]
        np.testing.assert_array_equal(posterior[name].values, expected, strict=True)


@pytest.mark.parametrize("in_density", [True, False])
def test_user_code_runs_on_the_calling_thread(in_density):
    threads = set()
    with pm.Model() as model:
        op = PythonOp(lambda _: threads.add(threading.get_ident()))
        mean = pm.Deterministic("mean", op(pm.Normal("x")))
        if in_density:
            pm.Normal("y", mean, observed=1.0)
    posterior = sample(model).posterior
    assert threads == {threading.get_ident()}
    np.testing.assert_array_equal(posterior["mean"], posterior["x"])


class Solver(PythonOp):
    state = None

    def perform(self, node, inputs, outputs):
        Solver.state = np.array(inputs[0])
        time.sleep(1e-5)
        outputs[0][0] = Solver.state


def test_user_code_takes_turns_on_an_executors_threads():
    with pm.Model() as model:
        pm.Normal("y", pm.Deterministic("mean", Solver()(pm.Normal("x"))), observed=0.0)
    with ThreadPoolExecutor(3) as executor:
        idata = sample(model, chains=3, executor=executor)
    x = idata.posterior["x"]
    np.testing.assert_array_equal(idata.posterior["mean"], x)
    np.testing.assert_allclose(idata.sample_stats["lp"], -(x**2) - np.log(2 * np.pi))


def test_deterministics_alone_are_checked_for_convergence(caplog):
    with pm.Model() as model:
        pm.Deterministic("double", 2 * pm.Normal("x"))
    idata = sample(
        model, var_names=["double"], compute_convergence_checks=True, step_size=1e-3, n_steps=1
    )
    assert idata.posterior["double"].shape == (2, 100)
    assert "rhat" in caplog.text


@pytest.mark.filterwarnings("ignore")
def test_a_multi_index_keeps_the_draws():
    index = pd.MultiIndex.from_product([["a", "b"], [1, 2]], names=["letter", "number"])
    with pm.Model(coords={"cell": index}) as model:
        pm.Normal("y", pm.Normal("x", dims="cell"), observed=np.ones(4), dims="cell")
    assert sample(model, compute_convergence_checks=True).posterior["x"].shape == (2, 100, 4)


@pytest.mark.parametrize(
    "idata_kwargs",
    [{"coords": {"side": [1, 2, 3]}, "dims": {"x": ["side"]}}, {"log_likelihood": ["absent"]}],
)
def test_what_fails_after_sampling_warns_and_keeps_the_draws(idata_kwargs):
    with pytest.warns(UserWarning, match="The draws are returned without"):
        idata = sample(normal(2)(), idata_kwargs=idata_kwargs)
    np.testing.assert_array_equal(idata.posterior["x"], sample(normal(2)()).posterior["x"])


def test_a_cancelled_task_is_an_error():
    class Cancelling(Executor):
        def submit(self, *_):
            future = Future()
            threading.Timer(0.05, future.cancel).start()
            return future

    with pytest.raises(RuntimeError, match="executor cancelled"):
        sample(normal(2)(), executor=Cancelling())


def blas_threads():
    return [library.get_num_threads() for library in blas.libraries()]


def test_forked_workers_keep_their_blas_threads():
    blas_threads()
    with threadpoolctl.threadpool_limits(2):
        before = blas_threads()
        with ProcessPoolExecutor(1, get_context("fork")) as executor:
            sample(normal(2)(), executor=executor)
            assert executor.submit(blas_threads).result() == before == blas_threads()
        with blas.one_thread, ProcessPoolExecutor(1, get_context("fork")) as executor:
            assert executor.submit(blas_threads).result() == before


def test_code_that_fails_only_at_the_unjittered_start_does_not_end_the_run():
    with pm.Model() as model:
        pm.Deterministic("copy", PythonOp(lambda x: 1 / float(x))(pm.Normal("x", shape=())))
    assert sample(model).posterior["copy"].shape == (2, 100)


def test_a_result_too_large_for_memory_is_refused_before_any_draw(monkeypatch):
    monkeypatch.setattr(HmcKernel, "start", lambda *_, **__: pytest.fail("warm-up began"))
    with pytest.raises(MemoryError, match=r"would take 3[0-9],[0-9]+ GB.*store.*thin.*var_names"):
        pymc_chmc.sample(10**9, chains=4, model=normal(1000)(), **QUIET)


def test_fits_in_threads_give_their_own_draws_and_leave_every_setting():
    def build(shift):
        with pm.Model() as model:
            pm.Normal("y", pm.Normal("x", shift), pm.HalfNormal("sd"), observed=[0.0, 1.0, 3.0])
        return model

    def settings():
        return pytensor.config.cxx, pytensor.config.mode, list(warnings.filters), blas_threads()

    alone = [sample(build(shift)).posterior["x"] for shift in range(8)]
    before = settings()
    with ThreadPoolExecutor(4) as threads:
        together = list(threads.map(sample, [build(shift) for shift in range(8)]))
    assert settings() == before
    np.testing.assert_array_equal([idata.posterior["x"] for idata in together], alone)


_COLLECTED = """
import gc, numpy as np, pymc as pm, pytensor, pymc_chmc
gc.disable()
ring = []
ring.append(ring)
for power in range(2, 12):
    with pm.Model():
        step = lambda x, rate: sum(rate * x**k / (1 + k) for k in range(power))
        path = pytensor.scan(step, None, [np.float64(0.1)], [pm.Normal("rate", 0, 0.1)],
                             n_steps=60, return_updates=False)
        pm.Normal("y", path, observed=np.zeros(60))
        ring.append(pymc_chmc.ChaoticHMC())
del ring
gc.collect()
"""


@pytest.mark.slow
def test_compiled_scans_may_be_collected_in_any_order():
    assert subprocess.run([sys.executable, "-c", _COLLECTED], check=False).returncode == 0


def test_a_blas_that_is_loaded_later_is_held_to_one_thread_too(tmp_path):
    own = [library for library in blas.libraries() if library.internal_api == "openblas"]
    if not own:
        pytest.skip("needs OpenBLAS")
    script = """if True:
        import ctypes, sys
        from pymc_chmc.native import blas
        count = len(blas.libraries())
        ctypes.CDLL(sys.argv[1])
        import tabnanny  # as the module that brings the library would be
        with blas.one_thread:
            assert [each.get_num_threads() for each in blas.libraries()] == [1] * (count + 1)
    """
    copy = shutil.copy(own[0].filepath, tmp_path)
    assert subprocess.run([sys.executable, "-c", script, copy], check=False).returncode == 0


LAZY_JAX = """
import sys, types
import pymc as pm, pymc_chmc
from helpers import QUIET, NoGradientOp

class Lazy(types.ModuleType):
    def __getattr__(self, name):
        if not name.startswith("__"):
            sys.exit(f"jax.{name} was looked up")
        raise AttributeError(name)

sys.modules["jax"] = Lazy("jax")
with pm.Model():
    pm.Potential("box", -(NoGradientOp()(pm.Flat("x", shape=2)) ** 2).sum())
    assert pymc_chmc.sample(200, chains=1, random_seed=1, **QUIET).sample_stats["emulated"].all()

import numpy as np
from pymc_chmc.kernels import masses, peak

low, high = (peak.Peak(np.array([x]), level, np.eye(1)) for x, level in ((50.0, -99.0), (0.0, 0.0)))
values = lambda x: np.logaddexp(-x[:, 0] ** 2 / 2, -99 - (x[:, 0] - 50) ** 2 / 2)
assert masses.is_negligible(values, low, high, np.random.default_rng(0))
"""


@pytest.mark.any_pymc
@pytest.mark.slow
def test_a_chain_does_not_wake_the_jax_that_arviz_imports_lazily():
    """SciPy's logsumexp does, and two threads that do so at once see half a module."""
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])}
    run = subprocess.run(
        [sys.executable, "-c", LAZY_JAX], env=environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
