"""A stretch of one chain. Where it is cut never changes a draw."""

import functools
import pickle
import threading
import time
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pymc_chmc import _blas
from pymc_chmc.chain import Chain, Driver
from pymc_chmc.core.jit import Floats
from pymc_chmc.core.port import StoppedError
from pymc_chmc.kernel import STATS
from pymc_chmc.model.density import Density
from pymc_chmc.model.outputs import Outputs

_REMOTE_SECONDS = 1.0
_REMOTE_NUMBERS = 2**23
_loading = threading.Lock()
# Small fits release the GIL so often that two at once take longer than one after the other.
_SMALL_SIZE = 50
_small_fits = threading.Lock()


@dataclass
class Job:
    """What all chains share. Nothing in it is written to while they run."""

    density: Density
    outputs: Outputs
    tune: int
    total: int
    first_kept: int


@dataclass
class Walker:
    """What one chain owns."""

    chain: Chain
    rng: np.random.Generator
    start: Floats


class Segment(NamedTuple):
    """The statistics of some draws, and the values of those at its end that are kept."""

    walker: Walker
    stats: Any
    values: Floats


def run_segment(
    job: Job, walker: Walker, seconds: float, numbers: int, stop: threading.Event | None = None
) -> Segment:
    """Advance the walker for about `seconds`, or until it has made `numbers` values."""
    chain = walker.chain
    width = max(job.density.size, job.outputs.layout.size)
    first = chain.draw
    rows = min(job.total - first, max(1, numbers // width))
    positions, stats = np.empty((rows, job.density.size)), np.zeros(rows, STATS)
    driver = Driver(chain, job.density, walker.rng)
    if job.density.size <= _SMALL_SIZE:
        driver.refit_turn = _small_fits
    poll = driver.port.poll
    poll.stop, poll.deadline = stop, time.monotonic() + seconds
    done = 0
    with _blas.one_thread:
        try:
            if first == 0:
                driver.start(walker.start, warm_up=job.tune > 0, tune=job.tune)
            while done < rows and (not done or time.monotonic() < poll.deadline):
                if chain.draw >= job.tune:
                    driver.end_warm_up()
                until = min(rows, job.tune - first) if chain.draw < job.tune else rows
                done += driver.advance(positions[done:until], stats[done:until])
        except StoppedError:
            done = int(np.count_nonzero(stats["n_trajectories"]))  # written as a draw ends
        values = job.outputs(positions[max(0, job.first_kept - first) : done])
    return Segment(walker, stats[:done], values)


@functools.lru_cache(maxsize=2)
def _load(job: bytes) -> Job:
    loaded: Job = pickle.loads(job)
    return loaded


def run_remote_segment(job: bytes, walker: bytes) -> Segment:
    """Run a segment from pickles, so that a task which is run twice gives the same draws."""
    with _loading:
        loaded = _load(job)
    return run_segment(loaded, pickle.loads(walker), _REMOTE_SECONDS, _REMOTE_NUMBERS)
