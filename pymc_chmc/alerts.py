"""Warnings about a running chain, in the form that PyMC carries back from its workers."""

from typing import Any

from pymc.stats.convergence import SamplerWarning, WarningType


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


def divergence_warning(energy_error: float, draw: int, tuning: bool, source: Any) -> SamplerWarning:
    """Return the record of one divergent draw, which PyMC logs at debug level."""
    kind = WarningType.TUNING_DIVERGENCE if tuning else WarningType.DIVERGENCE
    message = f"The trajectory diverged with an energy error of {energy_error:g}."
    return SamplerWarning(kind, message, "debug", draw, divergence_point_source=source)
