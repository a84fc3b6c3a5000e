"""How the kernel is compiled and cached on disk."""

import contextlib
import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from pymc_chmc.native.disk_cache import IS_OURS, own_entries
from pymc_chmc.native.internals import known, pipeline, unless_changed

Floats: TypeAlias = NDArray[np.float64]
Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, which lets them vectorise; NaN and infinity keep their meaning.
# Compiled code allocates nothing, so it needs no reference counts and an exception leaks nothing.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
    "no_cfunc_wrapper": True,
    "_nrt": False,
}


def _source_digest() -> str:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest()[:12]


SOURCE_DIGEST = _source_digest()


def inner(function: Function) -> Function:
    """Compile a function that only other compiled functions call."""
    return cast(Function, _part("Part")(function))


def outlined(function: Function) -> Function:
    """Like `inner`, for a loop with many callers, each copy of which would be optimised anew."""
    return cast(Function, _part("Outlined")(function))


def _part(kind: str) -> Any:
    options = known(_OPTIONS | {"no_cpython_wrapper": True})
    return numba.njit(pipeline_class=pipeline(kind), **options)


def entry(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    return cast(Function, _cached(numba.njit, function, nogil=True, **_OPTIONS))


def c_function(signature: Any, function: Callable[..., Any], **changes: Any) -> Any:
    """Compile a function that has a C address. It is cached on disk."""
    options = {name: value for name, value in _OPTIONS.items() if name != "no_cfunc_wrapper"}
    return _cached(functools.partial(numba.cfunc, signature), function, **options | changes)


def _cached(decorator: Any, function: Callable[..., Any], **options: Any) -> Any:
    options = known(options) | {"pipeline_class": pipeline("Whole")}
    # Numba checks only the function's own file, and would miss a change in what it calls. It
    # raises a RuntimeError if no cache directory can be written.
    with unless_changed(), contextlib.suppress(RuntimeError), own_entries(SOURCE_DIGEST):
        return decorator(cache=IS_OURS, **options)(function)
    return decorator(**options)(function)
