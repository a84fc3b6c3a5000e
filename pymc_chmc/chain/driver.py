"""Move a chain through warm-up and sampling."""

import threading
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Protocol

import numpy as np

from pymc_chmc.chain import ahead, loop
from pymc_chmc.chain.state import Chain
from pymc_chmc.core.integrators import FORCE, MOMENTUM, WHITENED
from pymc_chmc.core.stats import STATS
from pymc_chmc.expressions.nodes import Ints
from pymc_chmc.maps.diagonal import Diagonal
from pymc_chmc.maps.interface import Binding, Composition
from pymc_chmc.native.calls import Stream
from pymc_chmc.native.evaluator import Evaluator, VectorFunction
from pymc_chmc.native.jit import Floats
from pymc_chmc.warmup import modes
from pymc_chmc.warmup.angles import wrapped
from pymc_chmc.warmup.approach import JITTERS, approach
from pymc_chmc.warmup.earlier import Tuning
from pymc_chmc.warmup.scale_map.fit import through
from pymc_chmc.warmup.schedule import WarmUp
from pymc_chmc.warmup.tuning import Proposal


class Target(VectorFunction, Protocol):
    """Maps a position to its gradient followed by its log density."""

    @property
    def angles(self) -> Ints:
        """The coordinates in which the density is periodic."""

    @property
    def is_mixture(self) -> bool:
        """Whether the density adds up alternatives, each of which may make a mode."""

    def cost(self) -> float:
        """Estimate a gradient's work in multiply-adds."""

    def proposal(self, start: Floats) -> Proposal | None:
        """Return the maps that follow the scales, if there are any that pay."""

    def bad_start(self, position: Floats) -> Exception:
        """Explain why `position` cannot start a chain."""


class Driver:
    """Joins a chain to a density and a generator, for one thread.

    Callers hold BLAS to one thread, so that the draws do not depend on the core count.
    """

    def __init__(
        self, chain: Chain, target: Target, rng: np.random.Generator, thin: int = 1
    ) -> None:
        self.chain, self.target, self.rng, self._thin = chain, target, rng, thin
        self.evaluator = Evaluator(target)
        self.refit_turn: AbstractContextManager[Any] = nullcontext()
        self._stream = Stream.of(rng)
        self.helds = np.zeros((0, 0))  # rows for what is held at each of the next draws
        self._no_rows = np.zeros((0, target.size))
        self._bind()
        arguments = self._arguments(self._no_rows, self._no_rows, np.zeros(0, STATS))
        ahead.wait_for_kernel()
        self._run = loop.compiled_run(arguments)

    def limit(self, stop: threading.Event | None, deadline: float) -> None:
        """Have a draw stop at that event, and `advance` return soon after that time."""
        self.evaluator.poll.stop, self.evaluator.poll.deadline = stop, deadline
        self.evaluator.record["pause"] = False

    def start(self, position: Floats, *, warm_up: bool, tune: int | None) -> None:
        """Place a new chain. `tune` is warm-up's length, if known."""
        chain, options = self.chain, self.chain.options
        for jitter in JITTERS if warm_up and options.jitter else (0.0,):
            offset = self.rng.uniform(-jitter, jitter, position.size) if jitter else 0.0
            if self._place(position + offset):
                break
        else:
            raise self._bad_start(position)
        if warm_up:
            self._begin_warm_up(position, tune)
        self._use(chain.maps)

    def inherit(self, earlier: Tuning | None, start: Floats, tune: int) -> bool:
        """Place a new chain at an earlier one's whitened position, if that is possible."""
        if earlier is None:
            return False
        chain = self.chain
        proposal = self.target.proposal(start) if earlier.follows_scales else None
        if earlier.follows_scales and proposal is None:
            return False
        maps = Composition([*earlier.inner_maps.maps, *(proposal.maps.maps if proposal else ())])
        found = through(Binding(maps, self.evaluator), earlier.whitened[None])
        if not (np.isfinite(found.logps[0]) and self._place(found.positions[0])):
            return False
        if tune:
            self._begin_warm_up(start, tune, earlier.inner_maps)
        else:
            chain.maps, chain.plan, chain.tuners = maps, earlier.plan, earlier.tuners.copy()
        self._use(chain.maps)
        return True

    def _begin_warm_up(
        self, start: Floats, tune: int | None, earlier: Composition | None = None
    ) -> None:
        chain, options = self.chain, self.chain.options
        self._approach()
        self._leave_minor_mode(start)
        proposal = self._take_proposal(start) if options.follows_scales else None
        brief = options.brief(start.size, self.target.cost(), proposal, self.target.angles)
        chain.warm_up = WarmUp(brief._replace(earlier=earlier), chain.plan, tune)
        chain.plan = chain.warm_up.next_plan()

    def move_to(self, position: Floats) -> None:
        """Go on from `position`, because it or the density was changed from outside."""
        if not self._place(position):
            raise self._bad_start(position)
        self._whiten()

    def place_whitened(self, position: Floats) -> float:
        """Go there, in a chain whose maps change nothing. Return the log density, or -inf."""
        chain, output = self.chain, self.evaluator.map(position[None])[0]
        if not np.isfinite(output).all():
            return -np.inf
        chain.position[:] = chain.states[0, WHITENED] = position
        chain.output[:], chain.states[0, FORCE] = output, output[:-1]
        chain.points[0, 0, -1] = output[-1]
        return float(output[-1])

    def is_current(self) -> bool:
        """Say whether the remembered gradient still belongs to this density."""
        output = self.evaluator.map(self.chain.position[None])[0]
        return np.array_equal(output, self.chain.output)

    def end_warm_up(self) -> None:
        """Fix the kernel."""
        chain = self.chain
        if chain.warm_up is not None:
            with np.errstate(all="ignore"):
                chain.plan = chain.warm_up.finish(chain.draw, chain.maps, chain.tuners)
            self._go_back(chain.warm_up)
            chain.warm_up = None
            chain.states[0, MOMENTUM] = np.nan

    def advance(self, positions: Floats, stats: Any) -> int:
        """Fill some of the rows, at least one, with new draws. Return how many."""
        chain, warm_up = self.chain, self.chain.warm_up
        if warm_up is None:
            return self._draw(positions, self._no_rows, stats)
        self._go_back(warm_up)
        rows = warm_up.history.free_rows(min(len(stats), warm_up.windows.draws_left(chain.draw)))
        count = self._draw(*rows)
        warm_up.history.length += count
        positions[:count], stats[:count] = rows[0][:count], rows[2][:count]
        if warm_up.windows.ends_at(chain.draw):
            with self.refit_turn, np.errstate(all="ignore"):
                earlier = chain.maps
                self._unwind(warm_up.history.positions)
                self._use(warm_up.end_window(chain.draw, earlier, chain.tuners))
                if not np.isfinite(chain.states[0, [WHITENED, FORCE]]).all():
                    self._use(earlier)  # the draws were too large to fit anything to
                chain.plan = warm_up.next_plan()
        return count

    def _arguments(self, positions: Floats, gradients: Floats, stats: Any) -> tuple[Any, ...]:
        chain = self.chain
        plan = chain.plan if chain.warm_up or self._thin == 1 else chain.plan.thinned(self._thin)
        return (
            *(self.binding.system, plan, chain.tuners, self._stream, chain.states),
            *(chain.points, chain.draw, chain.unbilled, self._blank, positions, gradients, stats),
            self.helds,
        )

    def _draw(self, positions: Floats, gradients: Floats, stats: Any) -> int:
        count: int = self._run(*self._arguments(positions, gradients, stats))
        self.chain.draw += count
        self.chain.unbilled = 0
        return count

    def _bad_start(self, position: Floats) -> Exception:
        return self.target.bad_start(position)

    def _evaluate(self, position: Floats) -> Floats:
        if not np.isfinite(position).all():
            return np.full(position.size + 1, np.nan)
        self.chain.unbilled += 1
        return self.evaluator.map(position[None])[0]

    def _place(self, position: Floats) -> bool:
        """Evaluate the density at `position`, and keep it if all is finite."""
        output = self._evaluate(position)
        if not np.isfinite(output).all():
            return False
        self.chain.position[:], self.chain.output[:] = position, output
        return True

    def _approach(self) -> None:
        chain = self.chain
        # Where the user has fixed the steps, the chain moves by those steps alone.
        max_calls = chain.plan.max_steps // 2 if chain.plan.retry else 0
        with np.errstate(all="ignore"):
            chain.position[:], chain.output[:], scale = approach(
                self._evaluate, chain.position.copy(), chain.output.copy(), max_calls
            )
        if chain.options.scaling is None:
            chain.maps = Composition([Diagonal(chain.position.copy(), scale)])

    def _leave_minor_mode(self, start: Floats) -> None:
        chain, target = self.chain, self.target
        is_free = chain.options.jitter and chain.plan.retry and start.size <= modes.MOST_COORDINATES
        if not (is_free and target.is_mixture and target.cost() > modes.LEAST_COST):
            return
        with np.errstate(all="ignore"):
            peak = modes.better_mode(self._evaluate, chain.position.copy(), start)
        if peak and self._place(peak.centre) and chain.options.scaling is None:
            chain.maps = Composition([Diagonal(peak.centre, np.linalg.norm(peak.root, axis=1))])

    def _take_proposal(self, start: Floats) -> Proposal | None:
        """Put the chain behind the model's maps, if it has any and they reach its position."""
        chain, proposal = self.chain, self.target.proposal(start)
        if proposal is None:
            return None
        maps = Composition([proposal.diagonal, *proposal.maps.maps])
        with np.errstate(all="ignore"):
            preimage = maps.inverse(chain.position, chain.output[:-1])
        if not all(np.isfinite(part).all() for part in preimage):
            return None
        chain.maps = maps
        return proposal

    def _unwind(self, history: Floats) -> None:
        """Bring the chain and its remembered draws into one turn of each angle."""
        if (angles := self.target.angles).size:
            history[:, angles] = wrapped(history, angles)
            self._place(history[-1])

    def _go_back(self, warm_up: WarmUp) -> None:
        """Undo a fruitless excursion, unless another step has since ruled out its start."""
        checkpoint, warm_up.way_back = warm_up.way_back, None
        if checkpoint is not None and self._place(checkpoint.position):
            self._use(checkpoint.maps)

    def _use(self, maps: Composition) -> None:
        self.chain.maps = maps
        self._bind()
        self._whiten()

    def _bind(self) -> None:
        self.binding = Binding(self.chain.maps, self.evaluator)
        self._blank = np.zeros(1, STATS)
        for name, value in self.chain.maps.stats().items():
            self._blank[name] = value

    def _whiten(self) -> None:
        chain, state = self.chain, self.chain.states[0]
        preimage = chain.maps.inverse(chain.position, chain.output[:-1])
        state[WHITENED], state[FORCE], log_jacobian = preimage
        chain.points[0, 0, -1] = chain.output[-1] + log_jacobian
