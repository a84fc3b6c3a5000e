"""A stretch of one chain. Where it is cut never changes a draw."""

import os
import threading
import time
from typing import NamedTuple

import numpy as np

from pymc_chmc.kernels.interface import Chain, Context, Start
from pymc_chmc.kernels.stats import STATS, Stats
from pymc_chmc.native import blas
from pymc_chmc.native.evaluator import StoppedError
from pymc_chmc.native.jit import Floats
from pymc_chmc.run.job import Job, SeededChain
from pymc_chmc.support import clock
from pymc_chmc.support.turn import turn

# Small fits release the GIL so often that two at once take longer than one after the other.
_SMALL_SIZE = 50


_small_fits = [threading.Lock()]  # a forked worker must not inherit a turn that is taken
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _small_fits.__setitem__(0, threading.Lock()))


class Segment(NamedTuple):
    """The statistics of some draws from `first` on, and the rows of those that are kept."""

    seeded: SeededChain
    first: int
    stats: Stats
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
    lap, first, size = clock.Lap(), seeded.draw, job.target.size
    width = max(size, job.outputs.size)
    rows = min((job.tune if first < job.tune else job.total) - first, max(1, numbers // width))
    positions, stats = np.empty((rows, size)), np.zeros(rows, STATS)
    limits, done, is_whole = seeded.limits, 0, True
    limits.stop, limits.deadline = stop, time.monotonic() + seconds
    with blas.one_thread, turn.when(job.target.runs_user_code):
        try:
            chain = seeded.running = seeded.running or _chain(job, seeded)
            seeded.state = chain.state
            while done < rows and (not done or time.monotonic() < limits.deadline):
                done += chain.advance(positions[done:], stats[done:])
            if seeded.draw >= job.tune:
                chain.freeze()
        except (StoppedError, KeyboardInterrupt):
            if stop is None:
                raise
            stop.set()
            done, is_whole = int(np.count_nonzero(stats["n_trajectories"])), False
            if seeded.state:
                seeded.state.draw = first + done
    if not is_whole or seeded.draw >= job.total:
        seeded.running = None
    kept = positions[max(0, job.first_kept - first) : done]
    return Segment(seeded, first, stats[:done], kept, True, is_whole, *lap.read())


def _chain(job: Job, seeded: SeededChain) -> Chain:
    context = Context(seeded.rng, job.thin, job.keeps_warm_up, seeded.limits)
    if job.target.continuous_size <= _SMALL_SIZE:
        context.refit_turn = _small_fits[0]
    if seeded.state and seeded.draw:
        return job.kernel.resume(seeded.state, context)
    return job.kernel.start(Start(seeded.start, job.tune, seeded.earlier), context)


def reevaluate(job: Job, seeded: SeededChain) -> None:
    """Replace the log density that a chain remembers, if this software gives another."""
    if seeded.draw:
        with blas.one_thread, turn.when(job.target.runs_user_code):
            if not (chain := _chain(job, seeded)).is_current():
                chain.move_to(chain.state.position.copy())


def recorded(job: Job, segment: Segment) -> Segment:
    """Return the segment with the recorded values for its rows."""
    if not segment.are_positions:
        return segment
    with blas.one_thread, turn.when(job.outputs.runs_user_code):
        return segment._replace(rows=job.outputs(segment.rows), are_positions=False)
