"""Hold BLAS to one thread while chains run.

Chains already fill the cores, and threaded sums would make the draws depend on the core count.
"""

import functools
import os
import threading
from typing import Any

from threadpoolctl import ThreadpoolController


@functools.cache
def libraries() -> list[Any]:
    """Return the loaded BLAS libraries that are safe to limit. MKL is not, after a fork."""
    import scipy.linalg  # noqa: F401  (loads the BLAS that Numba calls)

    return list(ThreadpoolController().select(internal_api="openblas").lib_controllers)


class _OneThread:
    """A context that several threads may be in at once; the last one out restores the limits."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._depth = 0
        self._changed: list[tuple[Any, int]] = []

    def after_fork(self) -> None:
        """Give a child the limits back: the threads that held them do not exist there."""
        self._restore()
        self._lock, self._depth = threading.Lock(), 0

    def _restore(self) -> None:
        for library, count in self._changed:
            library.set_num_threads(count)
        self._changed = []

    def __enter__(self) -> None:
        with self._lock:
            if not self._depth:
                counts = [(library, library.get_num_threads()) for library in libraries()]
                self._changed = [(library, count) for library, count in counts if count != 1]
                for library, _ in self._changed:
                    library.set_num_threads(1)
            self._depth += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._depth = max(0, self._depth - 1)
            if not self._depth:
                self._restore()


one_thread = _OneThread()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=one_thread.after_fork)
