"""Chaotic transitions on a cheap density that is whitened already."""

from typing import Any, NamedTuple

import numpy as np

from pymc_chmc.kernels.hmc.chain import HmcChain
from pymc_chmc.kernels.hmc.plan import Plan
from pymc_chmc.kernels.hmc.starting import begin
from pymc_chmc.kernels.hmc.state import HmcState
from pymc_chmc.kernels.interface import Context, Start, draws_of
from pymc_chmc.kernels.options import Options
from pymc_chmc.kernels.stats import STATS
from pymc_chmc.native.evaluator import VectorFunction
from pymc_chmc.native.jit import Floats
from pymc_chmc.target.angles import NO_ANGLES


class Moves(NamedTuple):
    """A tuned kernel. It redraws every momentum, and so is reversible."""

    plan: Plan
    tuners: Any


class _Cheap:
    """A function as a chain's density."""

    angles, is_mixture = NO_ANGLES, False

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
        size = function.size
        self._options = Options(coupling, scaling=np.ones(size), jitter=False, max_steps=256)
        self._state = HmcState.new(self._options, size)
        self._chain = HmcChain(self._state, _Cheap(function), Context(rng))
        self._row, self.stats = np.empty((1, function.size)), np.zeros(1, STATS)

    @classmethod
    def with_moves(
        cls, function: VectorFunction, rng: np.random.Generator, moves: Moves
    ) -> "InnerChain":
        """Return one that is tuned."""
        inner = cls(function, rng, moves.plan.coupling)
        inner._state.plan, inner._state.tuners = moves
        return inner

    def tune(self, start: Floats, draws: int, fewest_repeats: int) -> Moves:
        """Warm up, and return the kernel."""
        begin(self._chain, self._options, Start(start, draws))
        self.draws(draws)
        self._chain.freeze()
        state = self._state
        state.plan = state.plan._replace(
            repeats=max(state.plan.repeats, fewest_repeats), overrelax=False
        )
        return Moves(state.plan, state.tuners)

    def draws(self, count: int) -> Floats:
        """Go on from the last position."""
        return draws_of(self._chain, count)[0]

    def place(self, position: Floats) -> float:
        """Go there, and return the log density, or -inf."""
        return self._chain.place_whitened(position)

    def move(self) -> tuple[Floats, float]:
        """Make one draw, and return it with its log density."""
        self._chain.advance(self._row, self.stats)
        return self._row[0].copy(), self._state.lp

    def outputs(self, positions: Floats) -> Floats:
        """Return each row's gradient followed by its log density."""
        return self._chain.evaluator.map(positions)
