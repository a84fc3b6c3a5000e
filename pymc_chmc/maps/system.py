"""A density in whitened coordinates: a point goes in, a log density and a force come out."""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_chmc.native.evaluator import call
from pymc_chmc.native.jit import Floats, entry, inner
from pymc_chmc.native.routines import call_routine
from pymc_chmc.native.vectors import copy, is_finite

# All that the kernel knows of a map: the addresses of two routines and of their table.
MAP = np.dtype([(name, np.int64) for name in ("forward", "pull_back", "table")])


class System(NamedTuple):
    """`output` is the model's gradient at `position`, followed by its log density."""

    maps: Any  # from whitened to model coordinates
    model: Any  # an `Evaluator`'s record
    position: Floats
    output: Floats
    between: Any = np.zeros(0, MAP)  # routines that may change the density, and then return 1
    held: Floats = np.zeros(0)  # what they change


@inner
def _forward(system: System, whitened: Floats) -> float:
    maps, log_jacobian = system.maps, 0.0
    copy(whitened, system.position)
    for k in range(len(maps)):
        log_jacobian += call_routine(maps[k].forward, system.position, maps[k].table)
    return log_jacobian


@inner
def evaluate(system: System, whitened: Floats, force: Floats) -> float:
    """Fill in the force, and return the log density of `whitened`; NaN if either is not finite."""
    maps, log_jacobian = system.maps, _forward(system, whitened)
    if not is_finite(system.position):
        return math.nan
    call(system.model[0])
    copy(system.output, force)
    for k in range(len(maps) - 1, -1, -1):
        call_routine(maps[k].pull_back, force, maps[k].table)
    logp = system.output[-1] + log_jacobian
    return logp if math.isfinite(logp) and is_finite(force) else math.nan


@entry
def evaluate_rows(
    system: System,
    points: Floats,
    positions: Floats,
    outputs: Floats,
    forces: Floats,
    logps: Floats,
) -> None:
    """Fill a row of each array for each point. With no `logps`, the model is not called."""
    for row in range(len(points)):
        if logps.size:
            logps[row] = evaluate(system, points[row], forces[row])
            copy(system.output, outputs[row])
        else:
            _forward(system, points[row])
        copy(system.position, positions[row])
