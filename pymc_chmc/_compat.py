"""What differs between PyMC 5 and 6, and every private PyMC or PyTensor name that we use."""

from typing import Any

import pymc
import pytensor
from pymc.pytensorf import compile as compile_function
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile.mode import Mode
from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS, compile_numba_function_src
from pytensor.link.numba.linker import NumbaLinker

__all__ = ["compile_function", "rewrite_pregrad"]

PYMC_6 = int(pymc.__version__.split(".")[0]) >= 6


def is_numba(function: Any) -> bool:
    """Say whether a PyTensor function was compiled by the Numba back end."""
    return isinstance(function.maker.linker, NumbaLinker)


def mode_without_numba() -> Any:
    """Return the fastest PyTensor mode that does not need Numba."""
    return Mode(linker="cvm" if pytensor.config.cxx else "vm", optimizer="fast_run")


def numba_cache_key(graph: Any) -> str | None:
    """Return PyTensor's key for a jitted graph, or None if it cannot be cached."""
    return CACHED_SRC_FUNCTIONS.get(graph.py_func)


def compile_source(source: str, name: str, names: dict[str, Any], key: str | None) -> Any:
    """Define a function that Numba can keep in PyTensor's cache directory under `key`."""
    return compile_numba_function_src(source, name, names, cache_key=key)
