"""When `target_ess` is reached. The rule reads the draws alone, so one seed gives one result."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_chmc.native.jit import Floats
from pymc_chmc.run import diagnostics

CAP = 50  # times `draws`
MAX_R_HAT = 1.01
# Few looks, far apart, give a lucky estimate few chances to end the run.
_MARGIN, _LEAST_GROWTH, _MOST_GROWTH = 1.1, 1.25, 4.0
_R_HAT_GROWTH = 1.5
_FEWEST_DRAWS = 20  # for any estimate


class Goal:
    """Remembers the variable that was furthest off, and looks at it first."""

    def __init__(self, target: float, names: Sequence[str], cap: int) -> None:
        self.target, self.cap = target, cap
        self.shortfall = "there are too few draws to tell"
        self._names = list(names)

    def next_length(self, arrays: Any, length: int) -> int | None:
        """Return how many draws to go on to, or None if the first `length` are enough."""
        growth = _MOST_GROWTH if length < _FEWEST_DRAWS else self._growth(arrays, length)
        if growth is None:
            return None
        return min(self.cap, math.ceil(length * np.clip(growth, _LEAST_GROWTH, _MOST_GROWTH)))

    def _growth(self, arrays: Any, length: int) -> float | None:
        moved = False
        for block in diagnostics.blocks(arrays, list(self._names), length):
            if not (draws := diagnostics.columns(arrays, block)).size:
                continue
            moved, name = True, block[0]
            if not (ess := _least_ess(draws, self.target)) >= self.target:
                self.shortfall = f"{name} has an ESS of {ess:.0f}"
                growth = _MARGIN * self.target / ess if ess > 0 else _MOST_GROWTH
            elif not (r_hat := diagnostics.r_hat(draws).max()) < MAX_R_HAT:
                self.shortfall, growth = f"{name} has an r-hat of {r_hat:.3f}", _R_HAT_GROWTH
            else:
                continue
            self._names.sort(key=name.__ne__)
            return growth
        self.shortfall = "the chains do not move"
        return None if moved else _MOST_GROWTH


def _least_ess(draws: Floats, target: float) -> float:
    """Return the least bulk or tail ESS. ArviZ's versions differ in where they put the tails."""
    import arviz

    kinds: list[dict[str, Any]] = [{"method": "tail", "prob": (0.05, 0.95)}, {"method": "bulk"}]
    if not arviz.__version__.startswith("0."):
        kinds.append({"method": "tail"})
    least = math.inf
    for kind in kinds:
        if (
            not (least := float(diagnostics.diagnostic("ess", draws, **kind).min(initial=least)))
            >= target
        ):
            break
    return least
