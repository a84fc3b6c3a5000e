"""No state of the disk cache changes a result."""

import importlib.util
import os
import subprocess
import sys

import numba
import pytest

from pymc_chmc.native import disk_cache
from pymc_chmc.native.disk_cache import FOLDER, own_entries

FORKED_FITS = """
import itertools, multiprocessing, os, sys
os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={sys.argv[1]}"
import pymc as pm, pytensor.link.numba.cache
from numba.core.bytecode import FunctionIdentity
from scipy import stats

FunctionIdentity._unique_ids = itertools.count(10**6)  # as under PyTensor 2.38.2
PRIORS = {"a": (5, 2), "b": (-7, 3)}

def model(names):
    with pm.Model() as model:
        for name in names:
            pm.Normal(name, *PRIORS[name], shape=3)
    return model

def fit(names):
    from pymc_chmc import ChaoticHMC
    step = ChaoticHMC(model=model(names), rewrite=False)
    point, (record,) = step.step(model(names).initial_point())
    assert step._target.address
    expected = sum(stats.norm(*PRIORS[name]).logpdf(point[name]).sum() for name in names)
    assert abs(record["lp"] - expected) < 1e-6

def in_workers(task):
    workers = [multiprocessing.get_context("fork").Process(target=task, args=n) for n in "ab"]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join()
        assert worker.exitcode == 0

in_workers(lambda n: model(n).compile_dlogp(mode="NUMBA")(model(n).initial_point()))
in_workers(fit)
fit("ab")
"""


@pytest.mark.slow
def test_entries_from_forked_workers_and_from_other_programs_do_not_clash(tmp_path):
    subprocess.run([sys.executable, "-c", FORKED_FITS, tmp_path], check=True)


@pytest.fixture
def declare(tmp_path, monkeypatch):
    """Return a way to declare one cached function afresh, as a new process would."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    (tmp_path / "cached.py").write_text("def half(*x):\n    return x[0] / 2\n")
    spec = importlib.util.spec_from_file_location("__main__", tmp_path / "cached.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)

    def declare(salt=""):
        with own_entries(salt):
            return numba.njit(cache=True)(module.half)

    return declare


def hits(function):
    assert (function(3), function(0.5)) == (1.5, 0.25)
    return sum(function.stats.cache_hits.values())


def test_entries_are_read_back_only_under_the_same_salt(declare):
    assert [hits(declare(salt)) for salt in "aab"] == [0, 2, 0]


@pytest.mark.parametrize("spoil", [reversed, lambda contents: [c[:-100] for c in contents]])
def test_swapped_or_damaged_entries_are_compiled_again(declare, tmp_path, spoil):
    hits(declare())
    paths = list(tmp_path.glob(f"*/{FOLDER}/*"))
    for path, content in zip(paths, spoil([p.read_bytes() for p in paths]), strict=True):
        path.write_bytes(content)
    assert [hits(declare()), hits(declare())] == [0, 2]


def test_a_call_from_python_does_not_get_the_entry_of_a_call_from_numba(declare):
    inner = declare()
    assert numba.njit(lambda x: inner(x))(3) == 1.5
    assert [hits(declare()), hits(declare())] == [0, 2]


def test_keys_that_print_alike_are_not_confused(declare, monkeypatch):
    monkeypatch.setattr(disk_cache, "repr", lambda _: "alike", raising=False)
    assert hits(declare()) == 0


def test_an_entry_that_is_not_used_for_months_is_removed(declare, tmp_path):
    hits(declare())
    used = list(tmp_path.rglob(f"{disk_cache.FOLDER}/*"))
    (stale := used[0].with_name("stale")).touch()
    for path in (*used, stale):
        os.utime(path, (0, 0))
    assert hits(declare()) == 2
    disk_cache._prune.cache_clear()
    declare()(1j)
    assert all(path.exists() for path in used)
    assert not stale.exists()


COLD = """
import numba.core.event as event
from pymc_chmc.kernels import ahead, loading
from pymc_chmc.kernels.hmc import loop
with ahead.second_process(), event.install_recorder("numba:compile") as compiled:
    assert not loading.is_cached(loading.load_small_parts)
    loading.load_kernel()
assert loop._run not in [found.data["dispatcher"] for _, found in compiled.buffer]
assert loading.is_cached(loading.load_kernel)
"""


@pytest.mark.slow
@pytest.mark.any_pymc
def test_a_second_process_compiles_the_kernel_and_the_user_is_told(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    run = subprocess.run(
        [sys.executable, "-c", COLD], env=environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    assert run.stderr.count("Compiling.") == 1
