"""Finish the result of `pm.sample`'s own loop as `sample` finishes the kernel's."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_chmc.host import compat
from pymc_chmc.host.hooks import DENSITY_GROUPS, Ending
from pymc_chmc.model.density import Density
from pymc_chmc.report import alerts
from pymc_chmc.running import account, result
from pymc_chmc.running.account import PYMC_STEPS, SAMPLER_ATTRS, Account
from pymc_chmc.support.clock import Stopwatch
from pymc_chmc.support.log import noted


def finished(
    make_result: Callable[[], Any],
    ending: Ending,
    densities: list[Density],
    watch: Stopwatch,
    how: dict[str, Any],
    max_steps: int,
) -> Any:
    """Add the densities that are wanted, our name and the account, and warn by name."""
    model, given = ending.model, ending.idata_kwargs
    sampling = ending.seconds + watch.sampling
    with watch.stage("results"):
        idata = make_result()
        if hasattr(idata, "posterior") and any(given.get(group) for group in DENSITY_GROUPS):
            with result.dispensable("their log densities"):
                idata = _with_densities(idata, ending, how)
    with result.dispensable("the account that explain needs"):
        for group in compat.group_names(idata):
            if group.endswith(("posterior", "sample_stats")):
                idata[group].attrs.update(SAMPLER_ATTRS, sampling_time=sampling)
        alarms = [each.message for each in ending.warnings if each.level == "error"]
        spent = watch.seconds  # the workers do not say when their warm-up ended
        seconds = {stage: spent[stage] for stage in ("reading", "compiling")}
        Account(
            free=[variable.name for variable in model.free_RVs],
            terms={n: why for each in densities[::-1] for n, why in each.coverage.items()},
            seconds=seconds | {"warm-up and draws": sampling, "results": spent["results"]},
            coordinates=_coordinates(idata, densities),
            in_pymc_loop=True,
            discrete={variable.name: PYMC_STEPS for variable in model.discrete_value_vars}
            | {name: how for each in densities for name, how in each.handled.items()},
            emulated=[name for each in densities for name in account.emulated(each)],
            warnings=list(dict.fromkeys([*noted(), *alarms])),
            max_steps=max_steps,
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


def _coordinates(idata: Any, densities: list[Density]) -> list[str]:
    """The chains' maps stayed in their workers, so read what the statistics say of them."""
    stats = getattr(idata, "sample_stats", None)
    if stats is None or len(densities) > 1:
        return []
    fitted = densities[0].scale_maps.fitted()
    lines = {
        "latents": account.coordinates(densities[0], [fitted.maps]) if fitted else [],
        "bends": [f"some coordinates: {account.BENT}"],
        "rank": [f"some directions: {account.DECORRELATED}"],
    }
    counts = {name: np.count_nonzero(stats[f"metric_{name}"].values[:, -1]) for name in lines}
    return [
        line + account.in_some(int(count), stats.sizes["chain"])
        for name, count in counts.items()
        for line in lines[name] * bool(count)
    ]
