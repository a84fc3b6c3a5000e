"""Segments on an executor's workers, which must have the caller's software and density."""

import functools
import os
import pickle
import platform
import sys

import numpy as np

from pymc_chmc.native import blas
from pymc_chmc.native.jit import SOURCE_DIGEST
from pymc_chmc.run.job import Job
from pymc_chmc.run.segment import Segment, recorded, run_segment
from pymc_chmc.support import clock
from pymc_chmc.support.turn import turn
from pymc_chmc.support.wording import listed
from pymc_chmc.target import diagnosis

_SECONDS = 1.0
# A gap in the log density that cannot matter, and how far beyond a solver's own noise one must be.
_HARMLESS, _NUDGES, _NOISE = 1e-3, (0.0, 1e-12, -2e-12), 100.0
_OURS = "pymc_chmc_task"  # marks an error of the model or of ours, and so not of the executor


def software() -> dict[str, str]:
    """Return the versions that a pickled job relies on."""
    versions = {name: sys.modules[name].__version__ for name in ("pymc_chmc", "pymc", "pytensor")}
    return versions | {"pymc_chmc": f"{versions['pymc_chmc']} (source {SOURCE_DIGEST})"}


def _worker() -> str:
    return f"{platform.node()}:{os.getpid()}"


@functools.lru_cache(maxsize=2)
def _load(job: bytes) -> Job:
    loaded: Job = pickle.loads(job)
    return loaded


def run(wanted: dict[str, str], job: bytes, seeded: bytes, numbers: int) -> Segment:
    """Run a segment from pickles, so that a task which is run twice gives the same draws."""
    try:
        for name, own in software().items():
            if own != wanted[name]:
                raise RuntimeError(
                    f"The executor's worker {_worker()} has {name} {own}, and the caller "
                    f"{wanted[name]}. Install the same version on both, and restart the workers."
                )
        lap = clock.Lap()
        with clock.compiling(), turn:
            loaded = _load(job)
        segment = recorded(loaded, run_segment(loaded, pickle.loads(seeded), _SECONDS, numbers))
    except Exception as error:
        vars(error)[_OURS] = True
        raise
    seconds, compiling = lap.read()
    return segment._replace(seconds=seconds, compiling=compiling, worker=_worker())


def is_the_executors(error: Exception) -> bool:
    """Say whether a task was lost on the way, and did not fail by itself."""
    return _OURS not in vars(error)


def check(job: Job, segment: Segment) -> None:
    """Refuse a worker whose own code, or the data that it reads, give other values than here."""
    if not job.runs_user_code or not len(segment.stats) or not segment.seeded.state:
        return
    position, names = segment.seeded.state.position, []
    with blas.one_thread, turn:
        if job.target.runs_user_code and not _is_near(job, position, segment.stats["lp"][-1]):
            names = [name for name, why in job.target.coverage.items() if why]
        elif job.outputs.runs_user_code and len(segment.rows):
            last = {name: v[0] for name, v in job.outputs.variables(segment.rows[-1:]).items()}
            names = [name] if (name := job.other_value(position, last)) else []
    if names:
        raise RuntimeError(
            f"The executor's worker {segment.worker} computes {listed(names)} differently than the "
            "caller does. An Op there reads other code or data, such as a module that has changed "
            "since the worker started. Restart the workers, or keep those data on the Op itself."
        )


def _is_near(job: Job, position: np.ndarray, logp: float) -> bool:
    function, own = job.cheapest_density, []
    for nudge in _NUDGES:
        own.append(diagnosis.output_or_nan(function, position * (1 + nudge))[-1])
        if abs(own[0] - logp) <= _HARMLESS + _NOISE * np.ptp(own):
            return True
    return False
