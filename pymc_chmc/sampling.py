"""`sample`: whole chains in the kernel, without `pm.sample`'s cost for each draw."""

import dataclasses
import inspect
import time
from collections.abc import Sequence
from concurrent.futures import Executor
from contextlib import nullcontext
from typing import Any

import numpy as np

from pymc_chmc.chain.driver import Driver
from pymc_chmc.chain.options import Options
from pymc_chmc.chain.state import Chain
from pymc_chmc.model import compat
from pymc_chmc.model.density import Density, continuous_variables, model_in_use
from pymc_chmc.model.outputs import Outputs, recorded_variables
from pymc_chmc.native import blas, checks
from pymc_chmc.report import alerts
from pymc_chmc.report.progress import Bars
from pymc_chmc.running.pool import Pool
from pymc_chmc.running.result import build_result
from pymc_chmc.running.segment import Job, SeededChain

_IDATA_KWARGS = (
    "coords", "dims", "include_transformed", "log_likelihood", "log_prior", "save_warmup",
)  # fmt: skip
_MODEL_OPTIONS = ("vars", "compile_kwargs", "rewrite")
_REPLACED = {"rng": "random_seed", "initial_point": "initvals"}


def sample(
    draws: int = 1000,
    *,
    tune: int | None = None,
    chains: int | None = None,
    cores: int | None = None,
    random_seed: Any = None,
    model: Any = None,
    initvals: Any = None,
    progressbar: bool | str = True,
    var_names: Sequence[str] | None = None,
    discard_tuned_samples: bool = True,
    compute_convergence_checks: bool = True,
    idata_kwargs: dict[str, Any] | None = None,
    executor: Executor | None = None,
    **step_options: Any,
) -> Any:
    """Return what `pm.sample(step=ChaoticHMC(**step_options))` would, but sooner.

    Arguments and defaults follow `pm.sample`. Chains run on `cores` threads, or on `executor`,
    which may be any `concurrent.futures.Executor`. Every free variable must be continuous.
    """
    draws = checks.integer("draws", draws, 0)
    tune = 1000 if tune is None else checks.integer("tune", tune, 0)
    if not draws + tune:
        raise ValueError("draws and tune are both 0. Ask for at least one draw.")
    cores = compat.default_cores() if cores is None else checks.integer("cores", cores, 1)
    chains = max(2, cores) if chains is None else checks.integer("chains", chains, 1)
    visible = isinstance(progressbar, str) or checks.flag("progressbar", progressbar)
    keep_warm_up = not checks.flag("discard_tuned_samples", discard_tuned_samples)
    check = checks.flag("compute_convergence_checks", compute_convergence_checks)
    if not isinstance(executor, Executor | None):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, got {type(executor).__name__}. "
            "For Dask, pass client.get_executor()."
        )
    idata_kwargs = checks.mapping("idata_kwargs", idata_kwargs)
    checks.no_unknown("idata_kwargs", set(idata_kwargs) - set(_IDATA_KWARGS), _IDATA_KWARGS)
    rngs = compat.get_random_generator(checks.generator("random_seed", random_seed)).spawn(chains)
    model = model_in_use(model)
    variables = _all_variables(model, step_options.pop("vars", None))
    compile_kwargs = checks.mapping("compile_kwargs", step_options.pop("compile_kwargs", None))
    rewrite = checks.flag("rewrite", step_options.pop("rewrite", True))
    _refuse_unknown(step_options)
    options = Options(**step_options)
    converter = compat.converter(model, {"save_warmup": keep_warm_up, **idata_kwargs})
    recorded = recorded_variables(model, var_names, converter.include_transformed)

    starts = _starts(model, initvals, rngs)
    size = sum(np.size(starts[0][variable.name]) for variable in variables)
    fixed_metric = options.fixed_metric(size)
    density = Density(model, variables, starts[0], compile_kwargs, rewrite)
    outputs = Outputs(model, variables, recorded, starts[0], compile_kwargs)
    first_kept = 0 if keep_warm_up and converter.save_warmup else tune
    pool = Pool(Job(density, outputs, tune, tune + draws, first_kept), chains, executor)
    seeded_chains = [
        SeededChain(Chain(options, size, fixed_metric), rng, density.layout.flatten(start))
        for rng, start in zip(rngs, starts, strict=True)
    ]
    if executor is None:
        Driver(seeded_chains[0].chain, density, rngs[0]).load()

    labels = [f"Chain {index}" for index in range(chains)]
    with (
        blas.one_thread if executor is None else nullcontext(),
        Bars(labels, tune + draws, visible) as bars,
    ):
        began = time.perf_counter()
        for seeded in seeded_chains if tune and options.follows_scales else ():
            density.proposal(seeded.start)  # here, so that no worker repeats it
        pool.run(seeded_chains, cores, lambda: bars.show_chains(pool.stats, pool.lengths, tune))
        seconds = time.perf_counter() - began
    follows = density.scale_maps.stat_names * options.follows_scales
    idata = build_result(pool, converter, seconds, follows)
    alerts.log_capped_chains(idata, options.max_steps)
    if check:
        alerts.check_convergence(idata, model)
    return idata


def _all_variables(model: Any, requested: Any) -> list[Any]:
    elsewhere = "Use pm.sample(step=ChaoticHMC()), which gives the rest steps of their own."
    if model.discrete_value_vars:
        names = ", ".join(variable.name for variable in model.discrete_value_vars)
        raise ValueError(
            f"pymc_chmc.sample cannot sample the discrete variables {names}. {elsewhere}"
        )
    variables = continuous_variables(model, requested)
    if len(variables) < len(model.value_vars):
        raise ValueError(f"pymc_chmc.sample needs every free variable in vars. {elsewhere}")
    return variables


def _refuse_unknown(step_options: dict[str, Any]) -> None:
    for name in _REPLACED.keys() & step_options:
        raise TypeError(f"sample has no argument {name!r}. Pass {_REPLACED[name]} instead.")
    fields = [field.name for field in dataclasses.fields(Options)]
    known = [*list(inspect.signature(sample).parameters)[:-1], *fields, *_MODEL_OPTIONS]
    checks.no_unknown("sample", (name for name in step_options if name not in fields), known)


def _starts(model: Any, initvals: Any, rngs: list[np.random.Generator]) -> list[dict[str, Any]]:
    """Return each chain's start, using the generators exactly as `pm.sample` does."""
    each = initvals if isinstance(initvals, list | tuple) else [initvals]
    for name in (name for values in each for name in checks.mapping("initvals", values)):
        if isinstance(name, str) and name not in model and name not in model.initial_point(0):
            raise ValueError(f"initvals names {name!r}, which is not a variable of the model.")
    functions = compat.make_initial_point_fns_per_chain(
        model=model, overrides=initvals, jitter_rvs=set(), chains=len(rngs)
    )
    return [function(rng.integers(2**30)) for function, rng in zip(functions, rngs, strict=True)]
