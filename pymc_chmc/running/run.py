"""One call's chains, from a new start, an earlier result or a folder, to their result."""

import logging
import time
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np

from pymc_chmc.chain import saving
from pymc_chmc.chain.loading import load_for_threads
from pymc_chmc.chain.options import Options
from pymc_chmc.chain.saving import SeededChain
from pymc_chmc.model import compat, diagnosis
from pymc_chmc.model.density import Density, continuous_variables
from pymc_chmc.model.outputs import Outputs, recorded_variables
from pymc_chmc.native import blas
from pymc_chmc.running import going_on, identity, record, result, stopping, stored_run
from pymc_chmc.running.draws import Draws
from pymc_chmc.running.folder import Folder
from pymc_chmc.running.labels import Labels
from pymc_chmc.running.pool import Pool
from pymc_chmc.running.record import Record
from pymc_chmc.running.request import DEFAULT_TUNE, Request
from pymc_chmc.running.segment import Job, reevaluate
from pymc_chmc.running.store import Store

_log = logging.getLogger("pymc.chmc")


class Run:
    """Building it compiles the model and checks all that it is to go on from."""

    def __init__(self, request: Request, folder: Folder | None) -> None:
        self._request = request
        argument = "warm_start" if request.resume is None else "resume"
        given, earlier = getattr(request, argument), None
        if given is not None:
            request.inherit(argument, earlier := record.read(argument, given))
        self._options = Options(**request.options)
        rngs = compat.get_random_generator(request.random_seed).spawn(
            request.chains or max(2, request.cores)
        )
        chains = self._compile(rngs)
        self._old_draws = 0
        self._goal_names = self._free_names() if request.target_ess else []
        self._seconds, began = 0.0, time.perf_counter()
        if earlier is not None and argument == "resume":
            self._old_draws = given["posterior"].sizes["draw"]
            chains, self._record = going_on.resumed(
                self.job, given, earlier, self._options, self._labels
            )
        else:
            if earlier is not None:
                going_on.start_warm(self.job, chains, earlier, request.tune)
            self._fit_map(chains)
            self._seconds = time.perf_counter() - began  # the map's fit counts as warm-up
            self._record = self._new_record(chains, earlier)
        self.job.total = self.job.tune + self._old_draws + request.draws
        self.draws: Draws
        if folder is not None and stored_run.is_begun(folder):
            origins = (self._record.origin, earlier.origin) if earlier and self._old_draws else ()
            self.draws, chains, self._record = stored_run.reopen(
                folder, self.job, self._record, self._labels, origins
            )
        elif folder is not None:
            beginning = self.job, self._record, chains, self._labels, request.resume
            self.draws = stored_run.begin(folder, *beginning)
        else:
            self.draws = Draws(self.job, len(chains))
            if request.resume is not None:
                going_on.copy_draws(request.resume, self.draws)
        for seeded in () if identity.is_same_software(self._record.identity) else chains:
            reevaluate(self.job, seeded)
        self._pool = Pool(self.draws, chains, request.cores, request.executor)
        self._attrs: dict[str, Any] = {}

    def _compile(self, rngs: list[np.random.Generator]) -> list[SeededChain]:
        request, model = self._request, self._request.model
        variables = continuous_variables(model)
        self._converter = converter = compat.converter(
            model, {"save_warmup": request.keep_warm_up, **request.idata_kwargs}
        )
        recorded = recorded_variables(model, request.var_names, converter.include_transformed)
        starts = request.starts(rngs)
        size = sum(np.size(starts[0][variable.name]) for variable in variables)
        self._options.fixed_metric(size)  # its errors need not wait for the compiler
        how = request.compile_kwargs, request.rewrite
        density = Density(model, variables, starts[0], *how, request.warm_start is not None)
        outputs = Outputs(model, variables, recorded, starts[0], *how)
        self._labels = Labels(converter, outputs.shapes)
        tune = DEFAULT_TUNE if request.tune is None else request.tune
        keep = request.keep_warm_up and converter.save_warmup
        follows = density.scale_maps.stat_names * self._options.follows_scales
        self.job = Job(density, outputs, tune, tune, keep, request.thin or 1, follows)
        return [
            SeededChain(saving.new_chain(self._options, size), rng, density.layout.flatten(start))
            for rng, start in zip(rngs, starts, strict=True)
        ]

    def _fit_map(self, chains: list[SeededChain]) -> None:
        """Fit it before the chains part, so that no worker repeats the work."""
        if not (self.job.tune and self._options.follows_scales):
            return
        for seeded in chains:
            if seeded.earlier is None or seeded.earlier.follows_scales:
                self.job.density.proposal(seeded.start)

    def _free_names(self) -> list[str]:
        names = [variable.name for variable in self._request.model.free_RVs]
        if missing := [name for name in names if name not in self.job.outputs.shapes]:
            raise ValueError(
                f"target_ess judges every free variable, so add {missing} to var_names."
            )
        return names

    def _new_record(self, chains: list[SeededChain], earlier: Record | None) -> Record:
        request, job = self._request, self.job
        seeds = [seeded.rng.bit_generator.state for seeded in chains]
        names = [request.var_names] if isinstance(request.var_names, str) else request.var_names
        settings = {
            "draws": request.draws,
            "tune": job.tune,
            "chains": len(chains),
            "thin": job.thin,
            "target_ess": request.target_ess,
            "discard_tuned_samples": not job.keeps_warm_up,
            "var_names": None if names is None else list(map(str, names)),
            "include_transformed": bool(self._converter.include_transformed),
            "random_seed": None if request.random_seed is None else record.digest(seeds),
            "initvals": record.digest(request.plain_initvals()),
            "warm_start": earlier and earlier.origin,
        }
        found = identity.identity(job, chains[0].start) | {"labels": self._labels.digests()}
        origin = record.digest(seeds, settings, vars(self._options), found)
        return Record(origin, settings, vars(self._options), found, [])

    def sample(self, on_progress: Callable[[], None]) -> None:
        """Make the draws, up to the goal if there is one, or to a Ctrl-C."""
        request, job = self._request, self.job
        if request.executor is None:
            load_for_threads()
        goal = request.target_ess and stopping.Goal(
            request.target_ess, self._goal_names, self._old_draws + stopping.CAP * request.draws
        )
        with blas.one_thread if request.executor is None else nullcontext():
            began = time.perf_counter()
            try:
                self._pool.run(on_progress)
                while goal and not self._pool.interrupted and self._go_further(goal):
                    self._pool.run(on_progress)
            except KeyboardInterrupt:
                job.total = min(job.total, max(job.tune + 1, *self.draws.lengths))
            self._seconds += time.perf_counter() - began
        if goal:
            self._attrs.setdefault("stopped_by", "interrupt")

    def _go_further(self, goal: stopping.Goal) -> bool:
        length = self.job.total - self.job.tune
        wanted = goal.next_length(self.draws.groups["posterior"], length)
        if wanted is None:
            self._attrs["stopped_by"] = "target_ess"
            _log.info("Reached target_ess=%g with %d draws a chain.", goal.target, length)
        elif wanted == length:
            self._attrs["stopped_by"] = "cap"
            _log.warning(
                "Stopped at the cap of %d draws a chain, short of target_ess=%g: %s. Go on with "
                "resume=, or reparameterize the model.", length, goal.target, goal.shortfall,
            )  # fmt: skip
        else:
            self.job.total = self.job.tune + wanted
            self.draws.make_room()
        return "stopped_by" not in self._attrs

    def runaways(self) -> list[str]:
        """Name the variables that show the posterior to be improper."""
        started = (seeded.chain for seeded in self._pool.chains if seeded.chain.draw)
        each = [diagnosis.runaways(self.job.density, chain.position) for chain in started]
        return list(dict.fromkeys(name for names in each for name in names))

    def result(self) -> Any:
        """Return what `pm.sample` would, with the state from which a later call can go on."""
        draws, resume = self.draws, self._request.resume
        states = draws.saved_chains() if isinstance(draws, Store) else None
        chosen, length = result.common_length(draws)
        tune = min(self.job.tune, length)
        if isinstance(draws, Store):
            self._seconds += draws.earlier_seconds
        elif resume is not None:
            self._seconds += float(np.sum(resume["posterior"].attrs.get("sampling_time", 0.0)))
        attrs = {"sampling_time": self._seconds, "tuning_steps": tune, **self._attrs}
        counts = {g: tune if g.startswith("warmup_") else length - tune for g in draws.groups}
        in_order = chosen[-1] == len(chosen) - 1
        chains = slice(len(chosen)) if in_order else chosen  # a slice makes no copy
        if isinstance(draws, Store):
            groups = stored_run.datasets(draws, self._labels, attrs, chains, counts)
        else:
            arrays = {
                group: {name: array[chains, : counts[group]] for name, array in held.items()}
                for group, held in draws.groups.items()
                if counts[group]
            }
            groups = {group: self._labels.dataset(group, a, attrs) for group, a in arrays.items()}
        groups |= result.data_groups(self._converter)
        if resume is not None:
            groups = groups | going_on.lasting_groups(resume, groups, chains)
        idata = result.with_densities(groups, self._converter)
        with result.dispensable("the state that resume and warm_start need"):
            if all(saving.can_be_saved(seeded.rng) for seeded in self._pool.chains):
                states = states or [
                    saving.as_data(seeded) | identity.near_chain(self.job, seeded.chain)
                    for seeded in self._pool.chains
                ]
                self._record.chains = [states[index] for index in chosen]
                record.attach(idata, self._record)
        return idata
