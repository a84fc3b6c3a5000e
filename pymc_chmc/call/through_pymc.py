"""Hand over to `pm.sample` a call that needs its other steps, its traces or its callbacks."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm

from pymc_chmc.bridge import compat, hooks
from pymc_chmc.bridge.interception import intercepted
from pymc_chmc.call.request import Request
from pymc_chmc.compiler.symbolic.layout import Point
from pymc_chmc.report import alerts
from pymc_chmc.report.account import Account
from pymc_chmc.run import labels
from pymc_chmc.support.log import log, noted, warn
from pymc_chmc.support.turn import turn
from pymc_chmc.support.wording import listed
from pymc_chmc.target.outputs import recorded_variables, shapes_at
from pymc_chmc.target.variables import chosen_variables, continuous_variables

_KERNEL_ONLY = ("executor", "target_ess", "resume", "store", "warm_start")
_HANDED_OVER = (
    *("tune", "chains", "cores", "initvals", "compile_kwargs", "random_seed", "progressbar"),
    *("progressbar_theme", "quiet", "var_names", "trace", "callback", "discard_tuned_samples"),
    *("compute_convergence_checks", "keep_warning_stat", "mp_ctx", "return_inferencedata"),
    *("idata_kwargs", "blas_cores"),
)


def why_needed(request: Request) -> str | None:
    """Say why the kernel cannot serve a call alone, if it cannot."""
    model = request.model
    if not model.free_RVs:
        continuous_variables(model)  # which raises
    if names := [rv.name for rv in model.free_RVs if not compat.suits_us(rv)]:
        return f"PyMC has other steps for {', '.join(names)}"
    for name in ("step", "callback", "trace"):
        if getattr(request, name) is not None:
            return f"{name} was given"
    if request.keep_warning_stat:
        return "keep_warning_stat is on"
    if not request.return_inferencedata:
        return "return_inferencedata is off"
    wanted = request.step_options.get("vars")
    if wanted is not None and len(chosen_variables(model, wanted)) < len(model.value_vars):
        return "vars leaves variables to other steps"
    for name in request.for_other_steps:
        if model.discrete_value_vars or name == "slice":
            return f"options for {name} were given"
        raise TypeError(f"{name} has options for a step that this model does not need. Remove it.")
    return None


def warn_of_misfits(model: Any, point: Point) -> None:
    """Check what `pm.sample` will record, since it checks no index and labels only at the end."""
    shapes = shapes_at(model, recorded_variables(model, None, False), point)
    if misfits := labels.misfits(model, shapes):
        warn(f"The result of pm.sample cannot hold {'; '.join(misfits)}. Change that first.")


@turn
def _idata_kwargs(request: Request) -> dict[str, Any]:
    """Add dims and coords with which PyMC's result will hold every draw."""
    model, given = request.model, request.idata_kwargs
    wanted: dict[str, Any] = {
        name: given[name] for name in ("coords", "dims", "log_likelihood") if name in given
    }
    recorded = recorded_variables(model, request.var_names, False)
    start = compat.start_functions(model, None, 1)[0](0)
    shapes = shapes_at(model, recorded, start)
    return given | labels.Labels(compat.converter(model, wanted), shapes).idata_kwargs()


def sample(request: Request, reason: str, make_step: Callable[..., Any]) -> Any:
    """Call `pm.sample` with `make_step`'s step wherever it would have chosen NUTS."""
    for name in (name for name in _KERNEL_ONLY if getattr(request, name) is not None):
        raise ValueError(
            f"{name} needs a run that the kernel makes alone, but {reason}. Leave {name} out, "
            "or that."
        )
    log.info("Sampling in pm.sample's loop, which is slower, since %s.", reason)
    model, step, options = request.model, request.step, dict(request.step_options)
    steps = [] if step is None else list(step) if isinstance(step, list | tuple) else [step]
    arguments = {name: getattr(request, name) for name in _HANDED_OVER} | request.for_other_steps
    if request.return_inferencedata:
        arguments["idata_kwargs"] = _idata_kwargs(request)
    variables = options.pop("vars", None)
    if variables is None:
        variables = compat.variables_for_nuts(model, steps)
        if variables and variables == model.continuous_value_vars:
            variables = None  # the step then takes what discrete ones it can
    if not isinstance(variables, list) or variables:
        compile_kwargs = request.compile_kwargs
        steps += [make_step(variables, model=model, compile_kwargs=compile_kwargs, **options)]
        for made in hooks.our_steps(steps[-1]):
            made.are_labels_settled = request.return_inferencedata
    elif steps and (unused := sorted(options.keys() - {"jitter", "metric"})):
        raise ValueError(f"step leaves no variable for {unused[0]} to act on. Pass it to the step.")
    if arguments["tune"] is None and inspect.signature(pm.sample).parameters["tune"].default:
        del arguments["tune"]
    arguments["draws"] = request.draws * (thin := request.thin or 1)
    with intercepted(None):
        sampled = pm.sample(step=steps or None, model=model, nuts_sampler="pymc", **arguments)
    if not hooks.our_steps(steps):
        if model.discrete_value_vars:
            alerts.log_unmoved(sampled, model, request.beginnings()[0][1], ())
        lines = [
            f"{type(x).__name__}: {listed([v.name for v in x.vars])}"
            for given in steps
            for x in getattr(given, "methods", [given])
            if hasattr(x, "vars")
        ]
        Account(
            free=[variable.name for variable in model.free_RVs],
            in_pymc_loop=True,
            warnings=noted(),
            other_steps=[f"PyMC's own steps took every variable, since {reason}", *lines],
        ).attach(sampled)
    return sampled if thin == 1 else _thinned(sampled, thin)


def _thinned(sampled: Any, thin: int) -> Any:
    kept = slice(thin - 1, None, thin)
    if isinstance(sampled, pm.backends.base.MultiTrace):
        return sampled[kept]
    groups = {name: compat.group(sampled, name) for name in compat.group_names(sampled)}
    for name in groups.keys() & {"posterior", "sample_stats", "log_likelihood", "log_prior"}:
        dataset = groups[name].isel(draw=kept).copy(deep=True)
        groups[name] = dataset.assign_coords(draw=np.arange(dataset.sizes["draw"]))
    return compat.result(groups)
