"""A stretch of one chain. Where it is cut never changes a draw."""

import os
import threading
import time
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pymc_chmc.chain.discrete.driver import DiscreteDriver
from pymc_chmc.chain.drivers import driver_for
from pymc_chmc.chain.saving import SeededChain
from pymc_chmc.core.stats import STATS, is_optional
from pymc_chmc.model.density import Density
from pymc_chmc.model.outputs import Outputs
from pymc_chmc.native import blas
from pymc_chmc.native.evaluator import StoppedError
from pymc_chmc.native.jit import Floats
from pymc_chmc.support import clock
from pymc_chmc.support.turn import turn

# Small fits release the GIL so often that two at once take longer than one after the other.
_SMALL_SIZE = 50


_small_fits = [threading.Lock()]  # a forked worker must not inherit a turn that is taken
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _small_fits.__setitem__(0, threading.Lock()))


@dataclass
class Job:
    """What all chains share. Nothing in it is written to while they run."""

    density: Density
    outputs: Outputs
    tune: int
    total: int  # draws a chain, warm-up included
    keeps_warm_up: bool
    thin: int
    optional_stats: list[str]

    @property
    def runs_user_code(self) -> bool:
        """Whether the density or the recorded values do."""
        return self.density.runs_user_code or self.outputs.runs_user_code

    @property
    def is_vector_code(self) -> bool:
        """Whether the density and the recorded values both are."""
        return self.density.is_vector_code and self.outputs.is_vector_code

    def keep_stats_of(self, earlier: Iterable[Hashable]) -> None:
        """Report what an earlier run did. Its release may have found other scales."""
        self.optional_stats = [str(name) for name in earlier if is_optional(str(name))]

    @property
    def first_kept(self) -> int:
        """The first draw that goes into the result."""
        return 0 if self.keeps_warm_up else self.tune


class Segment(NamedTuple):
    """The statistics of some draws from `first` on, and the rows of those that are kept."""

    seeded: SeededChain
    first: int
    stats: Any
    rows: Floats
    are_positions: bool  # or else the recorded values
    is_whole: bool  # or else it was stopped in mid-draw
    seconds: float = 0.0  # of work
    compiling: float = 0.0
    worker: str = ""  # on an executor


def run_segment(
    job: Job, seeded: SeededChain, seconds: float, numbers: int, stop: threading.Event | None = None
) -> Segment:
    """Advance the chain for about `seconds`, or to `numbers` values, or to the end of warm-up."""
    chain, lap = seeded.chain, clock.Lap()
    size = job.density.whole_layout.size
    width = max(size, job.outputs.size)
    first = chain.draw
    rows = min((job.tune if first < job.tune else job.total) - first, max(1, numbers // width))
    positions, stats = np.empty((rows, size)), np.zeros(rows, STATS)
    driver = seeded.driver or driver_for(chain, job.density, seeded.rng, job.thin)
    if job.density.size <= _SMALL_SIZE:
        driver.refit_turn = _small_fits[0]
    if isinstance(driver, DiscreteDriver):
        driver.keeps_warm_up = job.keeps_warm_up
    driver.limit(stop, deadline := time.monotonic() + seconds)
    done, is_whole = 0, True
    with blas.one_thread, turn.when(job.density.runs_user_code):
        try:
            if first == 0 and not driver.inherit(seeded.earlier, seeded.start, job.tune):
                driver.start(seeded.start, warm_up=job.tune > 0, tune=job.tune)
            while done < rows and (not done or time.monotonic() < deadline):
                done += driver.advance(positions[done:], stats[done:])
            if chain.draw >= job.tune:
                driver.end_warm_up()
        except (StoppedError, KeyboardInterrupt):
            if stop is None:
                raise
            stop.set()
            done = int(np.count_nonzero(stats["n_trajectories"]))  # written as a draw ends
            chain.draw, is_whole = first + done, False
    is_dear_to_make = chain.mover is not None or isinstance(driver, DiscreteDriver)
    seeded.driver = driver if is_dear_to_make and is_whole and chain.draw < job.total else None
    kept = positions[max(0, job.first_kept - first) : done]
    return Segment(seeded, first, stats[:done], kept, True, is_whole, *lap.read())


def reevaluate(job: Job, seeded: SeededChain) -> None:
    """Replace the log density that a chain remembers, if this software gives another."""
    if seeded.chain.draw:
        with blas.one_thread, turn.when(job.density.runs_user_code):
            driver = driver_for(seeded.chain, job.density, seeded.rng)
            if not driver.is_current():
                driver.move_to(seeded.chain.whole_position)


def recorded(job: Job, segment: Segment) -> Segment:
    """Return the segment with the recorded values for its rows."""
    if not segment.are_positions:
        return segment
    with blas.one_thread, turn.when(job.outputs.runs_user_code):
        return segment._replace(rows=job.outputs(segment.rows), are_positions=False)
