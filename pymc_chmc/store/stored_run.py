"""A run's folder, from its first call or a later one, to the datasets that a call returns."""

from collections.abc import Collection
from typing import Any

import numpy as np

from pymc_chmc.kernels.options import Options
from pymc_chmc.run import result
from pymc_chmc.run.job import Job, SeededChain
from pymc_chmc.run.labels import Labels
from pymc_chmc.store import chunks, going_on, identity, saving
from pymc_chmc.store.folder import Folder
from pymc_chmc.store.record import Record
from pymc_chmc.store.store import Store


def is_begun(folder: Folder) -> bool:
    """Say whether an earlier call laid the folder out, to the end."""
    if not folder.has("run") and folder.holds_more:
        raise folder.damage("its record of the run is missing")
    return folder.has("run") and folder.read("run")["arrays"] is not None


def has_warmed_up(folder: Folder, chains: int) -> bool:
    """Say whether an earlier call took so many chains past their warm-up."""
    names = [f"chain_{index}" for index in range(chains)]
    saved = (folder.read(name)["chain"] for name in names)
    return all(map(folder.has, names)) and all(x["draw"] and "warm_up" not in x for x in saved)


def begin(
    folder: Folder, job: Job, record: Record, chains: list[SeededChain], labels: Labels, resume: Any
) -> Store:
    """Lay out a folder. The record is written first and last, so a kill between does no harm."""
    if not saving.can_be_saved(chains[0].rng):
        raise ValueError("store needs a random_seed that is a number or a NumPy generator.")
    store = Store(job, len(chains), folder)
    folder.write("run", {"record": record.as_data(), "arrays": None})
    empty = store.empty_groups()
    attrs = {"tuning_steps": job.tune}
    datasets = {group: labels.dataset(group, arrays, attrs) for group, arrays in empty.items()}
    store.create(datasets, result.data_groups(labels.converter))
    if resume is not None:
        going_on.copy_draws(resume, store)
    for index, seeded in enumerate(chains):
        store.save(index, seeded)
    names = {group: list(arrays) for group, arrays in empty.items()}
    folder.write("run", {"record": record.as_data(), "arrays": names})
    return store


def reopen(
    folder: Folder, job: Job, wanted: Record, labels: Labels, resumed_origins: Collection[str]
) -> tuple[Store, list[SeededChain], Record]:
    """Return the saved run. Nothing is written unless it is intact, and the `wanted` one."""
    run = folder.read("run")
    saved = Record(**run["record"])
    _check_settings(folder, saved, wanted, resumed_origins, job)
    job.keeps_warm_up = "warmup_posterior" in run["arrays"]
    job.keep_stats_of(run["arrays"]["sample_stats"])
    store = Store(job, saved.settings["chains"], folder)
    chains = store.reopen(run["arrays"])
    last_draws = [store.last_draw(index) for index in range(len(chains))]
    if found := identity.difference(job, saved.identity, chains, last_draws):
        raise folder.refusal(f"belongs to {found}")
    for dim, digest in labels.digests().items():
        if saved.identity.get("labels", {}).get(dim, digest) != digest:
            raise folder.refusal(f"belongs to other labels (those of {dim!r}, or their order)")
    store.make_room()
    return store, chains, saved


def _check_settings(
    folder: Folder, saved: Record, wanted: Record, resumed_origins: Collection[str], job: Job
) -> None:
    """Refuse a folder that another call began, unless this one resumes its result."""
    if found := identity.other_variables(job, saved.identity):
        raise folder.refusal(f"belongs to {found}")
    if resumed_origins:
        if saved.origin not in resumed_origins:
            raise folder.refusal("belongs to another run than resume")
        return
    names = [n for n, old in saved.settings.items() if not np.array_equal(old, wanted.settings[n])]
    names += saved.other_options(Options(**wanted.options))
    if names:
        old = (saved.settings | saved.options)[names[0]]
        named = names[0] in ("random_seed", "initvals", "warm_start", "scaling")
        what = f"its {names[0]} differs" if named else f"it has {names[0]}={old!r}"
        fix = "Repeat the first call, add draws with resume=, or pass a new folder."
        raise folder.refusal(f"belongs to other settings ({what})", fix)


def datasets(
    store: Store, labels: Labels, attrs: dict[str, Any], chains: Any, counts: dict[str, int]
) -> dict[str, Any]:
    """Return so many draws of these chains from each group, unread, under the model's labels."""
    with result.dispensable("their attributes in the store"):
        store.finish(attrs)
    groups = {}
    for group in (group for group, count in counts.items() if count):
        unread = {
            n: chunks.unread(a)[chains, : counts[group]] for n, a in store.groups[group].items()
        }
        blanks = {name: np.broadcast_to(0, variable.shape) for name, variable in unread.items()}
        dataset = labels.dataset(group, blanks, attrs)
        for name, variable in unread.items():
            variable.dims = dataset[name].dims
        groups[group] = dataset.assign(unread)
    return groups
