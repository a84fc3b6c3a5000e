"""From a request to a run: compile the model, and start chains or check those it goes on from."""

from typing import Any

import numpy as np

from pymc_chmc.bridge import compat
from pymc_chmc.call import arguments
from pymc_chmc.call.request import DEFAULT_TUNE, Request
from pymc_chmc.call.run import Run
from pymc_chmc.kernels.interface import Start
from pymc_chmc.kernels.options import Options
from pymc_chmc.native import blas
from pymc_chmc.planner import Sampler
from pymc_chmc.run.draws import Draws
from pymc_chmc.run.job import Job, SeededChain
from pymc_chmc.run.labels import Labels
from pymc_chmc.run.segment import reevaluate
from pymc_chmc.store import bambi_result, going_on, identity, record, stored_run
from pymc_chmc.store.folder import Folder
from pymc_chmc.store.record import Record
from pymc_chmc.support import checks
from pymc_chmc.support.clock import Stopwatch
from pymc_chmc.support.turn import turn
from pymc_chmc.target.outputs import Outputs, recorded_variables
from pymc_chmc.target.variables import continuous_first


def prepare(request: Request, folder: Folder | None, watch: Stopwatch) -> Run:
    """Return the run that a request asks for, with nothing sampled yet."""
    blas.look_again()
    with watch.stage("reading"), turn:
        arguments.check_idata_kwargs(request.idata_kwargs)
        argument = "warm_start" if request.resume is None else "resume"
        given, earlier = getattr(request, argument), None
        if given is not None:
            request.inherit(argument, earlier := record.read(argument, given))
        request.resume = bambi_result.as_sampled(request.resume, request.model)
        options = Options(**request.options)
        job, chains, labels = _compiled(request, options)
        _check_memory(request, job, len(chains), labels)
    start = job.target.layout.unflatten(chains[0].start)
    with watch.stage("warm-up"), turn.when(job.target.runs_user_code):
        job.kernel.prepare([], request.threads)
        if request.resume is None and earlier is not None:
            going_on.start_warm(job, chains, earlier, request.tune)
        if request.resume is None and not (
            folder and stored_run.has_warmed_up(folder, len(chains))
        ):
            starts = [Start(seeded.start, job.tune, seeded.earlier) for seeded in chains]
            job.kernel.prepare(starts, request.threads)  # here, so that no worker repeats it
    with watch.stage("reading"), turn:
        placed = _placed(request, options, folder, job, chains, labels, earlier)
        return Run(request, *placed, labels, watch, start)


def _placed(
    request: Request,
    options: Options,
    folder: Folder | None,
    job: Job,
    chains: list[SeededChain],
    labels: Labels,
    earlier: Record | None,
) -> tuple[Draws, list[SeededChain], Record]:
    """Return where the draws go, with any earlier ones, and the chains that follow those."""
    old_draws = 0
    if earlier is not None and request.resume is not None:
        old_draws = request.resume["posterior"].sizes["draw"]
        chains, own = going_on.resumed(job, request.resume, earlier, labels)
    else:
        own = _new_record(request, vars(options), job, chains, labels, earlier)
    job.total = job.tune + old_draws + request.draws
    draws: Draws
    if folder is not None and stored_run.is_begun(folder):
        origins = (own.origin, earlier.origin) if earlier and old_draws else ()
        draws, chains, own = stored_run.reopen(folder, job, own, labels, origins)
    elif folder is not None:
        draws = stored_run.begin(folder, job, own, chains, labels, request.resume)
    else:
        draws = Draws(job, len(chains))
        if request.resume is not None:
            going_on.copy_draws(request.resume, draws)
    # What short runs settled for discrete unknowns depends on the start and the processor too, and
    # a user's code may have changed by less than can be told.
    if (
        job.target.continuous_size < job.target.size
        or job.target.runs_user_code
        or not identity.is_same_software(own.identity)
    ):
        for seeded in chains:
            reevaluate(job, seeded)
    return draws, chains, own


def _compiled(request: Request, options: Options) -> tuple[Job, list[SeededChain], Labels]:
    model, keep = request.model, not request.discard_tuned_samples
    variables = continuous_first(model, model.value_vars)
    converter = compat.converter(model, {"save_warmup": keep, **request.idata_kwargs})
    recorded = recorded_variables(model, request.var_names, converter.include_transformed)
    missing = [rv.name for rv in model.free_RVs if rv.name not in {v.name for v in recorded}]
    if request.target_ess and missing:
        raise ValueError(f"target_ess judges every free variable, so add {missing} to var_names.")
    rngs, starts = zip(*request.beginnings(), strict=True)
    how, is_refit = (request.compile_kwargs, request.rewrite), request.warm_start is not None
    if (sampler := request.sampler) is not None and sampler.target.layout.fits(starts[0]):
        sampler.target.condition(starts[0])
    else:
        sampler = Sampler(model, variables, starts[0], options, *how, is_refit)
    outputs = Outputs(model, variables, {v.name: v for v in recorded}, starts[0], *how)
    tune = DEFAULT_TUNE if request.tune is None else request.tune
    target, kernel, keep = sampler.target, sampler.kernel, keep and converter.save_warmup
    job = Job(target, kernel, outputs, tune, tune, keep, request.thin or 1, list(kernel.stats))
    chains = [
        SeededChain(rng, target.layout.flatten(start))
        for rng, start in zip(rngs, starts, strict=True)
    ]
    return job, chains, Labels(converter, outputs.shapes)


def _check_memory(request: Request, job: Job, chains: int, labels: Labels) -> None:
    """Refuse now a result that would exhaust the memory after warm-up."""
    kept = request.draws + (
        0 if request.resume is None else request.resume["posterior"].sizes["draw"]
    )
    needed = (kept + job.tune * job.keeps_warm_up) * Draws(job, chains).bytes_a_draw()
    needed *= request.store is None
    if wanted := labels.converter.log_likelihood:  # which is in memory beside a store too
        seen = labels.converter.observations or {}
        needed += (
            8 * chains * kept * sum(np.size(seen[n]) for n in seen if wanted is True or n in wanted)
        )
    if needed > checks.memory():
        raise MemoryError(
            f"The result of {chains} chains of {kept} draws would take {needed / 1e9:,.0f} GB, and "
            f"this machine has {checks.memory() / 1e9:,.0f}. Write it to disk with store, keep "
            "fewer draws of as long a run with thin, or leave large variables out of var_names"
            + " and log_likelihood out of idata_kwargs" * bool(wanted)
            + "."
        )


def _new_record(
    request: Request,
    options: dict[str, Any],
    job: Job,
    chains: list[SeededChain],
    labels: Labels,
    earlier: Record | None,
) -> Record:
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
        "include_transformed": bool(labels.converter.include_transformed),
        "random_seed": None if request.random_seed is None else record.digest(seeds),
        "initvals": record.digest(request.plain_initvals()),
        "warm_start": earlier and earlier.origin,
    }
    found = identity.identity(job, chains[0].start) | {"labels": labels.digests()}
    origin = record.digest(seeds, settings, options, found)
    return Record(origin, settings, options, found, [])
