"""Run every chain to its end, or to a Ctrl-C, and collect the draws."""

import contextlib
import pickle
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent import futures

import cloudpickle
import numpy as np

from pymc_chmc.core.stats import STATS
from pymc_chmc.running.segment import (
    Job,
    SeededChain,
    Segment,
    recorded,
    run_remote_segment,
    run_segment,
)

_TICK = 0.1
_LOCAL_NUMBERS = 2**16
Submit = Callable[[SeededChain], futures.Future[Segment]]


class Pool:
    """The draws of all chains, which the calling thread gathers segment by segment."""

    def __init__(self, job: Job, chains: int, executor: futures.Executor | None) -> None:
        self.job = job
        self.values = np.empty((chains, job.total - job.first_kept, job.outputs.size))
        self.stats = np.zeros((chains, job.total), STATS)
        self.lengths = [0] * chains
        self._executor = executor
        self._stop = threading.Event()

    def run(self, chains: list[SeededChain], cores: int, on_progress: Callable[[], None]) -> None:
        """Run the chains. A Ctrl-C ends them early; a chain's error ends them and is raised."""
        waiting = deque(enumerate(chains))
        running: dict[futures.Future[Segment], int] = {}
        with self._workers(cores) as (submit, width):
            try:
                while (waiting or running) and not self._stop.is_set():
                    while waiting and len(running) < width:
                        index, seeded = waiting.popleft()
                        running[submit(seeded)] = index
                    for future in _finished(running):
                        index, segment = running.pop(future), future.result()
                        self._store(index, segment)
                        if self.lengths[index] < self.job.total and not self._stop.is_set():
                            running[submit(segment.seeded)] = index
                    on_progress()
            except KeyboardInterrupt:
                pass
            finally:
                self._stop.set()
                for future in running:
                    future.cancel()
        for future, index in running.items():
            if future.done() and not future.cancelled() and future.exception() is None:
                self._store(index, future.result())

    @contextlib.contextmanager
    def _workers(self, cores: int) -> Iterator[tuple[Submit, int]]:
        """Give a way to start a segment, and the number that may run at once."""
        if (executor := self._executor) is not None:
            job = cloudpickle.dumps(self.job)
            yield (
                lambda w: executor.submit(run_remote_segment, job, pickle.dumps(w)),
                len(self.stats),
            )
        elif self.job.density.runs_user_code:
            # As under pm.sample, such code never sees a second thread.
            yield self._run_here, 1
        else:
            with futures.ThreadPoolExecutor(cores, thread_name_prefix="pymc_chmc") as threads:
                yield lambda seeded: threads.submit(self._run_local, seeded), cores

    def _run_local(self, seeded: SeededChain) -> Segment:
        segment = run_segment(self.job, seeded, _TICK, _LOCAL_NUMBERS, self._stop)
        return segment if self.job.outputs.runs_user_code else recorded(self.job, segment)

    def _run_here(self, seeded: SeededChain) -> futures.Future[Segment]:
        future: futures.Future[Segment] = futures.Future()
        future.set_result(self._run_local(seeded))
        return future

    def _store(self, index: int, segment: Segment) -> None:
        if segment.first != self.lengths[index]:
            return  # a Ctrl-C took the segment before it
        stats, values = segment.stats, recorded(self.job, segment).rows
        end = segment.first + len(stats)
        self.stats[index, self.lengths[index] : end] = stats
        if len(values):
            kept_end = end - self.job.first_kept
            self.values[index, kept_end - len(values) : kept_end] = values
        self.lengths[index] = end


def _finished(running: dict[futures.Future[Segment], int]) -> set[futures.Future[Segment]]:
    done = futures.wait(running, _TICK, futures.FIRST_COMPLETED).done
    # `wait` does not wake for a task that was cancelled while it was queued.
    if any(future.cancelled() for future in running):
        raise RuntimeError(
            "The executor cancelled a chain's task, as it does when it is shut down. Keep it "
            "open until sample returns."
        )
    return done
