"""One chain's warm-up: which tuners act in which stage."""

from typing import Any

from pymc_chmc.kernels.hmc.plan import Plan
from pymc_chmc.kernels.hmc.warmup import step_size
from pymc_chmc.kernels.hmc.warmup.history import History
from pymc_chmc.kernels.hmc.warmup.hot_start import Checkpoint, HotStart
from pymc_chmc.kernels.hmc.warmup.integrator_choice import IntegratorTuner
from pymc_chmc.kernels.hmc.warmup.path_length import LengthTuner
from pymc_chmc.kernels.hmc.warmup.repeats import plan_draw
from pymc_chmc.kernels.hmc.warmup.windows import Windows
from pymc_chmc.maps.fitting.coordinates import CoordinateTuner
from pymc_chmc.maps.fitting.tuning import Brief, Evidence
from pymc_chmc.maps.interface import Composition


class WarmUp:
    """Holds the tuners. The step sizes' own are in the chain, since the kernel updates them."""

    def __init__(self, brief: Brief, plan: Plan, tune: int | None) -> None:
        self._brief, self._given = brief, plan
        self.windows = Windows(tune)
        self.history = History(brief, self.windows.horizon)
        self.way_back: Checkpoint | None = None  # where to go before the next draw
        self._hot_start = HotStart(brief)
        self._coordinates = CoordinateTuner(brief)
        self._length = LengthTuner(brief, plan)
        self._integrator = IntegratorTuner(brief, plan)

    def next_plan(self) -> Plan:
        """Return the plan for this window: a hot one, a growing one, or the last stretch."""
        plan = self._best_plan()._replace(adapt=True, refresh=1.0)  # or a far start stays hot
        if self.windows.are_over:
            return plan
        plan = self._length.explore(plan, self.windows.age)
        if not self._hot_start.is_over:
            return self._hot_start.heat(plan)
        return self._integrator.take_turns(plan)

    def end_window(self, draw: int, maps: Composition, step_tuners: Any) -> Composition:
        """Let each tuner learn from the window, and return the new maps."""
        window, hot = self.windows.close(), not self._hot_start.is_over
        if not hot:
            self._integrator.update(self.history, window, maps)
        self.history.forget_approach(self.windows.age)
        if hot:
            self._hot_start.update(self.history, self.windows)
        fit = self._coordinates.fit(self._evidence(maps))
        self._length.update(fit, self.history.stats, window)
        if hot:
            self._hot_start.survey(self.history.positions[-1], fit)
        if hot and self._hot_start.is_over:
            self._cool_down()
        self._integrator.share_step(step_tuners)
        step_size.loosen(step_tuners, 0 if hot else self.windows.age)
        return fit.maps

    def finish(self, draw: int, maps: Composition, step_tuners: Any) -> Plan:
        """Return the final plan, whenever warm-up ends."""
        if not self._hot_start.is_over:
            self._cool_down()
            step_size.allow_for_coupling(step_tuners, self._given.coupling)
        elif not self.windows.are_over:
            self._integrator.update(self.history, draw - self.windows.began, maps)
        return plan_draw(self._best_plan(), self.history.stats, self._length.correlation_time)

    def _best_plan(self) -> Plan:
        return self._given._replace(length=self._length.length, split=self._integrator.split)

    def _evidence(self, maps: Composition) -> Evidence:
        history, cost = self.history, self._brief.gradient_cost
        stage = self._hot_start.is_over, self.windows.are_over
        return Evidence(history.positions, history.gradients, cost, maps, *stage)

    def _cool_down(self) -> None:
        self.way_back = None if self._given.step_size else self._hot_start.way_back()
        if self.way_back is not None:
            self.history.keep_last(0)
