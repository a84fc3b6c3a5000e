"""Turn the chains' arrays into what `pm.sample` returns."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm

from pymc_chmc.host import compat
from pymc_chmc.running.draws import Draws
from pymc_chmc.support.log import warn


def common_length(draws: Draws) -> tuple[list[int], int]:
    """After a Ctrl-C, pick the chains and the length that keep the most draws, as PyMC does."""
    lengths, skipped = np.minimum(draws.lengths, draws.job.total), draws.job.first_kept
    length = int(max(lengths, key=lambda n: ((n - skipped) * (lengths >= n).sum(), -n)))
    if length <= skipped and length < draws.job.total:
        raise KeyboardInterrupt("Sampling was interrupted before it had a draw to keep.")
    return np.flatnonzero(lengths >= length).tolist(), length


def data_groups(converter: Any) -> dict[str, Any]:
    """Return the observed and the constant data."""
    groups = {}
    for name in ("observed_data", "constant_data"):
        with dispensable(f"the {name} group"):
            if (data := getattr(converter, f"{name}_to_xarray")()) is not None:
                groups[name] = data
    return groups


def with_densities(groups: dict[str, Any], converter: Any) -> Any:
    """Return the ArviZ result, with the log likelihood and the log prior if they are wanted."""
    idata = compat.result(groups)
    for name, compute in (
        ("log_likelihood", pm.compute_log_likelihood),
        ("log_prior", pm.stats.compute_log_prior),
    ):
        if (wanted := getattr(converter, name)) and "posterior" in groups:
            names = None if wanted is True else wanted
            with dispensable(f"the {name} group"):
                idata = compute(idata, var_names=names, model=converter.model, progressbar=False)
    return idata


@contextlib.contextmanager
def dispensable(what: str, but: Any = ()) -> Iterator[None]:
    """Turn a failure or a Ctrl-C into a warning, because raising it would lose the draws."""
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        if isinstance(error, but):
            raise
        warn(f"The draws are returned without {what}: {error!r}")
