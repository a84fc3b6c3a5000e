"""Compiled functions that the kernel calls by address, so that it need not know their types.

A routine is `function(parameters, scratch, vector) -> float`, where the first two are
C-contiguous arrays, or nested tuples of them. Each is compiled when it is first used, and cached
on disk by itself.
"""

import ctypes
import itertools
import threading
import types
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from pymc_chmc.native.calls import call_address
from pymc_chmc.native.jit import Floats, c_function

Routine = Callable[[Any, Any, Floats], float]
_SIGNATURE = numba.float64(numba.types.CPointer(numba.int64))
_C_FUNCTION = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_void_p)
_VECTOR = numba.float64[::1]
_compiled: dict[Routine, Any] = {}
_compiling = threading.Lock()
# Each routine's copy of `_entry_point` gets its own values for these.
_ROUTINE: Any = None
_ARGUMENTS: Any = None


def _arrays(nested: Any) -> list[Any]:
    return [a for each in nested for a in _arrays(each)] if isinstance(nested, tuple) else [nested]


def table(parameters: Any, scratch: Any, size: int) -> Any:
    """Return each array's address and shape, the vector's first. Keep the arrays alive."""
    arrays = _arrays((parameters, scratch))
    if not all(array.flags.c_contiguous for array in arrays):
        raise ValueError("A routine's parameters must be C-contiguous.")
    return np.array([0, size, *(n for a in arrays for n in (a.ctypes.data, *a.shape))], np.int64)


def address(routine: Routine, parameters: Any, scratch: Any) -> int:
    """Return the routine's address. Its arguments must always have the types of these."""
    if routine not in _compiled:
        with _compiling:
            kinds = numba.types.Tuple([_VECTOR, *map(numba.typeof, (parameters, scratch))])
            names = {**globals(), "_ROUTINE": routine, "_ARGUMENTS": kinds}
            function = types.FunctionType(_entry_point.__code__, names)
            function.__qualname__ = f"{routine.__module__}.{routine.__name__}".replace(".", "_")
            _compiled.setdefault(routine, c_function(_SIGNATURE, function))
    return int(_compiled[routine].address)


class Bound:
    """A routine with its parameters and scratch, for Python to call on vectors of one size."""

    def __init__(self, routine: Routine, parameters: Any, scratch: Any, size: int) -> None:
        self._held, self._table = (parameters, scratch), table(parameters, scratch, size)
        self.address, self.table_address = (
            address(routine, parameters, scratch),
            self._table.ctypes.data,
        )
        self._function = _C_FUNCTION(self.address)

    def __call__(self, vector: Floats) -> float:
        """Run the routine on a contiguous vector."""
        self._table[0] = vector.ctypes.data
        return float(self._function(self.table_address))


def _entry_point(table: Any) -> Any:
    vector, parameters, scratch = _read(table, _ARGUMENTS)
    return _ROUTINE(parameters, scratch, vector)


@intrinsic
def _read(_typing: Any, table: Any, kinds: Any) -> Any:
    """Build nested tuples of arrays from a table's entries."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        slots = itertools.count()

        def entry() -> Any:
            return builder.load(cgutils.gep(builder, arguments[0], next(slots)))

        def build(kind: Any) -> Any:
            if not isinstance(kind, numba.types.Array):
                return context.make_tuple(builder, kind, [build(member) for member in kind])
            array = context.make_array(kind)(context, builder)
            data = builder.inttoptr(entry(), array.data.type)
            shape = [entry() for _ in range(kind.ndim)]
            strides = [context.get_constant(numba.intp, kind.dtype.bitwidth // 8)]
            for length in shape[:0:-1]:
                strides.insert(0, builder.mul(strides[0], length))
            context.populate_array(
                array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None
            )
            return array._getvalue()

        return build(signature.return_type)

    return kinds.instance_type(table, kinds), generate


@intrinsic
def call_routine(_typing: Any, function: Any, vector: Any, table: Any) -> Any:
    """Call a routine, given its own and its table's address."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[1])(context, builder, arguments[1]).data
        builder.store(data, builder.inttoptr(arguments[2], data.type.as_pointer()))
        return call_address(builder, ir.DoubleType(), arguments[0], [arguments[2]])

    return numba.float64(numba.int64, vector, numba.int64), generate
