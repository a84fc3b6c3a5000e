"""Have calls of `pm.sample` go to another function, under whatever name they were imported.

While a block is open anywhere, the function object runs other code, which asks whose call it is.
"""

import contextlib
import inspect
import os
import threading
import types
import weakref
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from pymc.sampling import mcmc

Sampler = Callable[..., Any]
_function = inspect.unwrap(mcmc.sample)
_signature = inspect.signature(_function)
stock_sample = types.FunctionType(
    _function.__code__, _function.__globals__, None, _function.__defaults__, _function.__closure__
)
stock_sample.__kwdefaults__ = _function.__kwdefaults__


@dataclass
class _Block:
    sampler: Sampler | None
    outer: "_Block | None"
    is_open: bool = True
    process: int = field(default_factory=os.getpid)


_innermost: ContextVar[_Block | None] = ContextVar("pymc_chmc_block", default=None)
_started_in: weakref.WeakKeyDictionary[threading.Thread, _Block] = weakref.WeakKeyDictionary()


def _open_block() -> _Block | None:
    block = _innermost.get() or _started_in.get(threading.current_thread())
    while block is not None and not (block.is_open and block.process == os.getpid()):
        block = block.outer
    return block


def current_sampler() -> Sampler | None:
    """Return the function that a call from here would go to."""
    return None if (block := _open_block()) is None else block.sampler


def _trampoline(*args: Any, **kwargs: Any) -> Any:
    from pymc_chmc.bridge import interception

    return (interception.current_sampler() or interception.stock_sample)(*args, **kwargs)


class _Patch:
    """In place from the first block that opens to the last that closes."""

    def __init__(self) -> None:
        self._lock, self._blocks = threading.Lock(), 0
        self._undo = contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._blocks:
                self._apply()
            self._blocks += 1

    def after_fork(self) -> None:
        """Leave a child with PyMC as it is without us. It inherits no block."""
        self._undo.close()
        self._lock, self._blocks = threading.Lock(), 0

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._blocks = max(0, self._blocks - 1)
            if not self._blocks:
                self._undo.close()

    def _apply(self) -> None:
        stock_start = threading.Thread.start

        def start(thread: threading.Thread) -> None:
            if (block := _open_block()) is not None:
                _started_in[thread] = block
            stock_start(thread)

        for owner, name, value in (
            (_function, "__code__", _trampoline.__code__),
            (threading.Thread, "start", start),
        ):
            self._undo.callback(setattr, owner, name, getattr(owner, name))
            setattr(owner, name, value)
        vars(_function)["__signature__"] = _signature  # libraries filter their arguments by it
        self._undo.callback(vars(_function).pop, "__signature__", None)


_patch = _Patch()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_patch.after_fork)


@contextlib.contextmanager
def intercepted(sampler: Sampler | None) -> Iterator[None]:
    """Send to `sampler` the calls from this context, and from the threads that it starts.

    With None they go to PyMC, whatever block is open further out.
    """
    block = _Block(sampler, _open_block())
    with contextlib.nullcontext() if sampler is None else _patch:
        token = _innermost.set(block)
        try:
            yield
        finally:
            block.is_open = False
            with contextlib.suppress(ValueError):  # a notebook may close it from another context
                _innermost.reset(token)
