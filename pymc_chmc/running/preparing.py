"""From a request to a run: compile the model, and start chains or check those it goes on from."""

import time

import numpy as np

from pymc_chmc.chain import saving
from pymc_chmc.chain.options import Options
from pymc_chmc.chain.saving import SeededChain
from pymc_chmc.host import compat
from pymc_chmc.model.density import Density, continuous_variables
from pymc_chmc.model.outputs import Outputs, recorded_variables
from pymc_chmc.running import arguments
from pymc_chmc.running.draws import Draws
from pymc_chmc.running.labels import Labels
from pymc_chmc.running.request import DEFAULT_TUNE, Request
from pymc_chmc.running.run import Run
from pymc_chmc.running.segment import Job, reevaluate
from pymc_chmc.running.storage import going_on, identity, record, stored_run
from pymc_chmc.running.storage.folder import Folder
from pymc_chmc.running.storage.record import Record


def prepare(request: Request, folder: Folder | None) -> Run:
    """Return the run that a request asks for, with nothing sampled yet."""
    arguments.check_idata_kwargs(request.idata_kwargs)
    argument = "warm_start" if request.resume is None else "resume"
    given, earlier = getattr(request, argument), None
    if given is not None:
        request.inherit(argument, earlier := record.read(argument, given))
    options = Options(**request.options)
    job, chains, labels = _compiled(request, options)
    old_draws, seconds, began = 0, 0.0, time.perf_counter()
    if earlier is not None and argument == "resume":
        old_draws = given["posterior"].sizes["draw"]
        chains, own = going_on.resumed(job, given, earlier, options, labels)
    else:
        if earlier is not None:
            going_on.start_warm(job, chains, earlier, request.tune)
        _fit_map(job, chains)
        seconds = time.perf_counter() - began  # the map's fit counts as warm-up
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
    for seeded in () if identity.is_same_software(own.identity) else chains:
        reevaluate(job, seeded)
    return Run(request, draws, chains, own, labels, seconds)


def _compiled(request: Request, options: Options) -> tuple[Job, list[SeededChain], Labels]:
    model, keep = request.model, not request.discard_tuned_samples
    count = request.chains or max(2, request.threads)
    rngs = compat.get_random_generator(request.random_seed).spawn(count)
    variables = continuous_variables(model)
    converter = compat.converter(model, {"save_warmup": keep, **request.idata_kwargs})
    recorded = recorded_variables(model, request.var_names, converter.include_transformed)
    missing = [rv.name for rv in model.free_RVs if rv.name not in {v.name for v in recorded}]
    if request.target_ess and missing:
        raise ValueError(f"target_ess judges every free variable, so add {missing} to var_names.")
    starts = request.starts(rngs)
    size = sum(np.size(starts[0][variable.name]) for variable in variables)
    options.fixed_metric(size)  # its errors need not wait for the compiler
    how = request.compile_kwargs, request.rewrite
    density = Density(model, variables, starts[0], *how, request.warm_start is not None)
    outputs = Outputs(model, variables, recorded, starts[0], *how)
    tune = DEFAULT_TUNE if request.tune is None else request.tune
    follows = density.scale_maps.stat_names * options.follows_scales
    job = Job(
        density, outputs, tune, tune, keep and converter.save_warmup, request.thin or 1, follows
    )
    chains = [
        SeededChain(saving.new_chain(options, size), rng, density.layout.flatten(start))
        for rng, start in zip(rngs, starts, strict=True)
    ]
    return job, chains, Labels(converter, outputs.shapes)


def _fit_map(job: Job, chains: list[SeededChain]) -> None:
    """Fit it before the chains part, so that no worker repeats the work."""
    for seeded in chains if job.tune and chains[0].chain.options.follows_scales else ():
        if seeded.earlier is None or seeded.earlier.follows_scales:
            job.density.proposal(seeded.start)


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
