"""What a run must remember to go on, and how a result carries it."""

import dataclasses
import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pymc_chmc.bridge import compat
from pymc_chmc.kernels.options import Options
from pymc_chmc.store import zarr_arrays
from pymc_chmc.store.codec import DamagedError, NewerFormatError
from pymc_chmc.store.folder import Folder
from pymc_chmc.store.schema import CODEC

# An attribute, because ArviZ's selections and concatenations expect draws in every group.
_ATTRIBUTE = "pymc_chmc_state"


@dataclass
class Record:
    """A run, apart from its draws. The fields' names are part of the format."""

    origin: str  # the same for runs whose draws are the same, as far as both go
    settings: dict[str, Any]
    options: dict[str, Any]
    identity: dict[str, Any]
    chains: list[dict[str, Any]]

    def as_data(self) -> dict[str, Any]:
        """Return what the codec can write."""
        return dict(vars(self))

    def other_options(self, options: Options) -> list[str]:
        """Name the options that differ from this run's."""
        old = Options(**self.options)
        names = [field.name for field in dataclasses.fields(Options)]
        return [n for n in names if not np.array_equal(getattr(old, n), getattr(options, n))]


def digest(*values: Any) -> str:
    """Return a short name for some values, the same in every release."""
    return hashlib.sha256(CODEC.dumps(values, as_format=1)).hexdigest()[:24]


def attach(idata: Any, record: Record) -> None:
    """Put the record in the result, in a form that survives NetCDF and Zarr."""
    idata.attrs[_ATTRIBUTE] = compat.as_attribute(CODEC.dumps(record.as_data()))


def read(argument: str, idata: Any) -> Record:
    """Return the record of a result, with a state for each chain that the result still has."""
    if not hasattr(idata, "posterior") or not hasattr(idata, "sample_stats"):
        raise TypeError(
            f"{argument} must be a result of pymc_chmc.sample with its posterior and sample_stats, "
            f"got {type(idata).__name__}. Open a file first, with arviz.from_netcdf."
        )
    try:
        record = _attached(idata) or _in_folder(idata)
    except NewerFormatError as error:
        raise ValueError(f"{argument} is from a later release: {error}. Upgrade.") from None
    except DamagedError as error:
        raise ValueError(f"{argument} has a damaged state: {error}. Sample anew.") from None
    if record is None:
        raise ValueError(
            f"{argument} holds no state of the sampler. It needs a result of pymc_chmc.sample "
            "itself, from a call that did not need PyMC's loop, with its attributes kept."
        )
    labels = np.atleast_1d(idata["posterior"]["chain"].values).tolist()
    if not set(labels) <= set(range(len(record.chains))) or len(set(labels)) < len(labels):
        raise ValueError(f"{argument} has other chains than were sampled. Pass the original.")
    record.chains = [record.chains[label] for label in labels]
    if any("warm_up" in chain or not chain["draw"] for chain in record.chains):
        raise ValueError(f"{argument} ended in warm-up. Sample anew, with draws of 1 or more.")
    return record


def _attached(idata: Any) -> Record | None:
    if (value := idata.attrs.get(_ATTRIBUTE)) is None:
        return None
    try:
        content = compat.from_attribute(value)
    except (ValueError, TypeError, OverflowError) as error:
        raise DamagedError(repr(error)) from error
    return Record(**CODEC.loads(content))


def _in_folder(idata: Any) -> Record | None:
    """A store that xarray has opened keeps its state beside the draws."""
    source = getattr(idata, "encoding", {}).get("source") or idata["posterior"].encoding.get(
        "source"
    )
    if not source or not Path(source).is_dir():
        return None
    try:
        folder = Folder(source)
    except ValueError:
        return None
    # xarray reads a path as a URL, and so may have opened `run` when it was given `run#2`.
    created = idata["posterior"].attrs.get("created_at")
    if not folder.has("run") or zarr_arrays.created_at(folder.path) != created:
        return None
    record = Record(**folder.read("run")["record"])
    record.chains = [folder.read(f"chain_{i}")["chain"] for i in range(record.settings["chains"])]
    return record
