"""How the kernel calls a model: a vector goes in and a vector comes out."""

import math
import threading
import time
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from pymc_chmc.native.calls import call_native, call_python
from pymc_chmc.native.jit import Floats, entry, inner
from pymc_chmc.native.vectors import copy

_RECORD = np.dtype(
    [
        (name, np.int64)
        for name in ("function", "table", "source", "target", "fallback", "poll", "countdown")
    ]
    + [("calls", np.int64), ("pause", np.int64)]
)
_POLL_SECONDS = 0.05


class VectorFunction(Protocol):
    """A map between vectors, callable from Python and perhaps also from C."""

    size: int
    output_size: int

    @property
    def address(self) -> int:
        """The C function's address, or 0 if there is none."""

    @property
    def table(self) -> Any:
        """An int64 array that tells the C function where its data are, for one thread's use."""

    def __call__(self, source: Floats, target: Floats) -> None:
        """Write the value at `source` into `target`."""


class StoppedError(Exception):
    """The chain was told to stop in mid-trajectory."""


@dataclass
class Limits:
    """When a chain is to return to its caller. They never change a draw."""

    stop: threading.Event | None = None  # ends a draw in mid-trajectory
    deadline: float = math.inf  # ends a run of draws

    def check(self) -> None:
        """Raise if the chain was told to stop."""
        if self.stop is not None and self.stop.is_set():
            raise StoppedError


class Placeholder:
    """Has a density's types, for code that never calls it."""

    address, table = 0, np.zeros(1, np.int64)

    def __init__(self, size: int) -> None:
        self.size, self.output_size = size, size + 1

    def __call__(self, source: Floats, target: Floats) -> None:
        """Refuse."""
        raise NotImplementedError


class _Poll:
    """Runs Python about every 50 ms, so that Ctrl-C is seen."""

    def __init__(self, record: Any, limits: Limits) -> None:
        self.record, self._limits = record, limits
        self._interval = 1
        self._last = time.monotonic()

    def __call__(self) -> None:
        self._limits.check()
        now = time.monotonic()
        self.record["pause"] = now > self._limits.deadline
        if self.record["countdown"][0] >= 0:
            return
        growth = min(_POLL_SECONDS / max(now - self._last, 1e-9), 16.0)
        self._interval = max(1, int(self._interval * growth))
        self._last = now
        self.record["countdown"] = self._interval


class Evaluator:
    """One thread's buffers for calling a function, and the addresses that the kernel needs."""

    def __init__(self, function: VectorFunction, limits: Limits | None = None) -> None:
        self.function = function
        self.source = source = np.zeros(function.size)
        self.target = target = np.zeros(function.output_size)
        self.record: Any = np.zeros(1, _RECORD)
        self.poll = _Poll(self.record, limits or Limits())
        self._fallback = lambda: function(source, target)
        self.record["function"] = function.address
        self.table = function.table
        self.record["table"] = self.table.ctypes.data
        self.record["source"] = source.ctypes.data
        self.record["target"] = target.ctypes.data
        self.record["fallback"] = id(self._fallback)
        self.record["poll"] = id(self.poll)

    @property
    def table_word(self) -> Any:
        """A view of the table's address, through which another table can take its place."""
        return self.record.view(np.int64)[1:2]

    def map(self, sources: Floats) -> Floats:
        """Return the function's value at each row."""
        targets = np.empty((len(sources), self.target.size))
        _map_rows(self.record, self.source, self.target, np.ascontiguousarray(sources), targets)
        return targets


@inner
def call(record: Any) -> None:
    """Fill the evaluator's target from its source."""
    record.calls += 1
    record.countdown -= 1
    if record.countdown < 0 or record.function == 0:
        call_python(record.poll)
    # A C function cannot raise, so Python repeats a failed call to learn what went wrong.
    if record.function == 0 or call_native(
        record.function, record.source, record.target, record.table
    ):
        call_python(record.fallback)


@entry
def _map_rows(
    record: Any, source: Floats, target: Floats, sources: Floats, targets: Floats
) -> None:
    for row in range(len(sources)):
        copy(sources[row], source)
        call(record[0])
        copy(target, targets[row])
