"""One chain with discrete variables: it moves what is held, and then samples what is summed."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from pymc.exceptions import SamplingError

from pymc_chmc.kernels.discrete.alternation import Alternation
from pymc_chmc.kernels.discrete.bench import Move
from pymc_chmc.kernels.discrete.holder import Holder
from pymc_chmc.kernels.discrete.marginal import Marginal
from pymc_chmc.kernels.discrete.sweep_count import SweepTuner
from pymc_chmc.kernels.interface import Chain, Context, State
from pymc_chmc.kernels.stats import STATS, Stats
from pymc_chmc.kernels.tuning import Tuning
from pymc_chmc.native.evaluator import Evaluator
from pymc_chmc.native.jit import Floats

_ARRIVING_DRAWS = 150


@dataclass(eq=False)
class DiscreteState:
    """See `State`. The `inner` one is behind any transport."""

    inner: State
    position: Floats
    key: int  # seeds the draws of what is summed
    lp: float = math.nan
    sweeps: int = 1  # the inner kernel's draws in one of this kernel's
    draw: int = 0
    unbilled: int = 0
    tuner: SweepTuner | None = None

    gradient = None

    @property
    def is_warming_up(self) -> bool:
        return self.inner.is_warming_up

    @property
    def needs_fixed_density(self) -> bool:
        return self.inner.needs_fixed_density

    @property
    def tuning(self) -> Tuning | None:
        inner = self.inner.tuning
        return inner and inner._replace(plan=inner.plan.thinned(self.sweeps))

    def spread(self) -> Floats | None:
        return self.inner.spread()


class DiscreteChain:
    """See `Chain`."""

    def __init__(
        self,
        marginal: Marginal,
        moves: Sequence[Move],
        context: Context,
        position: Floats,
        make_inner: Callable[[Floats, Context], Chain],
        make_state: Callable[[State], DiscreteState],
    ) -> None:
        """`make_inner` is given the position in its own coordinates, and its context."""
        self._marginal, self._code, self._context = marginal, marginal.code, context
        self._holder = holder = Holder(marginal, moves, context)
        self._has_moves, is_in_python = bool(moves), bool(moves and marginal.target.black_box)
        self._thinned = replace(context, conditional=holder.conditional)
        with self._entering(position) as own:
            self._inner = make_inner(
                own, replace(self._thinned, thin=1) if is_in_python else self._thinned
            )
        self._moving = (
            Alternation(self._inner, holder, self._thinned) if is_in_python else self._inner
        )
        self.state = make_state(self._inner.state)
        code = marginal.code
        self._draws = Evaluator(code.conditional_draw)
        self._draws_at_home = Evaluator(code.home.conditional_draw) if code.home else self._draws
        self._by_value = np.flatnonzero(code.strides == 1)

    @contextlib.contextmanager
    def _entering(self, position: Floats) -> Iterator[Floats]:
        """Hold a position's discrete values, and give the rest in the inner chain's coordinates."""
        continuous, values = np.split(position, [self._marginal.size])
        self._holder.hold(values)
        try:
            yield self._code.transport.from_model(continuous, self._holder.held)
        except SamplingError:
            raise self._marginal.bad_start(position) from None

    def move_to(self, position: Floats) -> None:
        with self._entering(position) as own:
            self._inner.move_to(own)
        self.state.position = position.copy()

    def is_current(self) -> bool:
        return self._inner.is_current()

    def freeze(self) -> None:
        state = self.state
        self._inner.freeze()
        if state.tuner is not None:
            tuning = state.inner.tuning if self._moving is self._inner else None
            state.sweeps, state.tuner = (
                state.tuner.factor(tuning.plan.repeats if tuning else 1),
                None,
            )

    def advance(self, positions: Floats, stats: Stats) -> int:
        state, size, before = self.state, self._marginal.size, self._holder.held[self._by_value]
        continuous, helds, records = self._moved(len(stats))
        count, joint = len(records), self._marginal.target
        skipped = count - 1 if state.is_warming_up and not self._context.keeps_warm_up else 0
        rows = slice(skipped, count)
        drawn = self._sampled(continuous[rows], helds[rows], state.draw + skipped)
        positions[rows, :size], positions[rows, size:] = continuous[rows], drawn[:, :-1]
        # Warm-up may stray where the posterior has no mass.
        for position in positions[rows][np.isnan(drawn[:, -1]) & (not state.is_warming_up)]:
            joint.check_indices(position)
        records["energy"][rows] += records["lp"][rows] - drawn[:, -1]
        records["lp"][rows] = drawn[:, -1]
        records["n_steps"][rows] += joint.black_box is not None
        records["n_steps"][0] += state.unbilled
        moved = np.diff(helds[:, self._by_value], axis=0, prepend=before[None]) != 0
        records["accepted"] = moved.mean(axis=1) if moved.size else 1.0
        if state.tuner is not None:
            state.tuner.update(helds)
        stats[:count] = records
        state.position, state.lp = positions[count - 1].copy(), float(drawn[-1, -1])
        state.draw, state.unbilled = state.draw + count, 0
        return count

    def _moved(self, most: int) -> tuple[Floats, Floats, Stats]:
        """Return the continuous coordinates, the held numbers and the records of some new draws."""
        state, code, size = self.state, self._code, self._marginal.size
        # Windows that lie well are seldom moved, but a new chain has yet to reach them.
        is_new = self._has_moves and state.is_warming_up and state.draw < _ARRIVING_DRAWS
        most = min(most, _ARRIVING_DRAWS - state.draw) if is_new else most
        self._holder.least_passes[0], self._thinned.thin = is_new, self._context.thin * state.sweeps
        rows, records = np.empty((most, size + code.count * self._has_moves)), np.zeros(most, STATS)
        count = self._moving.advance(rows, records)
        helds = rows[:count, size:] if self._has_moves else np.zeros((count, code.count))
        return code.transport.to_model(rows[:count, :size], helds), helds, records[:count]

    def _sampled(self, continuous: Floats, helds: Floats, first: int) -> Floats:
        """Return the discrete values and the joint log density of the draws from `first` on."""
        # A stream of its own, so that no draw depends on how many are made at once.
        each, joint = self._code.uniforms, self._marginal.target
        bits = np.random.PCG64(self.state.key).advance(first * each)
        uniforms = np.random.Generator(bits).random((len(helds), each))
        given = [continuous, helds]
        if joint.black_box:
            given = [np.array([joint.lifted(row) for row in np.hstack(given)])]
        sources, at_home = np.hstack([*given, uniforms]), self._holder.are_home(helds)
        if not at_home.any():
            return self._draws.map(sources)
        drawn = self._draws_at_home.map(sources)
        drawn[~at_home] = self._draws.map(sources[~at_home])
        return drawn
