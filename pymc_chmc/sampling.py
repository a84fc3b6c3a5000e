"""`sample`: `pm.sample`, with whole chains in the kernel wherever the call allows it."""

import functools
import inspect
import logging
import os
from collections.abc import Sequence
from concurrent.futures import Executor
from contextlib import nullcontext
from typing import Any

from pymc.stats.convergence import log_warning

from pymc_chmc.chain.loading import compiling_ahead
from pymc_chmc.chain.options import Options
from pymc_chmc.model import compat, from_bambi
from pymc_chmc.model.density import continuous_variables, model_in_use
from pymc_chmc.model.gradient import NoGradientError
from pymc_chmc.native import checks
from pymc_chmc.report import alerts
from pymc_chmc.report.progress import ChainBars
from pymc_chmc.running import arguments, through_pymc
from pymc_chmc.running.folder import Folder
from pymc_chmc.running.request import Request
from pymc_chmc.running.result import dispensable
from pymc_chmc.running.run import Run
from pymc_chmc.step import ChaoticHMC

_log = logging.getLogger("pymc.chmc")
_KERNEL_ONLY = ("executor", "target_ess", "resume", "store", "warm_start")
_HANDED_OVER = (
    *("random_seed", "progressbar", "progressbar_theme", "quiet", "var_names", "trace", "callback"),
    *("discard_tuned_samples", "compute_convergence_checks", "keep_warning_stat", "mp_ctx"),
    *("return_inferencedata", "idata_kwargs", "blas_cores"),
)


def sample(
    draws: int = 1000,
    *,
    tune: int | None = None,
    chains: int | None = None,
    cores: int | None = None,
    random_seed: Any = None,
    progressbar: bool | str = True,
    progressbar_theme: Any = None,
    quiet: bool = False,
    step: Any = None,
    var_names: Sequence[str] | None = None,
    nuts_sampler: str | None = None,
    initvals: Any = None,
    init: str = "auto",
    jitter_max_retries: int = 10,
    n_init: int = 200_000,
    trace: Any = None,
    discard_tuned_samples: bool = True,
    compute_convergence_checks: bool = True,
    keep_warning_stat: bool = False,
    return_inferencedata: bool = True,
    idata_kwargs: dict[str, Any] | None = None,
    nuts_sampler_kwargs: dict[str, Any] | None = None,
    callback: Any = None,
    mp_ctx: Any = None,
    blas_cores: int | str | None = "auto",
    model: Any = None,
    backend: str | None = None,
    compile_kwargs: dict[str, Any] | None = None,
    executor: Executor | None = None,
    thin: int | None = None,
    target_ess: float | None = None,
    resume: Any = None,
    store: str | os.PathLike[str] | None = None,
    warm_start: Any = None,
    **step_options: Any,
) -> Any:
    """Sample a PyMC or Bambi model as `pm.sample` does, with `ChaoticHMC` in place of NUTS.

    It takes `pm.sample`'s arguments, `ChaoticHMC`'s options, and these:

    Parameters
    ----------
    executor
        A `concurrent.futures.Executor` to run the chains on, in place of `cores` threads.
    thin
        Keep every nth draw. `draws` counts those that are kept.
    target_ess
        Go on past `draws`, to at most 50 times as many, until every free variable's bulk and tail
        ESS reach this and its r-hat is below 1.01.
    resume
        An earlier result. `draws` more are made, with no warm-up, and all are returned.
    store
        A folder to which draws are written as they come. After a crash, the same call goes on.
    warm_start
        An earlier result, perhaps of other data, from whose tuning a short warm-up starts.
    """
    given = dict(locals())
    del given["step_options"]
    if from_bambi.is_bambi(model):
        return _sample_bambi(given | step_options)
    model = model_in_use(model)
    draws = checks.integer("draws", draws, 0 if target_ess is None else 1)
    tune, chains, cores, thin = (
        None if given[name] is None else checks.integer(name, given[name], least)
        for name, least in (("tune", 0), ("chains", 1), ("cores", 1), ("thin", 1))
    )
    _check(given)
    rng = checks.generator("random_seed", random_seed)
    initvals = step_options.pop("start", None) if initvals is None else initvals
    arguments.check_initvals(model, initvals)
    compile_kwargs = arguments.compile_options(backend, compile_kwargs)
    for_others = arguments.other_steps_options(step_options)
    step_options["nuts_sampler_kwargs"] = nuts_sampler_kwargs
    options = arguments.step_options(step_options, init, list(given))
    if type(step) is ChaoticHMC and step.vars == model.value_vars and not options:
        step, (options, compile_kwargs) = None, step._arguments()

    with alerts.silenced() if quiet else nullcontext():
        reason = _why_pymc_must_sample(model, given | {"step": step}, options, for_others)
        if reason is None:
            request = Request(
                model=model,
                draws=draws,
                tune=tune,
                chains=chains,
                cores=cores or compat.default_cores(),
                thin=thin,
                random_seed=None if random_seed is None else rng,
                initvals=initvals,
                var_names=var_names,
                keep_warm_up=not discard_tuned_samples,
                idata_kwargs=arguments.idata_options(idata_kwargs),
                options={n: v for n, v in options.items() if n not in ("vars", "rewrite")},
                compile_kwargs=compile_kwargs,
                rewrite=checks.flag("rewrite", options.get("rewrite", True)),
                executor=executor,
                target_ess=None if target_ess is None else float(target_ess),
                resume=resume,
                warm_start=warm_start,
            )
            try:
                return _sample_in_kernel(request, given)
            except NoGradientError:
                reason = "an Op in the model has no gradient"
        for name in (name for name in _KERNEL_ONLY if given[name] is not None):
            raise ValueError(
                f"{name} needs a run that the kernel makes alone, but {reason}. Leave {name} out, "
                "or that. Discrete variables can often be summed out, as pm.Mixture does."
            )
        _log.info("Sampling in pm.sample's loop, which is slower, since %s.", reason)
        passed = {name: given[name] for name in _HANDED_OVER} | for_others
        passed |= {"draws": draws, "tune": tune, "chains": chains, "cores": cores}
        passed |= {"initvals": initvals, "compile_kwargs": compile_kwargs}
        return through_pymc.sample(model, step, ChaoticHMC, options, thin or 1, passed)


def _check(given: dict[str, Any]) -> None:
    if given["draws"] == 0 and given["tune"] == 0:
        raise ValueError("draws and tune are both 0. Ask for at least one draw.")
    for name in ("quiet", "discard_tuned_samples", "compute_convergence_checks"):
        checks.flag(name, given[name])
    for name in ("keep_warning_stat", "return_inferencedata"):
        checks.flag(name, given[name])
    if not isinstance(given["progressbar"], str):
        checks.flag("progressbar", given["progressbar"])
    arguments.check_idle(*map(given.get, inspect.signature(arguments.check_idle).parameters))
    if given["callback"] is not None and not callable(given["callback"]):
        raise TypeError(
            f"callback must be a function of trace and draw, got {given['callback']!r}."
        )
    if not isinstance(given["executor"], Executor | None):
        raise TypeError(
            "executor must be a concurrent.futures.Executor, got "
            f"{type(given['executor']).__name__}. For Dask, pass client.get_executor()."
        )
    if given["target_ess"] is not None:
        checks.real("target_ess", given["target_ess"], 0)
    if given["resume"] is not None and given["warm_start"] is not None:
        raise ValueError(
            "Give resume for more draws of the same posterior, or warm_start; not both."
        )


def _why_pymc_must_sample(
    model: Any, given: dict[str, Any], options: dict[str, Any], for_others: dict[str, Any]
) -> str | None:
    if not model.free_RVs:
        continuous_variables(model)  # which raises
    if names := through_pymc.needs_other_steps(model):
        return f"PyMC has other steps for {', '.join(names)}"
    for name in ("step", "callback", "trace"):
        if given[name] is not None:
            return f"{name} was given"
    if given["keep_warning_stat"] or not given["return_inferencedata"]:
        return (
            "keep_warning_stat is on"
            if given["keep_warning_stat"]
            else "return_inferencedata is off"
        )
    if len(continuous_variables(model, options.get("vars"))) < len(model.value_vars):
        return "vars leaves variables to other steps"
    for name in for_others:
        raise TypeError(f"{name} has options for a step that this model does not need. Remove it.")
    return None


def _sample_in_kernel(request: Request, given: dict[str, Any]) -> Any:
    style = False if given["quiet"] else given["progressbar"]
    folder = None if given["store"] is None else Folder(given["store"])
    with folder or nullcontext(), nullcontext() if request.executor else compiling_ahead():
        run = Run(request, folder)
        with ChainBars(run.draws, style, given["progressbar_theme"]) as bars:
            run.sample(bars.show)
        idata = run.result()
    with dispensable("the check for an improper posterior"):
        if names := run.runaways():
            log_warning(alerts.runaway_warning(names))
    alerts.log_capped_chains(idata, request.options.get("max_steps", Options.max_steps))
    if given["compute_convergence_checks"] and not given["quiet"]:
        alerts.check_convergence(idata, request.model, in_blocks=folder is not None)
    return idata


def _sample_bambi(given: dict[str, Any]) -> Any:
    for name in ("resume", "var_names", "trace"):
        if given[name] is not None:
            raise ValueError(
                f"{name} cannot be used with a Bambi model, whose fit chooses and rewrites the "
                "variables. Leave it out; target_ess, store and warm_start work."
            )
    if not given["return_inferencedata"]:
        raise ValueError("Bambi needs return_inferencedata=True. Leave it out.")
    model = given.pop("model")
    options = {name: given.pop(name) for name in from_bambi.FIT_OPTIONS if name in given}
    sampler = functools.partial(sample, **given, model=from_bambi.pymc_model(model))
    return from_bambi.fit(model, lambda var_names: sampler(var_names=var_names), options)
