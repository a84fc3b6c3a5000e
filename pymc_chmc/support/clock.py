"""Where a call's seconds go. Nothing here ever changes a draw."""

import contextlib
import threading
import time
from collections.abc import Iterator
from typing import Any

from pymc_chmc.support.log import log

STAGES = ("reading", "compiling", "warm-up", "draws", "results")


class _Compiling(threading.local):
    """The seconds that one thread has spent compiling, or waiting for another that does."""

    seconds, depth, began, is_announced = 0.0, 0, 0.0, False

    def on_start(self, _event: Any = None) -> None:
        if not self.depth:
            self.began = time.perf_counter()
        self.depth += 1

    def on_end(self, _event: Any = None) -> None:
        if self.depth == 1:
            self.seconds += time.perf_counter() - self.began
        self.depth = max(0, self.depth - 1)


compiler = _Compiling()


@contextlib.contextmanager
def compiling(notice: str | None = None) -> Iterator[None]:
    """Count this context as compiling. A `notice` is the one line that tells the user."""
    was_announced = compiler.is_announced
    if notice and not was_announced:
        log.info(notice)
    compiler.is_announced = was_announced or bool(notice)
    compiler.on_start()
    try:
        yield
    finally:
        compiler.on_end()
        compiler.is_announced = was_announced


class Lap:
    """The seconds since it was made, on one thread."""

    def __init__(self) -> None:
        self._began, self._compiled = time.perf_counter(), compiler.seconds

    def read(self) -> tuple[float, float]:
        """Return those of other work, and those of compiling."""
        compiled = compiler.seconds - self._compiled
        return max(0.0, time.perf_counter() - self._began - compiled), compiled


class Stopwatch:
    """The seconds of each stage of a call."""

    def __init__(self) -> None:
        self.seconds = dict.fromkeys(STAGES, 0.0)

    @contextlib.contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Count this context toward a stage, but for what it compiles."""
        lap = Lap()
        try:
            yield
        finally:
            working, compiled = lap.read()
            self.seconds[name] += working
            self.seconds["compiling"] += compiled

    @property
    def sampling(self) -> float:
        """The seconds of warm-up and draws."""
        return self.seconds["warm-up"] + self.seconds["draws"]
