"""Run every chain to its end, or to a Ctrl-C, and collect the draws."""

import contextlib
import pickle
import threading
from collections.abc import Callable, Iterator
from concurrent import futures
from contextvars import copy_context

import cloudpickle
import numpy as np

from pymc_chmc.run import remote
from pymc_chmc.run.draws import Draws
from pymc_chmc.run.job import SeededChain
from pymc_chmc.run.segment import Segment, recorded, run_segment

_TICK = 0.1
_LOCAL_NUMBERS = 2**16
Submit = Callable[[SeededChain], futures.Future[Segment]]


class _ExecutorError(Exception):
    """Its cause is what the executor raised."""


class Pool:
    """Chains, whose draws the calling thread gathers segment by segment."""

    def __init__(
        self, draws: Draws, chains: list[SeededChain], cores: int, executor: futures.Executor | None
    ) -> None:
        self.job, self.draws, self.chains = draws.job, draws, chains
        self.stopped_by: BaseException | None = None  # a Ctrl-C, or the executor's failure
        self._cores, self._executor = cores, executor
        self._stop = threading.Event()
        self._seconds = np.zeros((len(chains), 3))  # of warm-up, draws and compiling

    @property
    def held_up(self) -> float:
        """The seconds by which compiling has put off the last chain's end."""
        return float(self._seconds.sum(axis=1).max() - self._seconds[:, :2].sum(axis=1).max())

    @property
    def warm_up_share(self) -> float:
        """The share of the chains' work that was warm-up."""
        return float(self._seconds[:, 0].sum() / (self._seconds[:, :2].sum() or 1.0))

    def run(self, on_progress: Callable[[], None]) -> None:
        """Run the chains. A Ctrl-C or a lost worker ends them early. A chain's error is raised."""
        running: dict[futures.Future[Segment], int] = {}
        self._stop.clear()
        with self._workers() as (submit, width):
            try:
                while not self._stop.is_set():
                    with self._watching_executor():
                        for index in self._waiting(running)[: width - len(running)]:
                            running[submit(self.chains[index])] = index
                        if not running:
                            return
                        finished = {future: future.result() for future in _finished(running)}
                    for future, segment in finished.items():
                        self._take(running.pop(future), segment)
                    on_progress()
                self.stopped_by = KeyboardInterrupt()
            except KeyboardInterrupt as error:
                self.stopped_by = error
            except _ExecutorError as error:
                self.stopped_by = error.__cause__
            finally:
                self._stop.set()
                for future in running:
                    future.cancel()
        for future, index in running.items():
            if future.done() and not future.cancelled() and future.exception() is None:
                self._take(index, future.result())

    @contextlib.contextmanager
    def _watching_executor(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if self._executor is None or not remote.is_the_executors(error):
                raise
            raise _ExecutorError from error

    def _waiting(self, running: dict[futures.Future[Segment], int]) -> list[int]:
        """Return the chains that have draws to make, those that should go next first."""
        lengths, job = self.draws.lengths, self.job
        waiting = [i for i, n in enumerate(lengths) if n < job.total and i not in running.values()]
        later = job.tune if self.draws.warm_ups_first else job.total
        return sorted(waiting, key=lambda index: lengths[index] >= later)

    @contextlib.contextmanager
    def _workers(self) -> Iterator[tuple[Submit, int]]:
        """Give a way to start a segment, and the number that may run at once."""
        if (executor := self._executor) is not None:
            job, numbers = cloudpickle.dumps(self.job), self.draws.remote_numbers
            yield (
                lambda w: executor.submit(
                    remote.run, remote.software(), job, pickle.dumps(w), numbers
                ),
                len(self.chains),
            )
        elif self.job.target.runs_user_code:
            # As under pm.sample, such code never sees a second thread.
            yield self._run_here, 1
        else:
            with futures.ThreadPoolExecutor(self._cores, thread_name_prefix="pymc_chmc") as threads:
                yield (
                    lambda seeded: threads.submit(copy_context().run, self._run_local, seeded),
                    self._cores,
                )

    def _run_local(self, seeded: SeededChain) -> Segment:
        segment = run_segment(self.job, seeded, _TICK, _LOCAL_NUMBERS, self._stop)
        return segment if self.job.outputs.runs_user_code else recorded(self.job, segment)

    def _run_here(self, seeded: SeededChain) -> futures.Future[Segment]:
        future: futures.Future[Segment] = futures.Future()
        future.set_result(self._run_local(seeded))
        return future

    def _take(self, index: int, segment: Segment) -> None:
        if segment.first == self.draws.lengths[index]:  # or a Ctrl-C took the segment before it
            if self._executor is not None:
                remote.check(self.job, segment)
            self.chains[index] = segment.seeded
            self._seconds[index, int(segment.first >= self.job.tune)] += segment.seconds
            self._seconds[index, 2] += segment.compiling
            self.draws.add(index, recorded(self.job, segment))
            if segment.seeded.draw == self.job.tune and self.draws.warm_ups_first:
                segment.seeded.running = None  # its buffers can go while it waits


def _finished(running: dict[futures.Future[Segment], int]) -> set[futures.Future[Segment]]:
    done = futures.wait(running, _TICK, futures.FIRST_COMPLETED).done
    # `wait` does not wake for a task that was cancelled while it was queued.
    if any(future.cancelled() for future in running):
        raise RuntimeError(
            "The executor cancelled a chain's task, as it does when it is shut down. Keep it "
            "open until sample returns."
        )
    return done
