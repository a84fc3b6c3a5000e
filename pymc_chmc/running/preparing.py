"""From a request to a run: compile the model, and start chains or check those it goes on from."""

import numpy as np

from pymc_chmc.chain import saving
from pymc_chmc.chain.options import Options
from pymc_chmc.chain.saving import SeededChain
from pymc_chmc.host import compat
from pymc_chmc.model.discrete.density import continuous_first, density_of
from pymc_chmc.model.outputs import Outputs, recorded_variables
from pymc_chmc.native import blas
from pymc_chmc.running import arguments
from pymc_chmc.running.draws import Draws
from pymc_chmc.running.labels import Labels
from pymc_chmc.running.request import DEFAULT_TUNE, Request
from pymc_chmc.running.run import Run
from pymc_chmc.running.segment import Job, reevaluate
from pymc_chmc.running.storage import bambi_result, going_on, identity, record, stored_run
from pymc_chmc.running.storage.folder import Folder
from pymc_chmc.running.storage.record import Record
from pymc_chmc.support import checks
from pymc_chmc.support.clock import Stopwatch
from pymc_chmc.support.turn import turn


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
        job, chains, labels = _compiled(request, Options(**request.options))
        _check_memory(request, job, len(chains), labels)
    with watch.stage("warm-up"):
        job.density.settle()
    if request.resume is None:
        with watch.stage("warm-up"), turn.when(job.density.runs_user_code):
            if earlier is not None:
                going_on.start_warm(job, chains, earlier, request.tune)
            if folder is None or not stored_run.has_warmed_up(folder, len(chains)):
                _fit_ahead(job, chains, request.threads)
    with watch.stage("reading"), turn:
        return Run(request, *_placed(request, folder, job, chains, labels, earlier), labels, watch)


def _placed(
    request: Request,
    folder: Folder | None,
    job: Job,
    chains: list[SeededChain],
    labels: Labels,
    earlier: Record | None,
) -> tuple[Draws, list[SeededChain], Record]:
    """Return where the draws go, with any earlier ones, and the chains that follow those."""
    old_draws = 0
    if earlier is not None and request.resume is not None:
        old_draws, options = request.resume["posterior"].sizes["draw"], chains[0].chain.options
        chains, own = going_on.resumed(job, request.resume, earlier, options, labels)
    else:
        own = _new_record(request, job, chains, labels, earlier)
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
        job.density.handled
        or job.density.runs_user_code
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
    size = sum(np.size(starts[0][variable.name]) for variable in model.continuous_value_vars)
    options.fixed_metric(size)  # its errors need not wait for the compiler
    how, is_refit = (request.compile_kwargs, request.rewrite), request.warm_start is not None
    if (density := request.density) is not None and density.whole_layout.fits(starts[0]):
        density.condition(starts[0])
    else:
        density = density_of(model, variables, starts[0], *how, is_refit, options.may_emulate)
    outputs = Outputs(model, variables, {v.name: v for v in recorded}, starts[0], *how)
    tune = DEFAULT_TUNE if request.tune is None else request.tune
    stats = density.optional_stats(options)
    job = Job(
        density, outputs, tune, tune, keep and converter.save_warmup, request.thin or 1, stats
    )
    chains = [
        SeededChain(saving.new_chain(options, size), rng, density.whole_layout.flatten(start))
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


def _fit_ahead(job: Job, chains: list[SeededChain], threads: int) -> None:
    """Fit what the chains share before they part, so that no worker repeats the work."""
    for seeded in chains:
        if seeded.earlier is None:
            job.density.fit_ahead(seeded.start, seeded.chain.options, job.tune, threads)
        elif seeded.earlier.follows_scales:
            job.density.proposal(seeded.start[: job.density.size])


def _new_record(
    request: Request, job: Job, chains: list[SeededChain], labels: Labels, earlier: Record | None
) -> Record:
    options = vars(chains[0].chain.options)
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
