"""Draws that go to a folder as they come, each chain's with the state that follows them."""

import sys
import time
from collections.abc import Callable
from typing import Any

from pymc_chmc.run.draws import Draws, Groups
from pymc_chmc.run.job import Job, SeededChain
from pymc_chmc.run.segment import Segment
from pymc_chmc.store import saving, zarr_arrays
from pymc_chmc.store.chunks import blocks, checksum
from pymc_chmc.store.folder import Folder

_SAVE_SECONDS = 1.0
_SAVING_SHARE = 0.05  # of the time, at most


class Store(Draws):
    """Draws are synced before the state that counts them, so a crash loses only the latest."""

    remote_numbers = 2**20
    warm_ups_first = False

    def __init__(self, job: Job, chains: int, folder: Folder) -> None:
        super().__init__(job, chains)
        zarr_arrays.check_versions()
        self.folder = folder
        self.earlier_seconds = 0.0
        self.rows = zarr_arrays.block_rows(job.outputs.size)
        self.seconds_so_far: Callable[[], float] = float  # of this call's sampling
        self._due = [time.monotonic() + _SAVE_SECONDS] * chains
        self._checksums: list[dict[str, int]] = [{} for _ in range(chains)]

    def create(self, empty: dict[str, Any], fixed: dict[str, Any]) -> None:
        """Lay out the datasets of draws, as yet `empty`, and the `fixed` ones."""
        with self.folder.writing():
            zarr_arrays.lay_out(self.folder.path, empty, fixed, self.rows)
        self._open_arrays(empty)
        self.make_room()

    def reopen(self, names: dict[str, list[str]]) -> list[SeededChain]:
        """Return the saved chains, once their draws are found intact. Nothing is written."""
        saved = [self.folder.read(f"chain_{index}") for index in range(len(self.lengths))]
        chains = [saving.from_data(each["chain"]) for each in saved]
        self.earlier_seconds = max(each["seconds"] for each in saved)
        for index, (each, seeded) in enumerate(zip(saved, chains, strict=True)):
            if seeded.draw:
                self.lengths[index], self.divergences[index] = (
                    seeded.draw,
                    each["divergences"],
                )
                self._checksums[index] = each["checksums"]
        try:
            self._open_arrays(names)
            for group in names:
                zarr_arrays.check_readable(self.folder.path, group)
            wrong = [name for index in range(len(saved)) for name in self._altered(index)]
        except (MemoryError, PermissionError):
            raise
        except Exception as error:  # Zarr and its compressors each have errors of their own
            raise self.folder.damage(repr(error)) from error
        if wrong:
            raise self.folder.damage(f"the draws of {wrong[0]} are not those that were saved")
        return chains

    def _open_arrays(self, names: Any) -> None:
        self.groups = {
            group: zarr_arrays.open_arrays(self.folder.path, group, list(members))
            for group, members in names.items()
        }

    def _altered(self, index: int) -> list[str]:
        altered = []
        for group, arrays in self.groups.items():
            count = self._count(group, self.lengths[index])
            for name, array in arrays.items():
                found = 0
                for block in blocks(count, array.chunks[1]):
                    found = checksum(values := array[index, block], found)
                    array.vouch(index, block.start, values)
                if found != self._checksums[index].get(f"{group}/{name}", 0):
                    altered.append(f"{group}/{name}")
        return altered

    def _count(self, group: str, length: int) -> int:
        """Return a group's draws, in a chain of this length."""
        tune = self.job.tune
        return min(length, tune) if group.startswith("warmup_") else max(0, length - tune)

    def room(self) -> int:
        """Memory sets no limit."""
        return sys.maxsize

    def make_room(self) -> None:
        """Lengthen the arrays to the job's."""
        with self.folder.writing():
            for group, arrays in self.groups.items():
                counts = [self._count(group, length) for length in self.lengths]
                for array in arrays.values() if min(counts) < self.capacity(group) else ():
                    array.mark_unmade(counts)
                zarr_arrays.lengthen(self.folder.path, group, arrays, self.capacity(group))
            zarr_arrays.publish(self.folder.path, {})

    def finish(self, attrs: dict[str, Any]) -> None:
        """Tell other readers about the run, and give them true types if no draw is missing."""
        for group, arrays in self.groups.items():
            for array in arrays.values():
                if self._count(group, min(self.lengths)) >= array.shape[1]:
                    array.mark_whole()
        zarr_arrays.publish(self.folder.path, dict.fromkeys(self.groups, attrs))

    def add(self, index: int, segment: Segment) -> None:
        """Take a segment, and save if it is time. No run could go on exactly from mid-draw."""
        super().add(index, segment)
        is_due = self.lengths[index] == self.job.total or time.monotonic() > self._due[index]
        if segment.is_whole and is_due:
            self.save(index, segment.seeded)

    def write(self, index: int, first: int, groups: Groups) -> None:
        """Put a chain's draws in their files, from draw `first` of each group on."""
        checksums = self._checksums[index]
        for group, arrays in groups.items():
            for name in arrays.keys() & self.groups[group].keys():
                array, key = self.groups[group][name], f"{group}/{name}"
                values = arrays[name].astype(array.dtype, copy=False)
                with self.folder.writing():
                    array.write(index, first, values)
                checksums[key] = checksum(values, checksums.get(key, 0))

    def save(self, index: int, seeded: SeededChain) -> None:
        """Sync the draws so far, and then write a chain's state. It must not be running."""
        began = time.monotonic()
        with self.folder.writing():
            for array in (array for arrays in self.groups.values() for array in arrays.values()):
                array.sync()
        state = {"chain": saving.as_data(self.job, seeded), "divergences": self.divergences[index]}
        state["checksums"] = self._checksums[index]
        state["seconds"] = self.earlier_seconds + self.seconds_so_far()
        self.folder.write(f"chain_{index}", state)
        now = time.monotonic()
        self._due[index] = now + max(_SAVE_SECONDS, (now - began) / _SAVING_SHARE)

    def last_draw(self, index: int) -> dict[str, Any]:
        """Return the values that a chain recorded last, if it has left warm-up."""
        if (count := self.lengths[index] - self.job.tune) <= 0:
            return {}
        return {name: array[index, count - 1] for name, array in self.groups["posterior"].items()}
