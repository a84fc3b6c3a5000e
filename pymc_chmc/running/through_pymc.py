"""Hand over to `pm.sample` a call that needs its other steps, its traces or its callbacks."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from pymc.sampling.mcmc import assign_step_methods

from pymc_chmc.model import compat
from pymc_chmc.model.layout import Point
from pymc_chmc.model.outputs import recorded_variables, shapes_at
from pymc_chmc.running import labels

_MISFIT = "The result of pm.sample cannot hold"


def needs_other_steps(model: Any) -> list[str]:
    """Name the variables that PyMC would not give to NUTS, even with a gradient."""
    return [rv.name for rv in model.free_RVs if not compat.suits_nuts(rv)]


def warn_of_misfits(model: Any, point: Point) -> None:
    """Check what `pm.sample` will record, since it checks no index and labels only at the end."""
    shapes = shapes_at(model, recorded_variables(model, None, False), point)
    if misfits := labels.misfits(model, shapes):
        warnings.warn(f"{_MISFIT} {'; '.join(misfits)}. Change that first.", stacklevel=1)


def _idata_kwargs(model: Any, arguments: dict[str, Any]) -> dict[str, Any]:
    """Add dims and coords with which PyMC's result will hold every draw."""
    given = dict(arguments["idata_kwargs"] or {})
    wanted = {name: given[name] for name in ("coords", "dims", "log_likelihood") if name in given}
    recorded = recorded_variables(model, arguments["var_names"], False)
    start = compat.start_functions(model, None, 1)[0](0)
    shapes = shapes_at(model, recorded, start)
    return given | labels.Labels(compat.converter(model, wanted), shapes).idata_kwargs()


def sample(
    model: Any,
    step: Any,
    make_step: Callable[..., Any],
    options: dict[str, Any],
    thin: int,
    arguments: dict[str, Any],
) -> Any:
    """Call `pm.sample` with `make_step`'s step wherever it would have chosen NUTS."""
    steps = [] if step is None else list(step) if isinstance(step, list | tuple) else [step]
    if arguments["return_inferencedata"]:
        arguments["idata_kwargs"] = _idata_kwargs(model, arguments)
    variables = options.pop("vars", None)
    if variables is None:
        selected = assign_step_methods(model, steps or None, methods=compat.step_methods())[1]
        variables = selected.get(pm.NUTS, [])
    if not isinstance(variables, list) or variables:
        compile_kwargs = arguments["compile_kwargs"]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", _MISFIT)  # settled above
            steps += [make_step(variables, model=model, compile_kwargs=compile_kwargs, **options)]
    elif steps and (unused := sorted(options.keys() - {"jitter", "metric"})):
        raise ValueError(f"step leaves no variable for {unused[0]} to act on. Pass it to the step.")
    if arguments["tune"] is None and inspect.signature(pm.sample).parameters["tune"].default:
        del arguments["tune"]
    arguments["draws"] *= thin
    sampled = pm.sample(step=steps or None, model=model, nuts_sampler="pymc", **arguments)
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
