"""Calls by address from compiled code: to NumPy's generator, to a C function and to Python.

Addresses are run-time values, so one cached kernel serves every model and every generator.
"""

import ctypes
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_DOUBLES = types.CPointer(types.float64)
# `int64 function(double *source, double *target, int64 *table)`, which gives 0 on success.
VECTOR_FUNCTION = types.int64(_DOUBLES, _DOUBLES, types.CPointer(types.int64))
C_VECTOR_FUNCTION = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * 3)


class Stream(NamedTuple):
    """A NumPy generator's C interface. The generator must outlive it."""

    next_double: int
    state: int

    @classmethod
    def of(cls, rng: np.random.Generator) -> "Stream":
        """Return the stream that advances `rng`."""
        interface = rng.bit_generator.ctypes
        function = ctypes.cast(interface.next_double, ctypes.c_void_p).value
        return cls(int(function or 0), interface.state_address)


def call_address(builder: Any, result: Any, address: Any, arguments: list[Any]) -> Any:
    """Emit a call of a C function whose arguments are pointers, all given as integers."""
    pointers = [builder.inttoptr(argument, cgutils.voidptr_t) for argument in arguments]
    signature = ir.FunctionType(result, [cgutils.voidptr_t] * len(pointers))
    return builder.call(builder.inttoptr(address, signature.as_pointer()), pointers)


@intrinsic
def uniform(_typing: Any, stream: Any) -> Any:
    """Draw from [0, 1)."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        function, state = cgutils.unpack_tuple(builder, arguments[0], 2)
        return call_address(builder, ir.DoubleType(), function, [state])

    return types.float64(stream), generate


@intrinsic
def call_native(_typing: Any, function: Any, source: Any, target: Any, table: Any) -> Any:
    """Call a `VECTOR_FUNCTION`."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return call_address(builder, ir.IntType(64), arguments[0], list(arguments[1:]))

    return types.int64(types.int64, types.int64, types.int64, types.int64), generate


@intrinsic
def call_python(_typing: Any, identity: Any) -> Any:
    """Call the Python object with this `id`. What it raises leaves the kernel unchanged.

    A ctypes callback would print and drop the exception, and a Ctrl-C with it.
    """

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        python = context.get_python_api(builder)
        gil = python.gil_ensure()
        result = python.call_function_objargs(builder.inttoptr(arguments[0], python.pyobj), [])
        python.decref(result)  # accepts NULL
        python.gil_release(gil)
        with builder.if_then(cgutils.is_null(builder, result), likely=False):
            context.call_conv.return_exc(builder)
        return context.get_dummy_value()

    return types.none(types.int64), generate


@intrinsic
def use_private_copies(_typing: Any) -> Any:
    """Make the calling function use its own copies of the functions that it calls.

    Freshly compiled, it would otherwise link to earlier copies, which were optimised differently
    and round differently: one seed would give other draws with a cold cache than with a warm one.
    """

    def generate(context: Any, _builder: Any, _signature: Any, _arguments: Any) -> Any:
        library = context.active_code_library
        optimise = getattr(library, "_optimize_final_module", None)

        def optimise_and_hide() -> None:
            optimise()  # type: ignore[misc]
            for function in library._final_module.functions:
                if function.linkage.name == "linkonce_odr" and function.name.startswith("_ZN"):
                    function.linkage = "internal"

        if optimise is not None and hasattr(library, "_final_module"):
            library._optimize_final_module = optimise_and_hide
        return context.get_dummy_value()

    return types.none(), generate


@intrinsic
def as_pointer(_typing: Any, address: Any) -> Any:
    """Turn an address into a pointer that `numba.carray` accepts."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], cgutils.voidptr_t)

    return types.voidptr(types.int64), generate
