"""Where the draws go: an array for each variable and statistic, of shape (chain, draw, ...)."""

import math
import sys
from typing import Any

import numpy as np

from pymc_chmc.kernels.stats import STAT_NAMES, STATS, column
from pymc_chmc.run.job import Job
from pymc_chmc.run.segment import Segment
from pymc_chmc.support import checks

Groups = dict[str, dict[str, Any]]
_LARGE_BYTES = 2**24


class Draws:
    """Holds them in memory. `lengths` counts each chain's draws, warm-up included."""

    remote_numbers = 2**23  # the most that one of an executor's tasks returns

    def __init__(self, job: Job, chains: int) -> None:
        self.job = job
        self.lengths = [0] * chains
        self.divergences = [0] * chains
        self.latest = np.zeros(chains, STATS)
        self.groups: Groups = {}

    @property
    def warm_ups_first(self) -> bool:
        """Whether all warm-ups should end, and free their memory, before draws are kept."""
        job = self.job
        return 8 * len(self.lengths) * (job.total - job.tune) * job.outputs.size > _LARGE_BYTES

    def empty_groups(self) -> Groups:
        """Return every array with no draw in it."""
        rows = np.zeros((0, self.job.outputs.size))
        groups = self._columns("", rows, np.zeros(0, STATS), np.zeros(0, np.int64))
        if self.job.first_kept < self.job.tune:
            groups |= {f"warmup_{name}": arrays for name, arrays in groups.items()}
        return {
            group: {n: np.empty((len(self.lengths), *a.shape), a.dtype) for n, a in arrays.items()}
            for group, arrays in groups.items()
        }

    def capacity(self, group: str) -> int:
        """Return the draws that a group is to hold."""
        return self.job.tune if group.startswith("warmup_") else self.job.total - self.job.tune

    def bytes_a_draw(self) -> int:
        """Return what one more draw of every chain adds to the result."""
        arrays = [
            a for g, own in self.empty_groups().items() for a in own.values() if "warmup" not in g
        ]
        return sum(len(a) * a.itemsize * math.prod(a.shape[2:]) for a in arrays)

    def room(self) -> int:
        """Return the most draws a chain that this machine's memory could hold."""
        return int(min(checks.memory() / self.bytes_a_draw(), sys.maxsize))

    def make_room(self) -> None:
        """Follow the job's length. In memory, the arrays grow when they are next written."""

    def add(self, index: int, segment: Segment) -> None:
        """Take a chain's next segment, which lies wholly in warm-up or wholly after it."""
        job, stats = self.job, segment.stats
        if not len(stats):
            return
        warming = segment.first < job.tune
        counts = self.divergences[index] + np.cumsum(stats["diverging"] & (not warming))
        if segment.first >= job.first_kept:
            groups = self._columns("warmup_" * warming, segment.rows, stats, counts)
            self.write(index, segment.first - job.tune * (not warming), groups)
        self.divergences[index], self.latest[index] = int(counts[-1]), stats[-1]
        self.lengths[index] = segment.first + len(stats)

    def write(self, index: int, first: int, groups: Groups) -> None:
        """Put a chain's draws in their arrays, from draw `first` of each group on."""
        for group, arrays in groups.items():
            held = self.groups.setdefault(group, {})
            for name, values in arrays.items():
                old = held.get(name)
                if old is None or old.shape[1] < first + len(values):
                    shape = len(self.lengths), self.capacity(group), *values.shape[1:]
                    held[name] = np.empty(shape, values.dtype)
                    if old is not None:
                        held[name][:, : old.shape[1]] = old
                held[name][index, first : first + len(values)] = values

    def _columns(self, prefix: str, rows: Any, stats: Any, divergences: Any) -> Groups:
        columns = {name: column(stats, name) for name in (*STAT_NAMES, *self.job.optional_stats)}
        return {
            f"{prefix}posterior": self.job.outputs.variables(rows),
            f"{prefix}sample_stats": columns | {"divergences": divergences},
        }
