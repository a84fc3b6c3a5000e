"""The one turn that threads take at whatever keeps its state in the process.

PyTensor's settings and Python's warning filters are global, and so may a user's Op be. All hold
the interpreter anyway, and chains in the kernel need no turn.
"""

import contextlib
import os
import threading
from contextlib import AbstractContextManager
from typing import Any


class _Turn(contextlib.ContextDecorator):
    def __init__(self) -> None:
        self._lock = threading.RLock()

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *_: object) -> None:
        with contextlib.suppress(RuntimeError):  # a child may leave a turn that its parent took
            self._lock.release()

    def when(self, is_needed: bool) -> AbstractContextManager[Any]:
        """Return the turn, or else a context that does nothing."""
        return self if is_needed else contextlib.nullcontext()


turn = _Turn()
if hasattr(os, "register_at_fork"):  # the thread that has it does not exist in a child
    os.register_at_fork(after_in_child=lambda: vars(turn).update(vars(_Turn())))
