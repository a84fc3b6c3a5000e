"""The Zarr side of a store, laid out by xarray so that it and ArviZ open it without us.

Zarr is given the folder as an object, since it would read a string as a URL.
"""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray

from pymc_chmc.run.labels import as_text
from pymc_chmc.run.result import dispensable
from pymc_chmc.store import zarr_names
from pymc_chmc.store.chunks import Array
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


def open_arrays(path: Path, group: str, names: list[str]) -> dict[str, Array]:
    """Return some of a group's arrays, by the model's names for them."""
    attributes = {
        entry.parent: files.read_json(entry) for entry in (path / group).glob("*/.zattrs")
    }
    folders = {a.get(zarr_names.TRUE_NAME, folder.name): folder for folder, a in attributes.items()}
    return {name: Array(folders[name]) for name in names}


def lengthen(path: Path, group: str, arrays: dict[str, Array], draws: int) -> None:
    """Make a group hold at least so many draws. Safe to repeat."""
    import numcodecs

    folder = path / group / "draw"
    metadata = files.read_json(folder / ".zarray")
    draws = max(draws, *metadata["shape"], *(array.shape[1] for array in arrays.values()))
    for array in arrays.values():
        array.lengthen(draws)
    (size,), codec = metadata["chunks"], metadata["compressor"]
    for first in range(0, draws, size) if draws > metadata["shape"][0] else ():
        labels = np.arange(first, first + size, dtype=metadata["dtype"])
        content = numcodecs.get_codec(codec).encode(labels) if codec else labels
        files.replace(folder / str(first // size), bytes(content), synced=True)
    files.update_json(folder / ".zarray", {"shape": [draws]})


def publish(path: Path, attrs: dict[str, dict[str, Any]]) -> None:
    """Update some groups' attributes, and the one file of metadata that readers go by."""
    for group, values in attrs.items():
        files.update_json(path / group / ".zattrs", values)
    patterns = (".zgroup", ".zattrs", "*/.zgroup", "*/.zattrs", "*/*/.zarray", "*/*/.zattrs")
    found = sorted(entry for pattern in patterns for entry in path.glob(pattern))
    metadata = {entry.relative_to(path).as_posix(): files.read_json(entry) for entry in found}
    files.update_json(path / ".zmetadata", {"metadata": metadata, "zarr_consolidated_format": 1})


def check_readable(path: Path, group: str) -> None:
    """Raise whatever xarray does, if it cannot open a group."""
    options: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "chunks": None}
    xarray.open_dataset(_local(path), group=group, engine="zarr", consolidated=True, **options)


def created_at(path: Path) -> str | None:
    """Return when the posterior was laid out, which tells one store from another."""
    return files.read_json(path / "posterior" / ".zattrs").get("created_at")
