"""Chaotic transitions on a cheap density that is whitened already."""

from typing import Any, NamedTuple

import numpy as np

from pymc_chmc.chain.driver import Driver
from pymc_chmc.chain.options import Options
from pymc_chmc.chain.state import Chain
from pymc_chmc.core.plan import Plan
from pymc_chmc.core.stats import STATS
from pymc_chmc.native.evaluator import VectorFunction
from pymc_chmc.native.jit import Floats
from pymc_chmc.warmup.angles import NO_ANGLES


class Moves(NamedTuple):
    """A tuned kernel. It redraws every momentum, and so is reversible."""

    plan: Plan
    tuners: Any


class _Cheap:
    """A function as a chain's target."""

    angles = NO_ANGLES

    def __init__(self, function: VectorFunction) -> None:
        self.size, self.output_size = function.size, function.output_size
        self.address, self.table, self._function = function.address, function.table, function

    def __call__(self, source: Floats, target: Floats) -> None:
        self._function(source, target)

    def cost(self) -> float:
        return 20_000.0  # only weighs the integrators' own work

    def bad_start(self, position: Floats) -> Exception:
        return FloatingPointError("a stand-in is not finite where its chain is")


class InnerChain:
    """Keeps nothing from one call to the next but its `moves`."""

    def __init__(self, function: VectorFunction, rng: np.random.Generator, coupling: float) -> None:
        options = Options(coupling, scaling=np.ones(function.size), jitter=False, max_steps=256)
        self._chain = Chain(options, function.size, options.fixed_metric(function.size))
        target: Any = _Cheap(function)
        self._driver = Driver(self._chain, target, rng)
        self._row, self.stats = np.empty((1, function.size)), np.zeros(1, STATS)

    @classmethod
    def with_moves(
        cls, function: VectorFunction, rng: np.random.Generator, moves: Moves
    ) -> "InnerChain":
        """Return one that is tuned."""
        inner = cls(function, rng, moves.plan.coupling)
        inner._chain.plan, inner._chain.tuners = moves
        return inner

    def tune(self, start: Floats, draws: int, fewest_repeats: int) -> Moves:
        """Warm up, and return the kernel."""
        self._driver.start(start, warm_up=True, tune=draws)
        self.draws(draws)
        self._driver.end_warm_up()
        chain = self._chain
        repeats = max(chain.plan.repeats, fewest_repeats)
        chain.plan = chain.plan._replace(repeats=repeats, overrelax=False)
        return Moves(chain.plan, chain.tuners)

    def draws(self, count: int) -> Floats:
        """Go on from the last position."""
        positions, stats, done = np.empty((count, self._row.size)), np.zeros(count, STATS), 0
        while done < count:
            done += self._driver.advance(positions[done:], stats[done:])
        return positions

    def place(self, position: Floats) -> float:
        """Go there, and return the log density, or -inf."""
        return self._driver.place_whitened(position)

    def move(self) -> tuple[Floats, float]:
        """Make one draw, and return it with its log density."""
        self._driver.advance(self._row, self.stats)
        return self._row[0].copy(), float(self._chain.output[-1])

    def outputs(self, positions: Floats) -> Floats:
        """Return each row's gradient followed by its log density."""
        return self._driver.evaluator.map(positions)
