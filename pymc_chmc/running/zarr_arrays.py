"""The Zarr side of a store, laid out by xarray so that it and ArviZ open it without us."""

import contextlib
import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray

from pymc_chmc.running.result import dispensable

BLOCK_BYTES = 2**22  # of one chain's draws, written or read at a time
_CHUNK_BYTES = 2**20
_FEWEST_ROWS, _MOST_ROWS = 4, 4096


def _zarr() -> Any:
    import zarr  # slow to import

    return zarr


def _format() -> dict[str, int]:
    """Format 2 is the one that Zarr 2 and Zarr 3 both read."""
    return {} if _zarr().__version__.startswith("2.") else {"zarr_format": 2}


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


def _write(path: Path, group: str, dataset: Any, encoding: dict[str, Any]) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about the dtypes of labels
        options = {"mode": "w", "consolidated": False, "encoding": encoding, **_format()}
        dataset.to_zarr(str(path), group=group, write_empty_chunks=True, **options)


def lay_out(path: Path, empty: dict[str, Any], fixed: dict[str, Any], rows: int) -> None:
    """Write the groups of draws, as yet `empty`, and the `fixed` ones. Safe to repeat."""
    _zarr().open_group(str(path), mode="a", **_format())
    plain = {"compressors" if _format() else "compressor": None}  # random digits do not shrink
    for group, dataset in empty.items():
        encoding = {
            n: {"chunks": _chunks(v.shape[2:], rows), **plain} for n, v in dataset.data_vars.items()
        }
        encoding["draw"] = {"chunks": (2**16,)}
        with dispensable(
            "the coords, since Zarr cannot hold them", but=(OSError, KeyboardInterrupt)
        ):
            _write(path, group, dataset, encoding)
            continue
        _write(path, group, dataset.drop_vars(set(dataset.coords) - {"chain", "draw"}), encoding)
    for group, dataset in fixed.items():
        with dispensable(f"the {group} group", but=(OSError, KeyboardInterrupt)):
            _write(path, group, dataset, {})


def open_array(path: Path, group: str, name: str) -> Any:
    """Return one array, from its own metadata."""
    # Zarr 3 would leave out a chunk of zeros, which Zarr 2 then reads as any numbers at all.
    keep = {"array.write_empty_chunks": True}
    with _zarr().config.set(keep) if _format() else contextlib.nullcontext():
        return _zarr().open_array(str(path / group / name), mode="r+", **_format())


def lengthen(path: Path, group: str, arrays: dict[str, Any], draws: int) -> None:
    """Make a group hold at least so many draws. Safe to repeat."""
    labels = open_array(path, group, "draw")
    draws = max(draws, labels.shape[0], *(array.shape[1] for array in arrays.values()))
    for array in arrays.values():
        if array.shape[1] < draws:
            array.resize((array.shape[0], draws, *array.shape[2:]))
    labels.resize((draws,))
    labels[:] = np.arange(draws)


def publish(path: Path, attrs: dict[str, dict[str, Any]]) -> None:
    """Update some groups' attributes, and the one file of metadata that readers go by."""
    for group, values in attrs.items():
        _zarr().open_group(str(path / group), mode="r+", **_format()).attrs.update(values)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Object at")  # our own files
        _zarr().consolidate_metadata(str(path), **_format())


def open_dataset(path: Path, group: str) -> Any:
    """Return a group, whose values are read only when they are used."""
    options: dict[str, Any] = {"decode_timedelta": False, "consolidated": True}
    return xarray.open_dataset(str(path), group=group, engine="zarr", chunks=None, **options)


def blocks(length: int, rows: int) -> Iterator[slice]:
    """Cut so many draws into blocks."""
    return (slice(first, min(first + rows, length)) for first in range(0, length, rows))
