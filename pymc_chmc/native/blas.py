"""Hold BLAS to one thread while chains run.

Chains already fill the cores, and threaded sums would make the draws depend on the core count.
A library's limit is either the process's (OpenBLAS with its own threads) or each thread's (MKL,
BLIS from 1.0 on, anything on OpenMP), so every thread that calls BLAS enters the context itself.
"""

import functools
import os
import sys
import threading
from collections.abc import Callable
from typing import Any, cast

from threadpoolctl import ThreadpoolController

Undo = Callable[[], object]


# OpenBLAS's own function, under the names that wheels and conda give it.
_OPENBLAS_SETTERS = [
    f"{a}openblas_set_num_threads{b}" for a in ("", "scipy_") for b in ("", "64_", "_64")
]
_known: dict[str, Any] = {}


def libraries() -> list[Any]:
    """Return the loaded BLAS libraries. A search takes a millisecond, so it waits for an import."""
    return _found(len(sys.modules))


def look_again() -> None:
    """Have the next call search, since a library may also be loaded with no import."""
    _found.cache_clear()


@functools.lru_cache(maxsize=1)
def _found(_modules: int) -> list[Any]:
    import scipy.linalg  # noqa: F401  (loads the BLAS that Numba calls)

    loaded = ThreadpoolController().select(user_api="blas").lib_controllers
    return [_known.setdefault(library.filepath, library) for library in loaded]


def _setter(library: Any) -> Callable[[int], object]:
    """From 3.8 on, threadpoolctl lets only one thread set a limit of OpenBLAS's own threads."""
    if library.internal_api == "openblas" and library.threading_layer != "openmp":
        for name in (name for name in _OPENBLAS_SETTERS if hasattr(library.dynlib, name)):
            return cast(Callable[[int], object], getattr(library.dynlib, name))
    return cast(Callable[[int], object], library.set_num_threads)


@functools.cache
def _limits_each_thread(library: Any) -> bool:
    """Limit another thread, and see whether this one, which had more, is still free."""
    other = threading.Thread(target=_setter(library), args=(1,))
    other.start()
    other.join()
    return bool(library.get_num_threads() != 1)


class _Visit(threading.local):
    def __init__(self) -> None:
        self.depth = 0
        self.limited: list[Any] = []
        self.undo: list[Undo] = []


class _OneThread:
    """A context that several threads may be in at once; the last one out restores the limits."""

    def __init__(self) -> None:
        self._lock, self._visit = threading.Lock(), _Visit()
        self._visitors = 0
        self._undo: list[Undo] = []

    def after_fork(self) -> None:
        """Give a child the limits back: the threads that held them do not exist there."""
        _run(self._undo)
        _run(self._visit.undo)
        self._lock, self._visit, self._visitors = threading.Lock(), _Visit(), 0

    def _limit(self, library: Any) -> None:
        if library.internal_api == "mkl":
            # Asking for the count would enter OpenMP's runtime, which can crash a forked process.
            swap = library.dynlib.MKL_Set_Num_Threads_Local
            self._visit.undo.append(functools.partial(swap, swap(1)))
        elif (count := library.get_num_threads()) not in (1, None):
            undo = self._visit.undo if _limits_each_thread(library) else self._undo
            undo.append(functools.partial(_setter(library), count))
            _setter(library)(1)

    def __enter__(self) -> None:
        self._visit.depth += 1
        if self._visit.depth == 1 or libraries() is not self._visit.limited:
            with self._lock:
                self._visitors += self._visit.depth == 1
                self._visit.limited = libraries()
                for library in self._visit.limited:
                    self._limit(library)

    def __exit__(self, *_: object) -> None:
        depth, self._visit.depth = self._visit.depth, max(0, self._visit.depth - 1)
        if depth == 1:
            with self._lock:
                self._visitors -= 1
                _run(self._visit.undo)
                if not self._visitors:
                    _run(self._undo)


def _run(undo: list[Undo]) -> None:
    while undo:
        undo.pop()()


one_thread = _OneThread()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=one_thread.after_fork)
