"""The Zarr side of a store, laid out by xarray so that it and ArviZ open it without us.

Once it is laid out we write its files ourselves, since Zarr syncs none and rewrites a whole chunk
for each new row. Zarr is given the folder as an object, since it would read a string as a URL.
"""

import itertools
import json
import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray

from pymc_chmc.running.labels import as_text
from pymc_chmc.running.result import dispensable
from pymc_chmc.running.storage import zarr_names
from pymc_chmc.support import files

BLOCK_BYTES = 2**22  # of one chain's draws, written or read at a time
_CHUNK_BYTES = 2**20
_FEWEST_ROWS, _MOST_ROWS = 4, 4096


def _zarr() -> Any:
    import zarr  # slow to import

    return zarr


def _format() -> dict[str, int]:
    """Format 2 is the one that Zarr 2 and Zarr 3 both read."""
    return {} if _zarr().__version__.startswith("2.") else {"zarr_format": 2}


def _local(path: Path) -> Any:
    storage = _zarr().storage
    return storage.LocalStore(path) if _format() else storage.DirectoryStore(str(path))


def check_versions() -> None:
    """Refuse Zarr 2 beside an xarray that no longer works with it."""
    try:
        if not _format():
            xarray.Dataset().to_zarr({})
    except TypeError as error:
        raise ImportError(
            "store needs Zarr 3 with this xarray. Run pip install -U zarr."
        ) from error


def block_rows(width: int) -> int:
    """Return how many draws of so many numbers make a block."""
    return int(np.clip(BLOCK_BYTES // (8 * max(width, 1)), _FEWEST_ROWS, _MOST_ROWS))


def blocks(length: int, rows: int) -> Iterator[slice]:
    """Cut so many draws into blocks."""
    return (slice(first, min(first + rows, length)) for first in range(0, length, rows))


def _chunks(shape: tuple[int, ...], rows: int) -> tuple[int, ...]:
    """Cut the longest axis too, so that a few columns can be read without the others."""
    lengths = [max(1, length) for length in shape]
    if lengths:
        axis = int(np.argmax(lengths))
        each = 8 * rows * math.prod(lengths) // lengths[axis]
        lengths[axis] = int(np.clip(_CHUNK_BYTES // each, 1, lengths[axis]))
    return 1, rows, *lengths


def _write(store: Any, group: str | None, dataset: xarray.Dataset, encoding: Any = None) -> None:
    options = {"mode": "w", "consolidated": False, "encoding": encoding, **_format()}
    dataset.to_zarr(store, group=group, write_empty_chunks=True, **options)


def _survives(labels: xarray.DataArray) -> bool:
    """Say whether Zarr gives these labels back as they are."""
    if labels.dtype.kind in "biufU":
        return True
    store: dict[str, Any] = {}
    try:
        _write(store, None, xarray.Dataset(coords={"x": labels.values}))
        found = xarray.open_zarr(store, chunks=None, consolidated=False, decode_timedelta=True)
        return bool(found.indexes["x"].equals(labels.to_index()))
    except Exception:  # xarray, Zarr and its codecs each have errors of their own
        return False


def _with_storable_labels(dataset: xarray.Dataset) -> xarray.Dataset:
    """Labels that Zarr cannot hold are stored as text."""
    plain = {
        dim: labels.values if _survives(labels) else np.array(as_text(labels.to_index()), str)
        for dim in dataset.dims
        for labels in [dataset[dim]]
    }
    return dataset.drop_vars(list(dataset.coords)).assign_coords(plain)


def lay_out(
    path: Path, empty: dict[str, xarray.Dataset], fixed: dict[str, xarray.Dataset], rows: int
) -> None:
    """Write the groups of draws, as yet `empty`, and the `fixed` ones. Safe to repeat."""
    store = _local(path)
    _zarr().open_group(store, mode="a", **_format())
    plain = {"compressors" if _format() else "compressor": None}  # random digits do not shrink
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about the dtypes of labels
        groups = {group: _with_storable_labels(d) for group, d in (empty | fixed).items()}
        groups = zarr_names.made_portable(groups)
        for group in empty:
            arrays = groups[group].data_vars.items()
            encoding = {n: {"chunks": _chunks(v.shape[2:], rows), **plain} for n, v in arrays}
            _write(store, group, groups[group], encoding | {"draw": {"chunks": (2**16,)}})
    for group in fixed:
        lost = dispensable(f"the {group} group in the store", but=(OSError, KeyboardInterrupt))
        with lost, warnings.catch_warnings(action="ignore"):
            _write(store, group, groups[group])
    written = [entry for group in groups for entry in [*(path / group).rglob("*"), path / group]]
    for entry in [*written, path / ".zgroup", path, path.parent]:
        if entry.exists():
            files.sync(entry)


def _read_json(path: Path) -> dict[str, Any]:
    content: dict[str, Any] = json.loads(path.read_bytes())
    return content


def _update_json(path: Path, changes: dict[str, Any]) -> None:
    old = _read_json(path) if path.exists() else {}
    if (new := old | changes) != old:
        files.replace(path, json.dumps(new, indent=1).encode(), synced=True)
        files.sync(path.parent)


class Array:
    """Draws of shape (chain, draw, ...), uncompressed, in chunks of one chain."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._unsynced: set[Path] = set()
        self._open()

    def _open(self) -> None:
        self._reader = _zarr().open_array(_local(self._folder), mode="r", **_format())
        self._metadata = metadata = _read_json(self._folder / ".zarray")
        self.shape, self.chunks = tuple(metadata["shape"]), tuple(metadata["chunks"])
        self.dtype = np.dtype(metadata["dtype"])

    def __getitem__(self, index: Any) -> Any:
        return self._reader[index]

    def lengthen(self, draws: int) -> None:
        """Hold so many draws."""
        if draws > self.shape[1]:
            shape = [self.shape[0], draws, *self.shape[2:]]
            _update_json(self._folder / ".zarray", {"shape": shape})
            self._open()

    def write(self, chain: int, first: int, values: Any) -> None:
        """Write a chain's draws from `first` on. Earlier ones are not touched."""
        _, rows, *widths = self.chunks
        columns = [
            list(enumerate(blocks(*each))) for each in zip(self.shape[2:], widths, strict=True)
        ]
        separator = self._metadata.get("dimension_separator", ".")
        for start in range(first - first % rows, first + len(values), rows):
            part = values[max(start - first, 0) : start + rows - first]
            for place in itertools.product(*columns):
                name = separator.join(map(str, [chain, start // rows, *(i for i, _ in place)]))
                block = part[(slice(None), *(span for _, span in place))]
                self._write_chunk(self._folder / name, max(first - start, 0), block)

    def _write_chunk(self, path: Path, row: int, block: Any) -> None:
        order, appends = self._metadata["order"], row > 0 and path.exists()
        blank = self._reader.fill_value or 0
        padded = np.full((len(block), *self.chunks[2:]), blank, self.dtype)
        padded[tuple(map(slice, block.shape))] = block
        if appends and order == "C":
            with files.patiently(lambda: path.open("r+b")) as file:
                file.seek(row * padded[:1].nbytes)
                file.write(padded.tobytes())
        else:
            chunk = np.full(self.chunks[1:], blank, self.dtype)
            if appends:
                chunk[:] = np.fromfile(path, self.dtype).reshape(chunk.shape, order=order)
            chunk[row : row + len(block)] = padded
            files.replace(path, chunk.tobytes(order), synced=appends)
            self._unsynced.add(path.parent)
        self._unsynced.add(path)

    def sync(self) -> None:
        """Put all that was written on the disk."""
        for path in sorted(self._unsynced, reverse=True):
            files.sync(path)
        self._unsynced.clear()


def open_arrays(path: Path, group: str, names: list[str]) -> dict[str, Array]:
    """Return some of a group's arrays, by the model's names for them."""
    attributes = {entry.parent: _read_json(entry) for entry in (path / group).glob("*/.zattrs")}
    folders = {a.get(zarr_names.TRUE_NAME, folder.name): folder for folder, a in attributes.items()}
    return {name: Array(folders[name]) for name in names}


def lengthen(path: Path, group: str, arrays: dict[str, Array], draws: int) -> None:
    """Make a group hold at least so many draws. Safe to repeat."""
    import numcodecs

    folder = path / group / "draw"
    metadata = _read_json(folder / ".zarray")
    draws = max(draws, *metadata["shape"], *(array.shape[1] for array in arrays.values()))
    for array in arrays.values():
        array.lengthen(draws)
    (size,), codec = metadata["chunks"], metadata["compressor"]
    for first in range(0, draws, size) if draws > metadata["shape"][0] else ():
        labels = np.arange(first, first + size, dtype=metadata["dtype"])
        content = numcodecs.get_codec(codec).encode(labels) if codec else labels
        files.replace(folder / str(first // size), bytes(content), synced=True)
    _update_json(folder / ".zarray", {"shape": [draws]})


def publish(path: Path, attrs: dict[str, dict[str, Any]]) -> None:
    """Update some groups' attributes, and the one file of metadata that readers go by."""
    for group, values in attrs.items():
        _update_json(path / group / ".zattrs", values)
    patterns = (".zgroup", ".zattrs", "*/.zgroup", "*/.zattrs", "*/*/.zarray", "*/*/.zattrs")
    found = sorted(entry for pattern in patterns for entry in path.glob(pattern))
    metadata = {entry.relative_to(path).as_posix(): _read_json(entry) for entry in found}
    _update_json(path / ".zmetadata", {"metadata": metadata, "zarr_consolidated_format": 1})


def open_variables(path: Path, group: str) -> dict[Any, xarray.Variable]:
    """Return a group's arrays by the model's names. Values are read only when they are used."""
    options: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
    dataset = xarray.open_dataset(
        _local(path), group=group, engine="zarr", chunks=None, consolidated=True, **options
    )
    return {v.attrs.get(zarr_names.TRUE_NAME, key): v.variable for key, v in dataset.items()}


def created_at(path: Path) -> str | None:
    """Return when the posterior was laid out, which tells one store from another."""
    return _read_json(path / "posterior" / ".zattrs").get("created_at")
