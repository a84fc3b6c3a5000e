"""Wrap PyTensor's Numba graph in a C function whose data are passed by address."""

import hashlib
import warnings
from collections.abc import Sequence
from typing import Any

import numba
import numpy as np

from pymc_chmc.bridge import compat
from pymc_chmc.native.calls import VECTOR_FUNCTION, as_pointer, use_private_copies
from pymc_chmc.native.jit import SOURCE_DIGEST

_WRAPPER = """
def wrapper(source_pointer, target_pointer, table_pointer):
    use_private_copies()
    table = carray(table_pointer, {table_size})
    source = carray(source_pointer, table[0])
    target = carray(target_pointer, table[1])
    try:
        (output,) = graph(source, {data})
    except Exception:
        return 1
    if output.size != target.size:
        return 1
    for i in range(target.size):
        target[i] = output[i]
    return 0
"""
# Numba never frees machine code, so each further copy would keep its memory mappings for good.
_compiled: dict[str, Any] = {}


class CFunction:
    """A `VECTOR_FUNCTION` whose table holds both sizes, then each shared address and shape."""

    def __init__(self, function: Any, size: int, output_size: int) -> None:
        arguments, slot = [], 2
        for variable in function.maker.fgraph.inputs[1:]:
            shape = "".join(f"table[{slot + 1 + axis}], " for axis in range(variable.ndim))
            dtype = np.dtype(variable.dtype).type.__name__
            arguments.append(f"carray(as_pointer(table[{slot}]), ({shape}), np.{dtype})")
            slot += 1 + variable.ndim
        self.table = np.zeros(slot, np.int64)
        self.table[:2] = size, output_size  # not in the code, which then serves any length
        source = _WRAPPER.format(table_size=slot, data=", ".join(arguments))
        self._compiled = _compile(source, function.vm.jit_fn)
        self.address: int = self._compiled.address

    def point_at(self, values: Sequence[Any]) -> None:
        """Make the function read these arrays."""
        self._data = [np.require(value, requirements=["C", "A"]) for value in values]
        self.table[2:] = [n for data in self._data for n in (data.ctypes.data, *data.shape)]


def _compile(source: str, graph: Any) -> Any:
    key = compat.numba_cache_key(graph)
    if key is not None:
        key = hashlib.sha256(f"{key}{source}{SOURCE_DIGEST}".encode()).hexdigest()
    if key in _compiled:
        return _compiled[key]
    names = {
        "graph": graph,
        "carray": numba.carray,
        "as_pointer": as_pointer,
        "np": np,
        "use_private_copies": use_private_copies,
    }
    wrapper = compat.compile_source(source, "wrapper", {"__name__": __name__, **names}, key)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", numba.NumbaWarning)  # huge constants are not cached
        compiled = numba.cfunc(VECTOR_FUNCTION, cache=key is not None)(wrapper)
    return compiled if key is None else _compiled.setdefault(key, compiled)
