"""Run every chain to its end, or to a Ctrl-C, and collect the draws."""

import pickle
import threading
from concurrent import futures

import cloudpickle
import numpy as np

from pymc_chmc.kernel import STATS
from pymc_chmc.progress import Bars
from pymc_chmc.running.segment import Job, Segment, Walker, run_remote_segment, run_segment

_TICK = 0.1
_LOCAL_NUMBERS = 2**16


class Pool:
    """The draws of all chains. Each thread writes only its own chain's rows."""

    def __init__(self, job: Job, chains: int, executor: futures.Executor | None) -> None:
        self.job = job
        self.values = np.empty((chains, job.total - job.first_kept, job.outputs.layout.size))
        self.stats = np.zeros((chains, job.total), STATS)
        self.lengths = [0] * chains
        self._executor = executor
        self._pickled_job = b"" if executor is None else cloudpickle.dumps(job)
        self._stop = threading.Event()

    def run(self, walkers: list[Walker], cores: int, bars: Bars) -> None:
        """Run the chains. A Ctrl-C ends them early; a chain's error ends them and is raised."""
        # With an executor, these threads only wait.
        count = cores if self._executor is None else len(walkers)
        with futures.ThreadPoolExecutor(count, thread_name_prefix="pymc_chmc") as threads:
            try:
                pending = {threads.submit(self._run_chain, *task) for task in enumerate(walkers)}
                while pending:
                    done, pending = futures.wait(pending, _TICK, futures.FIRST_EXCEPTION)
                    for future in done:
                        future.result()
                    self._show(bars)
            except KeyboardInterrupt:
                pass
            finally:
                self._stop.set()

    def _run_chain(self, index: int, walker: Walker) -> None:
        while self.lengths[index] < self.job.total and not self._stop.is_set():
            segment = self._next_segment(walker)
            if segment is None:
                return
            walker, stats, values = segment
            end = self.lengths[index] + len(stats)
            self.stats[index, self.lengths[index] : end] = stats
            if len(values):
                kept_end = end - self.job.first_kept
                self.values[index, kept_end - len(values) : kept_end] = values
            self.lengths[index] = end

    def _next_segment(self, walker: Walker) -> Segment | None:
        if self._executor is None:
            return run_segment(self.job, walker, _TICK, _LOCAL_NUMBERS, self._stop)
        future = self._executor.submit(run_remote_segment, self._pickled_job, pickle.dumps(walker))
        while not futures.wait([future], _TICK).done:
            if self._stop.is_set():
                future.cancel()
                return None
        return future.result()

    def _show(self, bars: Bars) -> None:
        for index, length in enumerate(self.lengths):
            if bars.visible and length:
                stats = self.stats[index, :length]
                bars.update(
                    index, length, stats[-1], int(stats["diverging"][self.job.tune :].sum())
                )
