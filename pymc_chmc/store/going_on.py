"""Go on from an earlier run: its chains, its draws, or its tuning alone."""

import dataclasses
import itertools
from typing import Any

import numpy as np
import xarray

from pymc_chmc.bridge import compat
from pymc_chmc.kernels.interface import Context, Kernel, Start, State, draws_of
from pymc_chmc.kernels.tuning import SHORT_TUNE, Tuning
from pymc_chmc.native import blas
from pymc_chmc.native.jit import Floats
from pymc_chmc.run.draws import Draws
from pymc_chmc.run.job import Job, SeededChain
from pymc_chmc.run.labels import SAMPLE_DIMS, Labels, as_text
from pymc_chmc.store import identity, record, saving, zarr_arrays, zarr_names
from pymc_chmc.store.chunks import blocks
from pymc_chmc.store.record import Record
from pymc_chmc.support.log import log

_TRIAL_DRAWS = 80


def resumed(
    job: Job, idata: Any, earlier: Record, labels: Labels
) -> tuple[list[SeededChain], Record]:
    """Return the chains of a result, numbered from its last draw on, and the new run's record."""
    chains = [saving.from_data(data) for data in earlier.chains]
    if found := identity.difference(job, earlier.identity, chains):
        raise ValueError(f"resume belongs to {found}. For new data, pass it as warm_start.")
    job.keep_stats_of(_group(idata, "sample_stats"))
    _check_draws(job, idata, chains, labels)
    length = job.tune + idata["posterior"].sizes["draw"]
    whole = len(chains) == earlier.settings["chains"] and all(c.draw == length for c in chains)
    for state in _states(chains):
        state.draw = length
    settings = earlier.settings | {"chains": len(chains), "discard_tuned_samples": True}
    if whole:
        return chains, dataclasses.replace(earlier, settings=settings, chains=[])
    # A result that was cut or interrupted has a gap, and so other draws than its seed gives.
    origin = record.digest(earlier.origin, length, [c.rng.bit_generator.state for c in chains])
    settings["random_seed"] = origin
    return chains, dataclasses.replace(earlier, origin=origin, settings=settings, chains=[])


def _states(chains: list[SeededChain]) -> list[State]:
    """Each chain of a result has one."""
    return [seeded.state for seeded in chains if seeded.state]


def _group(idata: Any, name: str) -> xarray.Dataset:
    return zarr_names.with_true_names(compat.group(idata, name))


def _check_draws(job: Job, idata: Any, chains: list[SeededChain], labels: Labels) -> None:
    """Refuse draws that no longer lie as they were sampled, since they are read by position."""
    old = {group: _group(idata, group) for group in ("posterior", "sample_stats")}
    posterior, count = old["posterior"], old["posterior"].sizes["draw"]
    fix = "Pass the result as it was returned, and sort or edit a copy."
    for name, dim in ((n, d) for n, v in labels.posterior.items() for d in v.dims):
        dims = posterior[name].dims if name in posterior else ()
        if dim in dims and dims.index(dim) != labels.posterior[name].dims.index(dim):
            raise ValueError(f"resume has {dim!r} in another place in {name}. {fix}")
    for dim in set(labels.posterior.dims) & set(posterior.indexes) - set(SAMPLE_DIMS):
        had, wanted = (as_text(each.indexes[dim]) for each in (posterior, labels.posterior))
        kept = {one for one, other in zip(had, wanted, strict=False) if one == other}
        if set(had) & set(wanted) - kept:
            raise ValueError(f"resume has the labels of {dim!r} in another order. {fix}")
    for group, arrays in Draws(job, len(chains)).empty_groups().items():
        for name, empty in arrays.items():
            shape = len(empty), count, *empty.shape[2:]
            if name not in old[group] or old[group][name].shape != shape:
                raise ValueError(f"resume has lost or reshaped {group}/{name}. {fix}")
    for dim in SAMPLE_DIMS:
        if not posterior[dim].equals(old["sample_stats"][dim]):
            raise ValueError(f"resume has other {dim}s in posterior than in sample_stats. {fix}")
    if not np.isfinite(logps := old["sample_stats"]["lp"].values).all():
        raise ValueError("resume has draws that were never made. Finish its store's run first.")
    for index, state in enumerate(_states(chains)):
        at_end = posterior["draw"].values[-1] == state.draw - job.tune - 1
        if at_end and (logps[index, -1] == state.lp or np.isnan(state.lp)):
            last = {str(name): posterior[name][index, -1].values for name in labels.posterior}
            if name := job.other_value(state.position, last):
                raise ValueError(
                    f"resume holds other values of {name} than this model computes. {fix}"
                )


def copy_draws(idata: Any, draws: Draws) -> None:
    """Put a result's draws at the start of a new run's."""
    wanted, count = draws.empty_groups(), idata["posterior"].sizes["draw"]
    old = {group: _group(idata, group) for group in wanted}
    for index in range(len(draws.lengths)):
        for block in blocks(count, 4 * zarr_arrays.block_rows(draws.job.outputs.size)):
            part = {
                group: {
                    name: old[group][name].variable[index, block].values.astype(empty.dtype)
                    for name, empty in arrays.items()
                }
                for group, arrays in wanted.items()
            }
            draws.write(index, block.start, part)
            draws.divergences[index] = int(part["sample_stats"]["divergences"][-1])
        draws.lengths[index] = draws.job.tune + count


def lasting_groups(idata: Any, new: dict[str, Any], chains: Any) -> dict[str, Any]:
    """Return the groups of a resumed result that more draws do not outdate."""
    groups, old = {}, _group(idata, "posterior").indexes
    relabelled = old.keys() & new["posterior"].indexes.keys() - set(SAMPLE_DIMS)
    for name in (name for name in compat.group_names(idata) if name not in new):
        dataset = _group(idata, name)
        alike = [dim for dim in relabelled if old[dim].equals(dataset.indexes.get(dim))]
        dataset = dataset.assign_coords({dim: new["posterior"][dim].variable for dim in alike})
        if name.startswith("warmup_"):
            groups[name] = dataset.isel(chain=chains, missing_dims="ignore")
        elif name in ("prior", "prior_predictive") or "draw" not in dataset.dims:
            groups[name] = dataset
    return groups


def start_warm(job: Job, chains: list[SeededChain], earlier: Record, tune: int | None) -> None:
    """Give the chains an earlier tuning and a short warm-up, if a trial shows that it suits."""
    if found := identity.other_variables(job, earlier.identity):
        raise ValueError(f"warm_start belongs to {found}. Sample without it.")
    states = _states([saving.from_data(data) for data in earlier.chains])
    tunings = [tuning for state in states if (tuning := state.tuning)]
    if len(tunings) < len(states) or not job.target.has_gradient:
        log.info("An emulator suits only the data that it was fitted to, so warm-up starts anew.")
        return
    if (size := job.target.continuous_size) < job.target.size:
        for seeded, state in zip(chains, itertools.cycle(states), strict=False):
            start = np.r_[seeded.start[:size], state.position[size:]]
            job.target(start, output := np.empty(start.size + 1))
            seeded.start = start if np.isfinite(output[-1]) else seeded.start
    if not _still_suits(job.kernel, chains[0].start, tunings[0]):
        log.info("The tuning of warm_start does not suit this posterior, so warm-up starts anew.")
        return
    job.tune = SHORT_TUNE if tune is None else tune
    for seeded, tuning in zip(chains, itertools.cycle(tunings), strict=False):
        seeded.earlier = tuning


def _still_suits(kernel: Kernel, start: Floats, earlier: Tuning) -> bool:
    with blas.one_thread:
        chain = kernel.start(Start(start, _TRIAL_DRAWS, earlier), Context(np.random.default_rng(0)))
        draws_of(chain, _TRIAL_DRAWS)
        chain.freeze()
    return (found := chain.state.tuning) is not None and found.is_as_good_as(earlier)
