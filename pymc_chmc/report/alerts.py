"""Warnings about chains, in the form that PyMC carries back from its workers and logs."""

import logging
from collections.abc import Collection
from types import SimpleNamespace
from typing import Any

import numpy as np
from pymc.stats.convergence import (
    SamplerWarning,
    WarningType,
    log_warning,
    run_convergence_checks,
)

from pymc_chmc.bridge import compat
from pymc_chmc.compiler.symbolic.layout import Point
from pymc_chmc.native.jit import Floats
from pymc_chmc.report import findings
from pymc_chmc.run.diagnostics import worst_columns
from pymc_chmc.run.result import dispensable
from pymc_chmc.support.log import log, tell
from pymc_chmc.support.wording import listed
from pymc_chmc.target import diagnosis
from pymc_chmc.target.target import Target

RAN_AWAY, NEVER_MOVED = "ran away", "never moved"
_LIKE_THE_SLOWEST = 3.0  # times its ESS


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
        f"{', '.join(names)} {RAN_AWAY}: the density does not fall however far out that goes, so "
        "the posterior is improper and the draws mean nothing. Use a proper prior in place of a "
        "flat one, and look for data that are fitted perfectly."
    )
    return SamplerWarning(WarningType.BAD_PARAMS, message, "error")


def divergence_warning(energy_error: float, draw: int, tuning: bool, source: Any) -> SamplerWarning:
    """Return the record of one divergent draw, which PyMC logs at debug level."""
    kind = WarningType.TUNING_DIVERGENCE if tuning else WarningType.DIVERGENCE
    message = f"The trajectory diverged with an energy error of {energy_error:g}."
    return SamplerWarning(kind, message, "debug", draw, divergence_point_source=source)


def log_unmoved(idata: Any, model: Any, start: Point, never_stuck: Collection[str]) -> None:
    """Warn of the discrete variables that stayed at their start, which r-hat and ESS skip."""
    with dispensable("the check for variables that never moved"):
        kept = getattr(idata, "posterior", ())
        names = [
            v.name
            for v in model.discrete_value_vars
            if v.name in kept and v.name not in never_stuck
        ]
        if unmoved := [name for name in names if findings.stays_at(kept, name, start[name])]:
            tell(
                f"{listed(unmoved)} {NEVER_MOVED} from the start, in any chain. Unless the data "
                "leave no doubt about that value, the posterior is wrong. Sample again from other "
                "initvals, and compare."
            )


def log_runaways(target: Target, positions: list[Floats]) -> None:
    """Warn of the variables that show the posterior to be improper."""
    with dispensable("the check for an improper posterior"):
        each = [diagnosis.runaways(target, position) for position in positions]
        if names := dict.fromkeys(name for names in each for name in names):
            tell(runaway_warning(list(names)).message, logging.ERROR)


def _judged(idata: Any, model: Any) -> list[str]:
    """Name the free variables that were recorded, or else the Deterministics."""
    kept = idata["posterior"] if hasattr(idata, "posterior") else ()
    groups = (
        [v.name for v in each if v.name in kept] for each in (model.free_RVs, model.deterministics)
    )
    return next(filter(None, groups), [])


def capped_chains(idata: Any) -> int:
    """Count the chains of a result that kept hitting `max_steps`."""
    if "reached_max_steps" not in getattr(idata, "sample_stats", ()):
        return 0
    flags = idata["sample_stats"]["reached_max_steps"].values
    hits = np.cumsum(flags.reshape(*flags.shape[:2], -1).any(axis=2), axis=1)
    return int(keeps_hitting_cap(hits, np.arange(hits.shape[1]) + 1).any(axis=1).sum())


def about_draws(idata: Any, names: list[str], max_steps: int | None) -> list[str]:
    """Return the warnings that a result's own statistics call for, beside PyMC's."""
    found = []
    if count := capped_chains(idata):
        slowest = findings.mixing(idata["posterior"], names)
        slowest = [each for each in slowest if each.ess <= _LIKE_THE_SLOWEST * slowest[0].ess]
        which = f"Slowest under max_steps: {findings.with_ess(slowest)}."
        found += [f"{cap_warning(max_steps).message} {which}"] * count if max_steps else [which]
    if (stuck := findings.stuck_draws(idata)).any():
        where = findings.where_divergent(idata["posterior"], stuck, names)
        found.append(
            f"A chain stuck for {stuck.sum()} draws, where the emulator misses part of the "
            f"posterior, so do not trust the tails. {where} Sample with emulate=False."
        )
    if failed := findings.failed_draws(idata):
        found.append(
            f"In {failed} draws the density failed at a point close to the posterior: it was NaN "
            "or -inf, or a factorisation failed. Such points count as impossible. Unless they "
            "are, the posterior is cut off there, so mend the solver or narrow the priors."
        )
    return found


def log_about_draws(idata: Any, model: Any, max_steps: int | None) -> None:
    """Log those. With no `max_steps`, the chains have warned of it, and only names are added."""
    with dispensable("the checks of the draws' statistics"):
        for message in about_draws(idata, _judged(idata, model), max_steps):
            log.warning(message)


def check_convergence(idata: Any, model: Any, in_blocks: bool = False) -> None:
    """Log PyMC's warnings, each with the variables that it is about."""
    with dispensable("convergence checks"), np.errstate(all="ignore"):
        names, checked, mixing = _judged(idata, model), idata, None
        variables = [SimpleNamespace(name=name) for name in names]
        if in_blocks and names:  # PyMC would read all the draws at once
            worst = compat.dataset({"worst": worst_columns(idata["posterior"], names)})
            stats, variables = compat.group(idata, "sample_stats"), [SimpleNamespace(name="worst")]
            checked = compat.result({"posterior": worst, "sample_stats": stats})
        stand_in = SimpleNamespace(free_RVs=variables, deterministics=[])
        for warning in run_convergence_checks(checked, stand_in):
            if warning.kind == WarningType.DIVERGENCES and findings.failed_draws(idata):
                continue  # no step size is to blame, and they have a warning of their own
            if warning.kind == WarningType.DIVERGENCES:
                diverging = idata["sample_stats"]["diverging"]
                warning.message += (
                    f" {findings.where_divergent(idata['posterior'], diverging, names)}"
                )
            elif warning.kind == WarningType.CONVERGENCE:
                mixing = mixing or findings.mixing(idata["posterior"], names)
                worst = _culprits(warning, mixing, idata["posterior"].sizes["chain"])
                warning.message = warning.message.replace("some parameters", worst, 1)
            log_warning(warning)


def _culprits(warning: SamplerWarning, mixing: list[findings.Mixing], chains: int) -> str:
    if warning.message.startswith("The rhat"):
        named = findings.with_r_hat([x for x in mixing if x.r_hat > findings.R_HAT_LIMIT])
    else:
        named = findings.with_ess([x for x in mixing if x.ess < findings.ESS_A_CHAIN * chains])
    return "some parameters" + f": {named}" * bool(named)
