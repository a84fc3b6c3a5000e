"""Warnings about chains, in the form that PyMC carries back from its workers and logs."""

import contextlib
import logging
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np
from pymc.stats.convergence import (
    SamplerWarning,
    WarningType,
    log_warning,
    log_warnings,
    run_convergence_checks,
)

from pymc_chmc.chain.state import Chain
from pymc_chmc.host import compat
from pymc_chmc.model import diagnosis
from pymc_chmc.model.density import Density
from pymc_chmc.running.diagnostics import worst_columns
from pymc_chmc.running.result import dispensable


def keeps_hitting_cap(hits: Any, draws: Any) -> Any:
    """Say whether `hits` of `max_steps` in `draws` draws after warm-up deserve a warning."""
    return (hits >= 10) & (10 * hits > draws)


def cap_warning(max_steps: int) -> SamplerWarning:
    """Return the warning for a chain whose paths keep being cut short."""
    message = (
        f"A chain keeps hitting max_steps={max_steps}, so its paths are cut short and it mixes "
        "slowly. Raise max_steps, or reparameterize the model."
    )
    return SamplerWarning(WarningType.TREEDEPTH, message, "warn")


def runaway_warning(names: list[str]) -> SamplerWarning:
    """Return the warning for variables along which the density never falls."""
    message = (
        f"{', '.join(names)} ran away: the density does not fall however far out that goes, so the "
        "posterior is improper and the draws mean nothing. Use a proper prior in place of a flat "
        "one, and look for data that are fitted perfectly."
    )
    return SamplerWarning(WarningType.BAD_PARAMS, message, "error")


def divergence_warning(energy_error: float, draw: int, tuning: bool, source: Any) -> SamplerWarning:
    """Return the record of one divergent draw, which PyMC logs at debug level."""
    kind = WarningType.TUNING_DIVERGENCE if tuning else WarningType.DIVERGENCE
    message = f"The trajectory diverged with an energy error of {energy_error:g}."
    return SamplerWarning(kind, message, "debug", draw, divergence_point_source=source)


def log_runaways(density: Density, chains: list[Chain]) -> None:
    """Warn of the variables that show the posterior to be improper."""
    with dispensable("the check for an improper posterior"):
        each = [diagnosis.runaways(density, chain.position) for chain in chains if chain.draw]
        if names := dict.fromkeys(name for names in each for name in names):
            log_warning(runaway_warning(list(names)))


def log_capped_chains(idata: Any, max_steps: int) -> None:
    """Warn once for each chain of a result that kept hitting `max_steps`."""
    if hasattr(idata, "sample_stats"):
        hits = np.cumsum(idata["sample_stats"]["reached_max_steps"].values, axis=1)
        for capped in keeps_hitting_cap(hits, np.arange(hits.shape[1]) + 1).any(axis=1):
            if capped:
                log_warning(cap_warning(max_steps))


def check_convergence(idata: Any, model: Any, in_blocks: bool = False) -> None:
    """Log PyMC's warnings about the free variables, or about the rest if none was recorded."""
    with dispensable("convergence checks"):
        kept = idata["posterior"] if hasattr(idata, "posterior") else ()
        variables = [v for v in model.free_RVs if v.name in kept] or model.deterministics
        if in_blocks and len(kept):  # PyMC would read all the draws at once
            names = [variable.name for variable in variables if variable.name in kept]
            worst = compat.dataset({"worst": worst_columns(kept, names)})
            idata = compat.result(
                {"posterior": worst, "sample_stats": compat.group(idata, "sample_stats")}
            )
            model = SimpleNamespace(free_RVs=[SimpleNamespace(name="worst")], deterministics=[])
        elif variables is model.deterministics:
            model = SimpleNamespace(free_RVs=variables, deterministics=[])
        log_warnings(run_convergence_checks(idata, model))


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """Keep PyMC's logger, and so ours, from saying anything."""
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)
