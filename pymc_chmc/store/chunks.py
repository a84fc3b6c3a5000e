"""The files of one Zarr array, which we write and read ourselves.

Zarr syncs no file, rewrites a whole chunk for each new row, and reads a missing one as zeros.
"""

import copy
import itertools
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing

from pymc_chmc.support import files

Place = tuple[int, ...]  # a chunk's number along each axis
# While draws are missing, a boolean array is one of these bytes, since xarray masks no boolean.
_OPEN_BOOLEAN = {"dtype": "|i1", "fill_value": -1}


def blocks(length: int, rows: int) -> Iterator[slice]:
    """Cut so many draws into blocks."""
    return (slice(first, min(first + rows, length)) for first in range(0, length, rows))


class Array(BackendArray):
    """Draws of shape (chain, draw, ...), uncompressed, in chunks of one chain.

    It remembers a checksum of what it wrote or was shown of each chunk, and reads no other values.
    """

    def __init__(self, folder: Path) -> None:
        self._folder, metadata = folder, files.read_json(folder / ".zarray")
        self.shape, self.chunks = tuple(metadata["shape"]), tuple(metadata["chunks"])
        self._order, self._separator = metadata["order"], metadata.get("dimension_separator", ".")
        is_boolean = metadata.items() >= _OPEN_BOOLEAN.items()
        self.dtype = np.dtype(bool if is_boolean else metadata["dtype"])
        self._sums: dict[Place, tuple[int, int]] = {}  # so many rows, and their checksum
        self._unsynced: set[Path] = set()

    @property
    def _open(self) -> dict[str, Any]:
        """The type and the fill value under which xarray reads a draw that is not made as NaN."""
        if self.dtype.kind in "fc":
            return {"dtype": self.dtype.str, "fill_value": np.nan}
        if self.dtype.kind == "b":
            return _OPEN_BOOLEAN
        limits = np.iinfo(self.dtype)
        return {"dtype": self.dtype.str, "fill_value": limits.min or limits.max}

    def mark_unmade(self, counts: list[int]) -> None:
        """Have the draws of each chain from these on read as NaN. Real numbers always do."""
        path = self._folder / ".zarray"
        if self.dtype.kind in "fc" or files.read_json(path).items() >= self._open.items():
            return
        for chain, count in enumerate(counts):  # an earlier release padded its chunks with 0
            if made := count % self.chunks[1]:
                first = count - made
                for place, _, block in self._pieces(chain, first, self[chain, first:count]):
                    self._write_chunk(place, 0, block, synced=True)
        self.sync()
        files.update_json(path, self._open)

    def mark_whole(self) -> None:
        """Have other readers see the true type, now that every draw is made."""
        if self.dtype.kind not in "fc":
            files.update_json(
                self._folder / ".zarray", {"dtype": self.dtype.str, "fill_value": None}
            )

    def lengthen(self, draws: int) -> None:
        """Hold so many draws."""
        if draws > self.shape[1]:
            self.shape = self.shape[0], draws, *self.shape[2:]
            files.update_json(self._folder / ".zarray", {"shape": list(self.shape)})

    def _path(self, place: Place) -> Path:
        return self._folder / self._separator.join(map(str, place))

    def _pieces(self, chain: int, first: int, values: Any) -> Iterator[tuple[Place, int, Any]]:
        """Yield each chunk that some draws fall in, the row at which they begin, and their part."""
        _, rows, *widths = self.chunks
        columns = [list(enumerate(blocks(*x))) for x in zip(self.shape[2:], widths, strict=True)]
        for start in range(first - first % rows, first + len(values), rows):
            part = values[max(start - first, 0) : start + rows - first]
            for each in itertools.product(*columns):
                place = chain, start // rows, *(number for number, _ in each)
                yield place, max(first - start, 0), part[(slice(None), *(span for _, span in each))]

    def vouch(self, chain: int, first: int, values: Any) -> None:
        """Take these to be a chain's draws from `first` on."""
        for place, row, block in self._pieces(chain, first, values):
            self._sums[place] = (
                row + len(block),
                checksum(block, self._sums[place][1] if row else 0),
            )

    def write(self, chain: int, first: int, values: Any) -> None:
        """Write a chain's draws from `first` on. Earlier ones are not touched."""
        for place, row, block in self._pieces(chain, first, values):
            self._write_chunk(place, row, block, synced=row > 0)
        self.vouch(chain, first, values)

    def _write_chunk(self, place: Place, row: int, block: Any, synced: bool) -> None:
        path, (dtype, blank) = self._path(place), self._open.values()
        padded = np.full((len(block), *self.chunks[2:]), blank, dtype)
        padded[tuple(map(slice, block.shape))] = block
        if row and self._order == "C":
            with files.patiently(lambda: path.open("r+b")) as file:
                file.seek(row * padded[:1].nbytes)
                file.write(padded.tobytes())
        else:
            chunk = (
                self._chunk(place).view(dtype) if row else np.full(self.chunks[1:], blank, dtype)
            )
            chunk[row : row + len(block)] = padded
            files.replace(path, chunk.tobytes(self._order), synced=synced)
            self._unsynced.add(path.parent)
        self._unsynced.add(path)

    def sync(self) -> None:
        """Put all that was written on the disk."""
        for path in sorted(self._unsynced, reverse=True):
            files.sync(path)
        self._unsynced.clear()

    def _chunk(self, place: Place) -> Any:
        """Return a chunk without its axis for the chain."""
        try:
            flat = np.fromfile(self._path(place), self.dtype)
            chunk = flat.reshape(self.chunks[1:], order=self._order)
        except (FileNotFoundError, NotADirectoryError, ValueError):
            raise self._loss("is gone, or damaged") from None
        if place in self._sums:
            rows, expected = self._sums[place]
            ends = np.subtract(self.shape, np.multiply(place, self.chunks))[2:]
            if checksum(chunk[(slice(rows), *map(slice, ends))], 0) != expected:
                raise self._loss("holds other numbers now")
        return chunk

    def _loss(self, what: str) -> OSError:
        return OSError(
            f"This result reads its draws from the store {str(self._folder.parents[1])!r}, where "
            f"{self._folder.parent.name}/{self._folder.name} {what}. Restore the folder, or sample "
            "again. To keep a result without its folder, call .load() or save it first."
        )

    def __getitem__(self, key: Any) -> Any:
        """Read by xarray's key, or by integers and slices."""
        if isinstance(key, tuple):
            return self._read(key)
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> Any:
        pairs = zip(self.shape, itertools.chain(key, itertools.repeat(slice(None))), strict=False)
        wanted = [np.arange(length)[index] for length, index in pairs]
        axes = [np.divmod(np.ravel(x), size) for x, size in zip(wanted, self.chunks, strict=True)]
        values = np.empty([np.size(x) for x in wanted], self.dtype)
        for place in itertools.product(*(np.unique(numbers).tolist() for numbers, _ in axes)):
            own = [
                np.flatnonzero(numbers == k) for (numbers, _), k in zip(axes, place, strict=True)
            ]
            within = (offsets[rows] for (_, offsets), rows in zip(axes, own, strict=True))
            values[np.ix_(*own)] = self._chunk(place)[None][np.ix_(*within)]
        return values.reshape([np.size(x) for x in wanted if np.ndim(x)])

    def as_it_is(self) -> "Array":
        """Return a copy that later draws do not change."""
        other = copy.copy(self)
        other._sums = dict(self._sums)
        return other


def checksum(values: Any, so_far: int) -> int:
    """Go on with a checksum over more values."""
    return zlib.crc32(np.ascontiguousarray(values).reshape(-1).view(np.uint8), so_far)


class _Backend(BackendEntrypoint):
    def open_dataset(self, filename_or_obj: Any, *, drop_variables: Any = None) -> xarray.Dataset:
        dims = [f"axis_{k}" for k in range(filename_or_obj.ndim)]
        return xarray.Dataset({"values": (dims, indexing.LazilyIndexedArray(filename_or_obj))})


def unread(array: Array) -> xarray.Variable:
    """Return a variable whose values are read, and checked, only when they are used."""
    return xarray.open_dataset(array.as_it_is(), engine=_Backend, chunks=None)["values"].variable
