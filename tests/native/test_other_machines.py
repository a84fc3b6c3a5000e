"""Other BLAS libraries, other LAPACK integers, Windows' file locks, and a Numba that changed."""

import ctypes
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest
from helpers import toeplitz

from pymc_chmc.compiler.machine import addresses
from pymc_chmc.native import blas
from pymc_chmc.support import files
from pymc_chmc.target.density import Density


class Library:
    def __init__(self, api, each_thread):
        self.internal_api, self.threading_layer = api, "pthreads"
        self._held = threading.local() if each_thread else SimpleNamespace()
        self.dynlib = SimpleNamespace(MKL_Set_Num_Threads_Local=self._swap)

    def get_num_threads(self):
        return getattr(self._held, "count", 0) or 8

    def set_num_threads(self, count):
        self._held.count = count

    def _swap(self, count):
        old, self._held.count = getattr(self._held, "count", 0), count
        return old


@pytest.mark.parametrize(
    ("api", "each_thread"), [("mkl", True), ("blis", True), ("blis", False), ("openblas", False)]
)
def test_every_blas_is_held_to_one_thread_in_each_chain_and_then_freed(
    api, each_thread, monkeypatch
):
    library = Library(api, each_thread)
    monkeypatch.setattr(blas, "libraries", lambda: [library])

    def visit():
        with blas.one_thread:
            return library.get_num_threads()

    with ThreadPoolExecutor(1) as other:
        with blas.one_thread:
            assert [other.submit(visit).result(), library.get_num_threads()] == [1, 1]
        assert other.submit(library.get_num_threads).result() == library.get_num_threads() == 8


def test_the_blas_that_is_loaded_is_limited():
    before = [library.get_num_threads() for library in blas.libraries()]

    def visit():
        with blas.one_thread:
            return {library.get_num_threads() for library in blas.libraries()}

    with ThreadPoolExecutor(1) as other:
        assert visit() | other.submit(visit).result() | visit() <= {1}
    assert [library.get_num_threads() for library in blas.libraries()] == before


def test_a_lapack_with_64_bit_integers_gives_the_same(monkeypatch):
    bundled = list((Path(np.__file__).parents[1] / "numpy.libs").glob("*openblas64_*"))
    if not bundled:
        pytest.skip("this NumPy brings no such library")
    wide, asked = ctypes.CDLL(str(bundled[0])), set()

    def address(_, name):
        asked.add(name)
        return ctypes.cast(getattr(wide, f"scipy_{name}_64_"), ctypes.c_void_p).value

    def output():
        with pm.Model() as model:
            cov = pm.HalfNormal("a") * toeplitz(40) + pm.HalfNormal("b") * np.eye(40)
            pm.MvNormal("y", 0, cov, observed=np.cos(np.arange(40.0)))
        found = np.empty(3)
        Density(model, model.value_vars, model.initial_point(), {})(np.array([0.3, -0.2]), found)
        return found

    expected = output()
    monkeypatch.setattr(addresses, "get_cython_function_address", address)
    np.testing.assert_allclose(output(), expected, 1e-10)
    assert "dpotrf" in asked


def test_a_file_that_a_reader_holds_is_replaced_once_it_lets_go(tmp_path, monkeypatch):
    replace, refusals = os.replace, [3]

    def as_on_windows(*paths):
        refusals[0] -= 1
        if refusals[0] >= 0:
            raise PermissionError
        replace(*paths)

    monkeypatch.setattr(os, "replace", as_on_windows)
    files.replace(tmp_path / "state", b"new", synced=True)
    refusals[0] = 1000
    with pytest.raises(PermissionError):
        files.replace(tmp_path / "state", b"newer", synced=True, patience=0.01)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"new"]


# An empty stand-in for the package, since PyMC takes long to import.
CHANGED_NUMBA = """
import sys, types, warnings
import numba, numpy as np
from numba.core import caching, codegen
exec(sys.argv[2])
package = sys.modules["pymc_chmc"] = types.ModuleType("pymc_chmc")
package.__path__ = [sys.argv[1]]
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    from pymc_chmc.native import routines
    from pymc_chmc.native.jit import inner

    def total(parameters, scratch, vector):
        return parameters[0] + vector[1]

    for _ in range(2):
        found = routines.Bound(inner(total), np.ones(1), np.ones(1), 2)(np.array([0.0, 2.0]))
        assert found == 3.0
print(sum("differs from those that pymc_chmc knows" in str(each.message) for each in caught))
"""


@pytest.mark.parametrize(
    "change",
    [
        "",
        "del codegen.JITCodeLibrary",
        "f = codegen.CPUCodegen._module_pass_manager\n"
        "codegen.CPUCodegen._module_pass_manager = lambda s, **k: "
        "f(s, **k) if 'numba' in sys._getframe(1).f_globals['__name__'] else None",
        "del caching.IndexDataCacheFile",
        "caching.IndexDataCacheFile.evict = lambda self: None",
    ],
    ids=["none", "class", "signature", "cache class", "cache method"],
)
def test_a_numba_whose_private_parts_changed_still_compiles_with_one_warning(change, tmp_path):
    package = str(Path(blas.__file__).parents[1])
    run = subprocess.run(
        [sys.executable, "-c", CHANGED_NUMBA, package, change],
        env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert run.stdout == f"{int(bool(change))}\n", run.stderr
