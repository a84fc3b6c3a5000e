"""Move one chain by Hamiltonian transitions, through warm-up and sampling."""

from typing import Any

import numpy as np

from pymc_chmc.kernels import ahead
from pymc_chmc.kernels.hmc import loop
from pymc_chmc.kernels.hmc.integrators import FORCE, MOMENTUM, WHITENED
from pymc_chmc.kernels.hmc.state import HmcState
from pymc_chmc.kernels.hmc.warmup.schedule import WarmUp
from pymc_chmc.kernels.interface import Context
from pymc_chmc.kernels.stats import STATS, Stats
from pymc_chmc.maps.interface import Binding, Composition
from pymc_chmc.native.calls import Stream
from pymc_chmc.native.evaluator import Evaluator
from pymc_chmc.native.jit import Floats
from pymc_chmc.target.angles import wrapped
from pymc_chmc.target.differentiable import Differentiable

_NO_ROWS = np.zeros((0, 0))


class HmcChain:
    """See `Chain`. `starting.py` places a new one."""

    def __init__(self, state: HmcState, density: Differentiable, context: Context) -> None:
        self.state, self.density, self.context = state, density, context
        given = context.conditional
        self.evaluator = given.evaluator if given else Evaluator(density, context.limits)
        self._stream = Stream.of(context.rng)
        # The loop works in the further rows, and the state is the first.
        self._phases, self._points = (
            np.zeros((3, *state.phase.shape)),
            np.zeros((2, *state.point.shape)),
        )
        self._phases[0], self._points[0] = state.phase, state.point
        state.phase, state.point = self._phases[0], self._points[0]
        self._bind()
        ahead.wait_for_kernel()
        self._run = loop.compiled_run(
            self._arguments(_NO_ROWS, _NO_ROWS, np.zeros(0, STATS), _NO_ROWS)
        )

    def advance(self, positions: Floats, stats: Stats) -> int:
        size = self.state.position.size
        if positions.shape[1] == size:
            return self._advance(positions, stats, _NO_ROWS)
        own, helds = (np.empty(part.shape) for part in np.hsplit(positions, [size]))
        count = self._advance(own, stats, helds)
        positions[:count] = np.hstack([own[:count], helds[:count]])
        return count

    def _advance(self, positions: Floats, stats: Stats, helds: Floats) -> int:
        state, warm_up = self.state, self.state.warm_up
        if warm_up is None:
            return self._draw(positions, _NO_ROWS, stats, helds)
        self._go_back(warm_up)
        rows = warm_up.history.free_rows(min(len(stats), warm_up.windows.draws_left(state.draw)))
        count = self._draw(*rows, helds)
        warm_up.history.length += count
        positions[:count], stats[:count] = rows[0][:count], rows[2][:count]
        if warm_up.windows.ends_at(state.draw):
            with self.context.refit_turn, np.errstate(all="ignore"):
                earlier = state.maps
                self._unwind(warm_up.history.positions)
                self.use(warm_up.end_window(state.draw, earlier, state.tuners))
                if not np.isfinite(state.phase[[WHITENED, FORCE]]).all():
                    self.use(earlier)  # the draws were too large to fit anything to
                state.plan = warm_up.next_plan()
        return count

    def freeze(self) -> None:
        state = self.state
        if state.warm_up is not None:
            with np.errstate(all="ignore"):
                state.plan = state.warm_up.finish(state.draw, state.maps, state.tuners)
            self._go_back(state.warm_up)
            state.warm_up = None
            state.phase[MOMENTUM] = np.nan

    def move_to(self, position: Floats) -> None:
        if not self.place(position):
            raise self.density.bad_start(position)
        self._whiten()

    def is_current(self) -> bool:
        return np.array_equal(self.evaluator.map(self.state.position[None])[0], self.state.output)

    def evaluate(self, position: Floats) -> Floats:
        """Return the gradient followed by the log density, and bill the next draw for them."""
        if not np.isfinite(position).all():
            return np.full(position.size + 1, np.nan)
        self.state.unbilled += 1
        return self.evaluator.map(position[None])[0]

    def place(self, position: Floats) -> bool:
        """Evaluate the density at `position`, and keep it if all is finite. `use` must follow."""
        output = self.evaluate(position)
        if not np.isfinite(output).all():
            return False
        self.state.position[:], self.state.output[:] = position, output
        return True

    def place_whitened(self, position: Floats) -> float:
        """Go there, in a chain whose maps change nothing. Return the log density, or -inf."""
        state, output = self.state, self.evaluator.map(position[None])[0]
        if not np.isfinite(output).all():
            return -np.inf
        state.position[:] = state.phase[WHITENED] = position
        state.output[:], state.phase[FORCE], state.point[0, -1] = output, output[:-1], output[-1]
        return float(output[-1])

    def use(self, maps: Composition) -> None:
        """Go on behind these maps."""
        self.state.maps = maps
        self._bind()
        self._whiten()

    def _arguments(
        self, positions: Floats, gradients: Floats, stats: Stats, helds: Floats
    ) -> tuple[Any, ...]:
        state, thin = self.state, self.context.thin
        plan = state.plan if state.warm_up or thin == 1 else state.plan.thinned(thin)
        return (
            *(self.binding.system, plan, state.tuners, self._stream, self._phases, self._points),
            *(state.draw, state.unbilled, self._blank, positions, gradients, stats, helds),
        )

    def _draw(self, positions: Floats, gradients: Floats, stats: Stats, helds: Floats) -> int:
        count: int = self._run(*self._arguments(positions, gradients, stats, helds))
        self.state.draw, self.state.unbilled = self.state.draw + count, 0
        return count

    def _unwind(self, history: Floats) -> None:
        """Bring the chain and its remembered draws into one turn of each angle."""
        if (angles := self.density.angles).size:
            history[:, angles] = wrapped(history, angles)
            self.place(history[-1])

    def _go_back(self, warm_up: WarmUp) -> None:
        """Undo a fruitless excursion, unless another step has since ruled out its start."""
        checkpoint, warm_up.way_back = warm_up.way_back, None
        if checkpoint is not None and self.place(checkpoint.position):
            self.use(checkpoint.maps)

    def _bind(self) -> None:
        self.binding = binding = Binding(self.state.maps, self.evaluator)
        if given := self.context.conditional:
            binding.system = binding.system._replace(between=given.moves, held=given.held)
        self._blank = np.zeros(1, STATS)
        for name, value in self.state.maps.stats().items():
            self._blank[name] = value

    def _whiten(self) -> None:
        state = self.state
        preimage = state.maps.inverse(state.position, state.gradient)
        state.phase[WHITENED], state.phase[FORCE], log_jacobian = preimage
        state.point[0, -1] = state.lp + log_jacobian
