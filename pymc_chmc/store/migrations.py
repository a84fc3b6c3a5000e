"""Read the chains of earlier formats."""

from typing import Any

import numpy as np

from pymc_chmc.kernels.discrete.chain import DiscreteState
from pymc_chmc.kernels.hmc.integrators import WHITENED
from pymc_chmc.kernels.hmc.state import HmcState
from pymc_chmc.kernels.interface import State
from pymc_chmc.kernels.slice.kernel import SliceState
from pymc_chmc.kernels.slice.sweep import Slicing
from pymc_chmc.kernels.surrogate.chain import SurrogateState


def upgraded(data: dict[str, Any]) -> dict[str, Any]:
    """Return a chain as today's format has it."""
    if "maps" not in data:
        return data
    has_warmed_up = data["draw"] and "warm_up" not in data
    return data | {"state": _from_format_3(data) if has_warmed_up else None}


def _from_format_3(data: dict[str, Any]) -> State:
    """Formats 1 to 3 had one flat record, with the keys of every kernel."""
    counts, point, mover = (data["draw"], data["unbilled"]), data["point"], data.get("mover")
    position, lp = point[0, :-1].copy(), float(point[1, -1])
    if isinstance(mover, Slicing):
        return SliceState(mover, position, lp, *counts)
    if mover is not None:
        deviations = data["maps"].maps[0].scale
        return SurrogateState(mover, position, data["state"][WHITENED], lp, deviations, *counts)
    state = HmcState(data["maps"], data["plan"], data["tuners"], data["state"], point, *counts)
    if "discrete" not in data:
        return state
    whole = np.r_[data.get("in_model", position), data["discrete"]]
    return DiscreteState(state, whole, data["key"], draw=state.draw)
