"""The functions that a program calls, found by name in each process that runs it."""

import contextlib
import functools
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.extending import get_cython_function_address
from scipy.special import cython_special

FORTRAN, SCIPY, LLVM = "fortran", "scipy", "llvm"
_IN_BLAS = ("dgemm", "dsyrk", "dtrsm", "dtrsv")


def find(kind: str, name: str) -> tuple[int, Any]:
    """Return a function's address, and what must be kept while it is used.

    The name of one that LLVM is to compile is its module's text.
    """
    if kind == LLVM:
        engine = _compiled(name)
        return engine.get_function_address("main"), engine
    if kind == FORTRAN:
        module = f"scipy.linalg.cython_{'blas' if name in _IN_BLAS else 'lapack'}"
        return get_cython_function_address(module, name), None
    return get_cython_function_address(cython_special.__name__, _on_doubles(name)), None


@functools.cache
def _on_doubles(name: str) -> str:
    """Cython exports one function for each type, and tells its signature in the capsule."""
    for key, capsule in cython_special.__pyx_capi__.items():
        types = set(str(capsule).split('"')[1].replace("(", "").replace(",", "").split()[:-2])
        if key.removeprefix("__pyx_fuse_").lstrip("0123456789_") == name and types == {"double"}:
            return str(key)
    raise LookupError(f"SciPy has no {name} on doubles")


@functools.lru_cache(maxsize=16)
def _compiled(text: str) -> Any:
    """It is straight code that needs no optimiser. Numba's settings name the processor."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    name, features = numba.config.CPU_NAME, numba.config.CPU_FEATURES
    if features is None:
        features = ""
        with contextlib.suppress(RuntimeError):  # some systems do not tell
            features = llvm.get_host_cpu_features().flatten()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=llvm.get_host_cpu_name() if name is None else name,
        features=features,
        jit=True,
    )
    # In the global context, which is never freed. The collector could free one of the module's own
    # before the engine that still points into it.
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(text), machine)
    engine.finalize_object()
    return engine
