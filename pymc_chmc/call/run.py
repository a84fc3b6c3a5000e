"""One call's chains, from where they stand to their result."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import InitVar, dataclass
from typing import Any

import numpy as np

from pymc_chmc.bridge import compat
from pymc_chmc.call.request import Request
from pymc_chmc.compiler.symbolic.layout import Point
from pymc_chmc.kernels.interface import State
from pymc_chmc.kernels.loading import load_for_threads
from pymc_chmc.native import blas
from pymc_chmc.report import alerts
from pymc_chmc.report.account import SAMPLER_ATTRS, Account
from pymc_chmc.run import result, stopping
from pymc_chmc.run.draws import Draws
from pymc_chmc.run.job import SeededChain
from pymc_chmc.run.labels import Labels
from pymc_chmc.run.pool import Pool
from pymc_chmc.store import going_on, record, saving, stored_run
from pymc_chmc.store.record import Record
from pymc_chmc.store.store import Store
from pymc_chmc.support.clock import Lap, Stopwatch
from pymc_chmc.support.log import log, noted, tell
from pymc_chmc.support.turn import turn


@dataclass
class Run:
    """Chains that are ready to go on, and all that their result needs."""

    request: Request
    draws: Draws
    seeded: InitVar[list[SeededChain]]
    record: Record
    labels: Labels
    watch: Stopwatch
    start: Point  # of the first chain

    def __post_init__(self, seeded: list[SeededChain]) -> None:
        self.job = self.draws.job
        self._pool = Pool(self.draws, seeded, self.request.threads, self.request.executor)
        self._attrs: dict[str, str] = {}

    @property
    def states(self) -> list[State]:
        """Those of the chains that have made a draw."""
        return [seeded.state for seeded in self._pool.chains if seeded.state and seeded.draw]

    @property
    def max_steps(self) -> int:
        """The cap on a draw's gradients."""
        return int(self.record.options["max_steps"])

    def sample(self, on_progress: Callable[[], None]) -> None:
        """Make the draws, up to the goal if there is one, or to a Ctrl-C."""
        request, job = self.request, self.job
        if request.executor is None:
            with self.watch.stage("compiling"):
                load_for_threads()
        length = job.total - job.tune
        # Longer arrays are filled from the old ones, so both must fit.
        cap = max(length, min(length + (stopping.CAP - 1) * request.draws, self.draws.room() // 2))
        names = [variable.name for variable in request.model.free_RVs]
        goal = request.target_ess and stopping.Goal(request.target_ess, names, cap)
        one_thread = blas.one_thread if request.executor is None else nullcontext()
        is_here = request.executor is None and job.target.runs_user_code  # so the lap sees it all
        lap, pool = Lap(), self._pool

        def seconds() -> float:
            return max(0.0, lap.read()[0] - (0.0 if is_here else pool.held_up))

        if isinstance(self.draws, Store):
            self.draws.seconds_so_far = seconds
        with one_thread:
            try:
                self._pool.run(on_progress)
                while goal and not pool.stopped_by and self._go_further(goal):
                    self._pool.run(on_progress)
            except KeyboardInterrupt as error:
                pool.stopped_by = error
                job.total = min(job.total, max(job.tune + 1, *self.draws.lengths))
        sampling, spent = seconds(), self.watch.seconds
        spent["compiling"] += max(0.0, sum(lap.read()) - sampling)
        spent["warm-up"] += pool.warm_up_share * sampling
        spent["draws"] += (1 - pool.warm_up_share) * sampling
        if goal:
            self._attrs.setdefault("stopped_by", "interrupt")

    def _go_further(self, goal: stopping.Goal) -> bool:
        length = self.job.total - self.job.tune
        with turn:  # ArviZ sets warning filters
            wanted = goal.next_length(self.draws.groups["posterior"], length)
        if wanted is None:
            self._attrs["stopped_by"] = "target_ess"
            log.info("Reached target_ess=%g with %d draws a chain.", goal.target, length)
        elif wanted == length:
            self._attrs["stopped_by"] = "cap"
            tell(
                f"Stopped at the cap of {length} draws a chain, short of target_ess="
                f"{goal.target:g}: {goal.shortfall}. Go on with resume=, or reparameterize the "
                "model."
            )
        else:
            self.job.total = self.job.tune + wanted
            self.draws.make_room()
        return "stopped_by" not in self._attrs

    def result(self) -> Any:
        """Return what `pm.sample` would, with the state from which a later call can go on."""
        with self.watch.stage("results"):
            idata = self._result()
        target, kernel = self.job.target, self.job.kernel
        alerts.log_unmoved(idata, target.model, self.start, kernel.never_stuck)
        with result.dispensable("the account that explain needs"):
            Account(
                free=[variable.name for variable in target.model.free_RVs],
                terms=target.coverage,
                compiled_outputs=self.job.outputs.compiled,
                seconds=self.watch.seconds,
                kernel=kernel.explain(self.states, getattr(idata, "sample_stats", {})),
                warnings=list(dict.fromkeys(noted())),
                max_steps=self.max_steps,
            ).attach(idata)
        return idata

    def _result(self) -> Any:
        draws, request, resume = self.draws, self.request, self.request.resume
        chosen, length = result.common_length(draws, self._pool.stopped_by)
        tune = min(self.job.tune, length)
        seconds = self.watch.sampling
        if isinstance(draws, Store):
            seconds += draws.earlier_seconds
        elif resume is not None:
            seconds += float(np.sum(resume["posterior"].attrs.get("sampling_time", 0.0)))
        attrs = {"sampling_time": seconds, "tuning_steps": tune, **SAMPLER_ATTRS, **self._attrs}
        counts = {g: tune if g.startswith("warmup_") else length - tune for g in draws.groups}
        in_order = chosen[-1] == len(chosen) - 1
        chains = slice(len(chosen)) if in_order else chosen  # a slice makes no copy
        if isinstance(draws, Store):
            groups = stored_run.datasets(draws, self.labels, attrs, chains, counts)
        else:
            arrays = {
                group: {name: array[chains, : counts[group]] for name, array in held.items()}
                for group, held in draws.groups.items()
                if counts[group]
            }
            groups = {group: self.labels.dataset(group, a, attrs) for group, a in arrays.items()}
        groups |= result.data_groups(self.labels.converter)
        if resume is not None:
            groups = groups | going_on.lasting_groups(resume, groups, chains)
        how = {"compile_kwargs": request.compile_kwargs, "rewrite": request.rewrite}
        groups |= result.density_groups(groups.get("posterior"), self.labels.converter, **how)
        idata = compat.result(groups)
        with result.dispensable("the state that resume and warm_start need"):
            if all(saving.can_be_saved(seeded.rng) for seeded in self._pool.chains):
                self.record.chains = [
                    saving.as_data(self.job, self._pool.chains[i]) for i in chosen
                ]
                record.attach(idata, self.record)
        return idata
