"""Move a chain with discrete unknowns: sweeps between its transitions, and a draw-back after."""

from typing import Any, Protocol

import numpy as np

from pymc_chmc.chain.discrete.code import Code
from pymc_chmc.chain.discrete.sweep import swept
from pymc_chmc.chain.driver import Driver, Target
from pymc_chmc.chain.state import Chain
from pymc_chmc.core.system import MAP
from pymc_chmc.maps.interface import Composition
from pymc_chmc.native import routines
from pymc_chmc.native.evaluator import Evaluator
from pymc_chmc.native.jit import Floats
from pymc_chmc.warmup.earlier import Tuning
from pymc_chmc.warmup.sweeps import SweepTuner

_ARRIVING_DRAWS = 100


class DiscreteTarget(Target, Protocol):
    """The density of the continuous variables, given what is held."""

    code: Code

    def check_indices(self, whole: Floats) -> None:
        """Raise an IndexError if an index is out of range at a whole position."""


class DiscreteDriver(Driver):
    """Its positions have the discrete values after the continuous ones."""

    keeps_warm_up = True  # or else most of its rows are left unfilled

    def __init__(
        self, chain: Chain, target: DiscreteTarget, rng: np.random.Generator, thin: int = 1
    ) -> None:
        self._code = code = target.code
        self._check_indices = target.check_indices
        self._between, self._held = np.zeros(0, MAP), np.zeros(code.count)
        self._moving = np.flatnonzero(code.strides == 1)  # held by value, and not by a window
        super().__init__(chain, target, rng, thin)
        self._back = Evaluator(code.draw_back)
        self._back_home = self._back if code.home is None else Evaluator(code.home.draw_back)
        self._kept = code.gradient.exposed(self.evaluator.table)[0]
        if code.sweep is not None:
            self._bench, self._tables = code.bench(self.evaluator, self._stream)
            self._held = self._bench.source[code.size : code.size + code.count]
            self._sweep = sweep = code.sweep._replace(passes=code.sweep.passes.copy())
            self._tables.append(table := routines.table(sweep, self._bench, code.size))
            address = routines.address(swept, sweep, self._bench)
            self._between = np.array([(address, 0, table.ctypes.data)], MAP)
            self._bind()
        if chain.discrete.size:
            self._hold(chain.discrete)

    def _bind(self) -> None:
        super()._bind()
        self.binding.system = self.binding.system._replace(between=self._between, held=self._held)

    def _hold(self, values: Floats) -> None:
        self.chain.discrete, self._held[:] = values.copy(), self._code.held(values)
        if self._are_home(self._held[None])[0]:
            self.evaluator.table_word[0] = self._bench.tables[1]
        else:
            self.evaluator.table_word[0] = self.evaluator.table.ctypes.data
            self._code.refresh(self._held, self._kept)

    def _are_home(self, helds: Floats) -> Any:
        if self._code.home is None:
            return np.zeros(len(helds), bool)
        return (helds == self._code.origins).all(axis=1)

    def _begin(self, start: Floats) -> Floats:
        self.chain.key = int(self.rng.integers(2**62))
        return self._enter(start)

    def _enter(self, whole: Floats) -> Floats:
        """Hold a whole position's values, and return the rest in the chain's coordinates."""
        position = whole[: self._code.size]
        self._hold(whole[self._code.size :])
        self._note(position)
        return self._code.transport.from_model(position, self._held)

    def _note(self, position: Floats) -> None:
        is_apart = self._code.transport.coordinates.size > 0
        self.chain.in_model = position.copy() if is_apart else None

    def start(self, position: Floats, *, warm_up: bool, tune: int | None) -> None:
        """Place a new chain. The start of a variable that is summed out has no bearing."""
        super().start(self._begin(position), warm_up=warm_up, tune=tune)

    def _begin_warm_up(
        self, start: Floats, tune: int | None, earlier: Composition | None = None
    ) -> None:
        super()._begin_warm_up(start, tune, earlier)
        if self._moving.size and self.chain.options.may_repeat:
            self.chain.settling = SweepTuner(self._moving)

    def inherit(self, earlier: Tuning | None, start: Floats, tune: int) -> bool:
        """Place a new chain at an earlier one's whitened position, if that is possible."""
        return earlier is not None and super().inherit(earlier, self._begin(start), tune)

    def move_to(self, position: Floats) -> None:
        """Go on from `position`, because it or the density was changed from outside."""
        super().move_to(self._enter(position))

    def _bad_start(self, position: Floats) -> Exception:
        position = self._code.transport.to_model(position, self._held)
        return self.target.bad_start(np.r_[position, self.chain.discrete])

    def end_warm_up(self) -> None:
        """Fix the kernel, with as many sweeps a draw as the held variables need."""
        chain = self.chain
        super().end_warm_up()
        if isinstance(chain.settling, SweepTuner):
            chain.plan = chain.plan.thinned(chain.settling.factor(chain.plan.repeats))
        chain.settling = None

    def advance(self, positions: Floats, stats: Any) -> int:
        """Fill some of the rows, at least one, with new draws. Return how many."""
        chain, code, first = self.chain, self._code, self.chain.draw
        if code.sweep is not None:
            # Windows that lie well are seldom moved, but a new chain has yet to reach them.
            is_new = chain.warm_up is not None and chain.warm_up.windows.began < _ARRIVING_DRAWS
            self._sweep.passes[:] = np.maximum(code.sweep.passes, float(is_new))
        continuous = np.empty((len(positions), code.size))
        self.helds = np.zeros((len(positions), code.count))
        before, count = self._held[self._moving], super().advance(continuous, stats)
        continuous = code.transport.to_model(continuous[:count], self.helds[:count])
        self._note(continuous[-1])
        skipped = count - 1 if chain.warm_up is not None and not self.keeps_warm_up else 0
        rows, drawn = slice(skipped, count), self._drawn_back(continuous, first, skipped)
        positions[rows, : code.size], positions[rows, code.size :] = continuous[rows], drawn[:, :-1]
        # Warm-up may stray where the posterior has no mass.
        for whole in positions[rows][np.isnan(drawn[:, -1]) & (chain.warm_up is None)]:
            self._check_indices(whole)
        stats["energy"][rows] += stats["lp"][rows] - drawn[:, -1]
        stats["lp"][rows], chain.discrete = drawn[:, -1], drawn[-1, :-1].copy()
        moved = np.diff(self.helds[:count, self._moving], axis=0, prepend=before[None]) != 0
        stats["accepted"][:count] = moved.mean(axis=1) if moved.size else 1.0
        if isinstance(chain.settling, SweepTuner):
            chain.settling.update(self.helds[:count])
        return count

    def _drawn_back(self, positions: Floats, first: int, skipped: int) -> Floats:
        """Return the discrete values and the joint log density of all but the first few draws."""
        # A stream of its own, so that no draw depends on how many are drawn back at once.
        rows, each = slice(skipped, len(positions)), self._code.uniforms
        bits = np.random.PCG64(self.chain.key).advance((first + skipped) * each)
        uniforms = np.random.Generator(bits).random((len(positions) - skipped, each))
        sources, at_home = (
            np.hstack([positions[rows], self.helds[rows], uniforms]),
            self._are_home(self.helds[rows]),
        )
        if not at_home.any():
            return self._back.map(sources)
        drawn = self._back_home.map(sources)
        drawn[~at_home] = self._back.map(sources[~at_home])
        return drawn
