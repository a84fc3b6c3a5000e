"""The first windows, which run hot so that a chain started in a funnel's neck leaves it.

Latent variables that all start at their mean drag their scale down, and at the true temperature
it climbs back only by a random walk. Spare kinetic energy makes that a steady drift, seen as a
sinking log density. An ordinary posterior only gets a little wider.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_chmc.kernels.hmc.plan import Plan
from pymc_chmc.kernels.hmc.warmup.history import History
from pymc_chmc.kernels.hmc.warmup.windows import Windows
from pymc_chmc.maps.diagonal import Diagonal
from pymc_chmc.maps.fitting.difficulty import wander
from pymc_chmc.maps.fitting.tuning import Brief, Fit
from pymc_chmc.maps.interface import Composition
from pymc_chmc.native.jit import Floats

_WINDOW = 12  # draws, while the chain travels: short, since each metric is soon out of date
_PATIENCE = 2  # windows; the log density is briefly level where it turns, or on a ledge
_APPROACH_DRAWS = 20  # every start moves this early, so it is no sign of a neck
_FEWEST_FOR_A_NECK = 20  # coordinates; fewer soon leave one by themselves
_LARGEST_SHARE = 0.3  # of warm-up, which must leave time to tune
# The extra temperature is a probe of this over √D, which shows a drift in any dimension, and twice
# as much once there is one. Caps keep a small posterior from being thrown into its tails.
_PROBE, _LARGEST_PROBE, _LARGEST_HEAT = 2.0, 0.4, 0.6


class Checkpoint(NamedTuple):
    """A place that the chain can go back to."""

    log_mass: float
    level: float
    position: Floats
    maps: Composition


class HotStart:
    """Watches the hot windows: is the chain still on its way, and did it get anywhere better?"""

    def __init__(self, brief: Brief) -> None:
        self.is_over = False
        self._size, self._wander = brief.size, wander(brief.size)
        # The probe's drift is lost in noise for one chain in ten, so full heat gets a look too.
        self._owes_a_look = brief.size >= _FEWEST_FOR_A_NECK and brief.proposal is None
        self._forget()

    def _forget(self) -> None:
        self._level = self._anchor = math.nan
        self._patience = 0
        self._best: Checkpoint | None = None

    def heat(self, plan: Plan) -> Plan:
        """Return the plan for a hot window."""
        if plan.step_size:
            return plan
        probe = _PROBE / math.sqrt(self._size)
        heat = min(2 * probe, _LARGEST_HEAT) if self._patience else min(probe, _LARGEST_PROBE)
        # The velocity is cubic in the momentum, which a far start makes huge.
        return plan._replace(coupling=0.0, retry=False, temperature=1 + heat)

    def update(self, history: History, windows: Windows) -> None:
        """End the hot stage, unless the chain is still on its way; then the windows grow anew."""
        draw = windows.began
        if draw < _APPROACH_DRAWS:
            self._forget()
        level = float(history.stats["lp"][-_WINDOW // 2 :].mean())
        moved, self._level = abs(level - self._anchor) > self._wander, level
        if draw >= _APPROACH_DRAWS and self._owes_a_look:
            moved, self._owes_a_look = True, False
        if moved or draw < _APPROACH_DRAWS:
            self._anchor = level  # and else a slow drift adds up over the windows
        self._patience = _PATIENCE if moved else max(0, self._patience - 1)
        if draw > _LARGEST_SHARE * windows.horizon:
            self.is_over = True
        elif self._patience:
            windows.restart(_APPROACH_DRAWS, _WINDOW)
            history.keep_last(_WINDOW)
        else:
            self.is_over = draw >= _APPROACH_DRAWS

    def survey(self, position: Floats, fit: Fit) -> None:
        """Move the checkpoint here if this region holds far more probability."""
        draws = fit.straight.positions, fit.straight.gradients
        spread, force = (rows[-_WINDOW:].std(axis=0) for rows in draws)
        log_volume = sum(np.log(m.scale).sum() for m in fit.linear.maps if isinstance(m, Diagonal))
        # Laplace's approximation, coordinate by coordinate, which the temperature does not shift.
        log_mass = self._level + 0.5 * float(spread @ force) + log_volume
        if self._best is None or log_mass > self._best.log_mass + 2 * self._wander:
            self._best = Checkpoint(log_mass, self._level, position.copy(), fit.maps)

    def way_back(self) -> Checkpoint | None:
        """Return the checkpoint, if the heat has only pushed the chain out into a tail since."""
        best = self._best
        return best if best is not None and self._level < best.level - self._wander else None
