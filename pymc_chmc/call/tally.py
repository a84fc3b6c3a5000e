"""The warning that goes with each of the step's draws."""

from dataclasses import dataclass
from typing import Any

from pymc.stats.convergence import SamplerWarning

from pymc_chmc.compiler.symbolic.layout import Point
from pymc_chmc.report import alerts
from pymc_chmc.target import diagnosis
from pymc_chmc.target.target import Target

_KEPT_DIVERGENCES = 100


@dataclass
class Tally:
    """Counts one chain's troubles since warm-up."""

    draws: int = 0
    divergences: int = 0
    cap_hits: int = 0
    warned: bool = False
    ran_away: bool = False

    def warning(
        self, stats: dict[str, Any], target: Target, point: Point, is_tuning: bool, max_steps: int
    ) -> SamplerWarning | None:
        """Take a draw's statistics."""
        warning = None
        if not is_tuning:
            self.draws += 1
            self.divergences += stats["diverging"]
            self.cap_hits += stats["reached_max_steps"]
        if stats["diverging"]:
            keep = not is_tuning and self.divergences < _KEPT_DIVERGENCES
            source = {v.name: point[v.name] for v in target.variables} if keep else None
            warning = alerts.divergence_warning(
                stats["energy_error"], self.draws, is_tuning, source
            )
        if not self.warned and alerts.keeps_hitting_cap(self.cap_hits, self.draws):
            self.warned, warning = True, alerts.cap_warning(max_steps)
        # A chain may leave at any time, so look at ever longer intervals.
        is_due = not self.ran_away and self.draws.bit_count() == 1
        if is_due and (names := diagnosis.runaways(target, target.layout.flatten(point))):
            self.ran_away, warning = True, alerts.runaway_warning(names)
        return warning
