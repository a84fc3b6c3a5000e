"""Slice sampling as a kernel."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_chmc.kernels.exact import WholeDensity
from pymc_chmc.kernels.interface import Columns, Context, Sections, Start, State
from pymc_chmc.kernels.options import Options
from pymc_chmc.kernels.peak import near_the_bulk, unshaped
from pymc_chmc.kernels.slice.sweep import SliceTuner, Slicing, sweep
from pymc_chmc.kernels.stats import Stats
from pymc_chmc.native.jit import Floats
from pymc_chmc.target.target import Continuous

_FIRST_AXES = 0.3
_NEAR_AXES = 1.0  # a failure within so many deviations of the last draw cuts off some mass


@dataclass(eq=False)
class SliceState:
    """See `State`."""

    slicing: Slicing
    position: Floats
    lp: float
    draw: int = 0
    unbilled: int = 0
    tuner: SliceTuner | None = None

    gradient, tuning, needs_fixed_density = None, None, False

    @property
    def is_warming_up(self) -> bool:
        return self.tuner is not None

    def spread(self) -> Floats | None:
        return None if self.is_warming_up else np.linalg.norm(self.slicing.axes, axis=0)


class SliceKernel:
    """See `Kernel`. Its chains share nothing."""

    stats, is_frugal, never_stuck = ("emulated", "nstep_out", "nstep_in"), True, ()

    def __init__(self, density: Continuous, options: Options) -> None:
        self._density, self._options = density, options

    def prepare(self, starts: Sequence[Start], threads: int) -> None:
        pass

    def _exact(self, context: Context) -> WholeDensity:
        values = context.conditional.values if context.conditional else self._density.values()
        exact = WholeDensity(values, self._density.angles)
        exact.limits = context.limits
        return exact

    def start(self, start: Start, context: Context) -> "SliceChain":
        exact, warms_up = self._exact(context), start.tune != 0
        found = exact.finite_start(start.position, self._options.jitters(warms_up), context.rng)
        if found is None:
            raise self._density.bad_start(start.position)
        peak = unshaped(exact.values, *found)
        peak = near_the_bulk(exact.values, peak) if warms_up else peak
        slicing = Slicing(_FIRST_AXES * peak.root, self._density.angles)
        state = SliceState(slicing, peak.centre, float(peak.level), 0, start.spent + exact.calls)
        state.tuner = SliceTuner() if warms_up else None
        return SliceChain(state, self._density, exact, context)

    def resume(self, state: State, context: Context) -> "SliceChain":
        assert isinstance(state, SliceState)
        return SliceChain(state, self._density, self._exact(context), context)

    def explain(self, states: Sequence[State], stats: Columns) -> Sections:
        return {}


@dataclass
class SliceChain:
    """See `Chain`."""

    state: SliceState
    _density: Continuous
    _exact: WholeDensity
    _context: Context

    def advance(self, positions: Floats, stats: Stats) -> int:
        state, exact, record = self.state, self._exact, stats[0]
        position, logp, calls, counts = state.position, state.lp, exact.calls, np.zeros(2)

        def log_density(point: Floats) -> float:
            failures, found = exact.failures, exact.try_at(point)
            if exact.failures > failures:  # which matters unless the slice has stepped far out
                steps = np.linalg.solve(state.slicing.axes.T, point - position)
                record["diverging"] |= np.abs(steps).max() < _NEAR_AXES
            return found

        for _ in range(1 if state.tuner else self._context.thin):
            position, logp, *steps = sweep(
                state.slicing, log_density, position, logp, self._context.rng
            )
            counts += steps
        positions[0], record["lp"], record["energy"] = position, logp, np.nan
        record["nstep_out"], record["nstep_in"] = counts
        record["n_steps"] = state.unbilled + exact.calls - calls
        record["acceptance_rate"] = record["n_trajectories"] = 1
        state.position, state.lp, state.draw, state.unbilled = position, logp, state.draw + 1, 0
        if state.tuner:
            state.slicing = state.tuner.update(state.slicing, position, logp)
        return 1

    def freeze(self) -> None:
        self.state.tuner = None

    def move_to(self, position: Floats) -> None:
        state = self.state
        state.position, state.lp = position.copy(), self._exact.try_at(position)
        state.unbilled += 1
        if not np.isfinite(state.lp):
            raise self._density.bad_start(position)

    def is_current(self) -> bool:
        return self._exact.try_at(self.state.position) == self.state.lp
