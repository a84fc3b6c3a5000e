"""Turn the chains' arrays into what `pm.sample` returns."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.stats.convergence import log_warning

from pymc_chmc import _compat, alerts
from pymc_chmc.kernel import STAT_NAMES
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


def build_result(pool: Pool, converter: Any, seconds: float, max_steps: int) -> Any:
    """Return the ArviZ result. `converter` is PyMC's, and holds the user's `idata_kwargs`."""
    job = pool.job
    chains, length = _common_length(pool)
    tune = min(job.tune, length)
    stats = {name: pool.stats[name][chains, :length].copy() for name in STAT_NAMES}
    stats["divergences"] = np.cumsum(stats["diverging"] & (np.arange(length) >= tune), axis=1)
    hits = np.cumsum(stats["reached_max_steps"][:, tune:], axis=1)
    for capped in alerts.keeps_hitting_cap(hits, np.arange(length - tune) + 1).any(axis=1):
        if capped:
            log_warning(alerts.cap_warning(max_steps))

    groups = {}
    shared = {"coords": converter.coords, "attrs": {"sampling_time": seconds, "tuning_steps": tune}}
    for prefix, start, stop in (("", tune, length), ("warmup_", job.first_kept, tune)):
        if start < stop:
            values = pool.values[chains, start - job.first_kept : stop - job.first_kept]
            variables = job.outputs.layout.unflatten(values)
            groups[f"{prefix}posterior"] = _compat.dataset(variables, dims=converter.dims, **shared)
            part = {name: array[:, start:stop] for name, array in stats.items()}
            groups[f"{prefix}sample_stats"] = _compat.dataset(part, **shared)
    data = {
        "observed_data": converter.observed_data_to_xarray(),
        "constant_data": converter.constant_data_to_xarray(),
    }
    idata = _compat.result(groups | {name: d for name, d in data.items() if d is not None})
    for wanted, compute in (
        (converter.log_likelihood, pm.compute_log_likelihood),
        (converter.log_prior, pm.stats.compute_log_prior),
    ):
        if wanted and "posterior" in groups:
            names = None if wanted is True else wanted
            idata = compute(idata, var_names=names, model=converter.model, progressbar=False)
    return idata
