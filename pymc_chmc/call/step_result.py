"""Finish the result of `pm.sample`'s own loop as `sample` finishes the kernel's."""

from collections.abc import Callable
from typing import Any

from pymc_chmc.bridge import compat
from pymc_chmc.bridge.hooks import DENSITY_GROUPS, Ending
from pymc_chmc.compiler.symbolic.layout import Point
from pymc_chmc.kernels.interface import Sections
from pymc_chmc.planner import Sampler
from pymc_chmc.report import alerts
from pymc_chmc.report.account import PYMC_STEPS, SAMPLER_ATTRS, Account
from pymc_chmc.run import result
from pymc_chmc.support.clock import Stopwatch
from pymc_chmc.support.log import noted


def finished(
    make_result: Callable[[], Any],
    ending: Ending,
    samplers: list[Sampler],
    start: Point,
    watch: Stopwatch,
    how: dict[str, Any],
) -> Any:
    """Add the densities that are wanted, our name and the account, and warn by name."""
    model, given = ending.model, ending.idata_kwargs
    sampling = ending.seconds + watch.sampling
    with watch.stage("results"):
        idata = make_result()
        if hasattr(idata, "posterior") and any(given.get(group) for group in DENSITY_GROUPS):
            with result.dispensable("their log densities"):
                idata = _with_densities(idata, ending, how)
    alerts.log_unmoved(idata, model, start, [n for x in samplers for n in x.planned.never_stuck])
    with result.dispensable("the account that explain needs"):
        for group in compat.group_names(idata):
            if group.endswith(("posterior", "sample_stats")):
                idata[group].attrs.update(SAMPLER_ATTRS, sampling_time=sampling)
        alarms = [each.message for each in ending.warnings if each.level == "error"]
        spent = watch.seconds  # the workers do not say when their warm-up ended
        seconds = {stage: spent[stage] for stage in ("reading", "compiling")}
        Account(
            free=[variable.name for variable in model.free_RVs],
            terms={n: why for each in samplers[::-1] for n, why in each.target.coverage.items()},
            seconds=seconds | {"warm-up and draws": sampling, "results": spent["results"]},
            kernel=_sections(idata, model, samplers),
            in_pymc_loop=True,
            warnings=list(dict.fromkeys([*noted(), *alarms])),
            max_steps=samplers[0].options.max_steps,
        ).attach(idata)
    if not ending.is_quiet:
        alerts.log_about_draws(idata, model, None)
    if ending.checks_convergence:
        alerts.check_convergence(idata, model)
    return idata


def _with_densities(idata: Any, ending: Ending, how: dict[str, Any]) -> Any:
    names = ("coords", "dims", *DENSITY_GROUPS)
    given = {name: value for name, value in ending.idata_kwargs.items() if name in names}
    converter = compat.converter(ending.model, given)
    groups = {name: compat.group(idata, name) for name in compat.group_names(idata)}
    return compat.result(groups | result.density_groups(groups["posterior"], converter, **how))


def _sections(idata: Any, model: Any, samplers: list[Sampler]) -> Sections:
    """The chains' states stayed in their workers, so the kernel has only their statistics."""
    stats = getattr(idata, "sample_stats", {})
    sections = samplers[0].planned.explain([], stats) if len(samplers) == 1 else {}
    return {"Discrete": [f"{v.name}: {PYMC_STEPS}" for v in model.discrete_value_vars]} | sections
