"""Turn the chains' arrays into what `pm.sample` returns."""

import contextlib
import logging
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm

from pymc_chmc.core.stats import STAT_NAMES
from pymc_chmc.model import compat
from pymc_chmc.running.pool import Pool


def _common_length(pool: Pool) -> tuple[Any, int]:
    """After a Ctrl-C, pick the chains and the length that keep the most draws, as PyMC does."""
    lengths, skipped = np.array(pool.lengths), pool.job.first_kept
    length = max(pool.lengths, key=lambda n: ((n - skipped) * (lengths >= n).sum(), -n))
    if length <= skipped and length < pool.job.total:
        raise KeyboardInterrupt("Sampling was interrupted before it had a draw to keep.")
    chosen = np.flatnonzero(lengths >= length)
    in_order = chosen[-1] == len(chosen) - 1
    return slice(len(chosen)) if in_order else chosen, length  # a slice makes no copy


def build_result(pool: Pool, converter: Any, seconds: float, follows: list[str]) -> Any:
    """Return the ArviZ result. `converter` is PyMC's, and holds the user's `idata_kwargs`."""
    job = pool.job
    chains, length = _common_length(pool)
    tune = min(job.tune, length)
    stats = {name: pool.stats[name][chains, :length].copy() for name in STAT_NAMES}
    stats |= dict.fromkeys(follows, stats["metric_latents"] > 0)
    stats["divergences"] = np.cumsum(stats["diverging"] & (np.arange(length) >= tune), axis=1)

    groups: dict[str, Any] = {}
    attrs = {"sampling_time": seconds, "tuning_steps": tune}
    for prefix, start, stop in (("", tune, length), ("warmup_", job.first_kept, tune)):
        if start < stop:
            rows = pool.values[chains, start - job.first_kept : stop - job.first_kept]
            groups[f"{prefix}posterior"] = _labelled(job.outputs.variables(rows), converter, attrs)
            part = {name: array[:, start:stop] for name, array in stats.items()}
            groups[f"{prefix}sample_stats"] = _labelled(part, converter, attrs, with_dims=False)
    for name in ("observed_data", "constant_data"):
        with dispensable(f"the {name} group"):
            if (data := getattr(converter, f"{name}_to_xarray")()) is not None:
                groups[name] = data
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


def _labelled(
    arrays: dict[str, Any], converter: Any, attrs: dict[str, Any], with_dims: bool = True
) -> Any:
    dims = converter.dims if with_dims else None
    with dispensable("the coords, since they do not fit"):
        return compat.dataset(arrays, coords=converter.coords, dims=dims, attrs=attrs)
    with dispensable("the dims, since they do not fit"):
        return compat.dataset(arrays, dims=dims, attrs=attrs)
    return compat.dataset(arrays, attrs=attrs)


@contextlib.contextmanager
def dispensable(what: str) -> Iterator[None]:
    """Turn a failure or a Ctrl-C into a warning, because raising it would lose the draws."""
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        message = f"The draws are returned without {what}: {error!r}"
        try:
            warnings.warn(message, stacklevel=1)
        except UserWarning:  # warnings are set to raise
            logging.getLogger("pymc_chmc").warning(message)
