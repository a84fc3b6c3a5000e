"""What the run, the store and the step know of a kernel.

A `Kernel` holds what chains share. A `State` is what one chain remembers, and holds no model. A
`Chain` joins the two for one thread. Callers hold BLAS to one thread, so that the draws do not
depend on the core count.
"""

from collections.abc import Collection, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from pymc_chmc.kernels.stats import STATS, Stats
from pymc_chmc.kernels.tuning import Tuning
from pymc_chmc.native.evaluator import Evaluator, Limits, VectorFunction
from pymc_chmc.native.jit import Floats

Sections = dict[str, list[str]]  # of `explain`: the lines under each heading
Columns = Mapping[str, Any]  # a result's statistics, each of shape (chain, draw)


class Start(NamedTuple):
    """Where a new chain begins, and how it warms up."""

    position: Floats
    tune: int | None  # 0 for no warm-up, and None if its length is not known
    earlier: Tuning | None = None  # to begin from
    is_fixed: bool = True  # or else the density has been seen to change
    spent: int = 0  # evaluations, by a kernel that gave the chain up


class Conditional(NamedTuple):
    """What a kernel gives the one that it wraps: one chain's density, given what it holds."""

    evaluator: Evaluator
    values: VectorFunction  # spends nothing on a gradient
    moves: NDArray[np.void]  # compiled routines, for HMC to run after each transition
    held: Floats  # what those change. HMC's rows have it after the position


@dataclass
class Context:
    """What a chain is given by whoever runs it."""

    rng: np.random.Generator
    thin: int = 1
    keeps_warm_up: bool = True  # or else its rows may be left unfilled
    limits: Limits = field(default_factory=Limits)
    refit_turn: AbstractContextManager[Any] = field(default_factory=nullcontext)
    conditional: Conditional | None = None


class State(Protocol):
    """All of a chain but its generator. It pickles, and `store/schema.py` lists its fields."""

    draw: int  # how many have been made
    unbilled: int  # evaluations that count toward the next one

    @property
    def position(self) -> Floats:
        """Where the chain is, in the target's coordinates."""

    @property
    def lp(self) -> float:
        """The target's log density there."""

    @property
    def gradient(self) -> Floats | None:
        """Its gradient, if that is remembered."""

    @property
    def is_warming_up(self) -> bool:
        """Whether the kernel may still change."""

    @property
    def needs_fixed_density(self) -> bool:
        """Whether the chain must start again if the density changes."""

    @property
    def tuning(self) -> Tuning | None:
        """What a refit to other data could begin from."""

    def spread(self) -> Floats | None:
        """Return the continuous coordinates' deviations, roughly, once they are known."""


class Chain(Protocol):
    """Moves a state. Where its draws are cut into calls never changes them."""

    @property
    def state(self) -> State:
        """The chain as it stands."""

    def advance(self, positions: Floats, stats: Stats) -> int:
        """Fill some of the rows, at least one, with new draws. Return how many.

        The records come zeroed. One gets its `n_trajectories` only once its row is filled.
        """

    def freeze(self) -> None:
        """End warm-up, if it has not ended. From here on the posterior is invariant."""

    def move_to(self, position: Floats) -> None:
        """Go on from `position`, because it or the density was changed from outside."""

    def is_current(self) -> bool:
        """Say whether what the state remembers still belongs to this density."""


class Kernel(Protocol):
    """A way to sample one target. Once it is prepared, chains only read it."""

    @property
    def stats(self) -> Sequence[str]:
        """What it reports beside `STAT_NAMES`. That is known before any pilot run."""

    @property
    def is_frugal(self) -> bool:
        """Whether it makes so few evaluations that a survey of the density would be felt."""

    @property
    def never_stuck(self) -> Collection[str]:
        """The discrete variables that have one value, or are drawn from their conditional."""

    def prepare(self, starts: Sequence[Start], threads: int) -> None:
        """Make the pilot runs and the fits that chains share. Those that go on have no start."""

    def start(self, start: Start, context: Context) -> Chain:
        """Return a new chain."""

    def resume(self, state: State, context: Context) -> Chain:
        """Return the chain that goes on from a state."""

    def explain(self, states: Sequence[State], stats: Columns) -> Sections:
        """Say how the chains moved. Their states may have stayed in other processes."""


def draws_of(chain: Chain, count: int) -> tuple[Floats, Stats]:
    """Make so many draws, and return their positions and statistics."""
    positions, stats, done = np.empty((count, chain.state.position.size)), np.zeros(count, STATS), 0
    while done < count:
        done += chain.advance(positions[done:], stats[done:])
    return positions, stats
