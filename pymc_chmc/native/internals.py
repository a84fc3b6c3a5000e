"""Our use of Numba's private parts, each of which gives way to Numba's own if it has changed."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numba
from numba.core import compiler

from pymc_chmc.support.log import warn

_PRIVATE_OPTIONS = ("_nrt", "no_cfunc_wrapper", "no_cpython_wrapper")
_changes: list[str] = []


@contextlib.contextmanager
def unless_changed() -> Iterator[None]:
    """Note a failure, for the warning at the first compile, and go on."""
    try:
        yield
    except Exception as error:
        _changes.append(repr(error)[:200])


def known(options: dict[str, Any]) -> dict[str, Any]:
    """Leave out the private options that Numba does not have. They only save time."""
    kept = {name: value for name, value in options.items() if name not in _PRIVATE_OPTIONS}
    for name in options.keys() - kept.keys():
        with unless_changed():
            getattr(numba.core.cpu.CPUTargetOptions, name)
            kept[name] = options[name]
    return kept


def pipeline(name: str) -> Callable[..., Any]:
    """Return a stand-in for one of our `pipelines`, which chooses at the first compile."""
    return lambda *args, **kwargs: getattr(_pipelines(), name, compiler.Compiler)(*args, **kwargs)


@functools.cache
def _pipelines() -> Any:
    working = None
    with unless_changed():
        from pymc_chmc.native import pipelines

        pipelines.try_out()
        working = pipelines
    if _changes:
        warn(
            f"Numba {numba.__version__} differs from those that pymc_chmc knows ({_changes[0]}), "
            "so compiling takes longer. The draws are as right. Upgrade pymc_chmc."
        )
    return working
