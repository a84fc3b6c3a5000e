"""The kernel of a target with discrete variables, around any kernel of the continuous ones."""

from collections.abc import Callable, Collection, Sequence

import numpy as np

from pymc_chmc.bridge import compat
from pymc_chmc.kernels.discrete import pilots
from pymc_chmc.kernels.discrete.bench import Move
from pymc_chmc.kernels.discrete.chain import DiscreteChain, DiscreteState
from pymc_chmc.kernels.discrete.marginal import Marginal
from pymc_chmc.kernels.discrete.sweep_count import SweepTuner
from pymc_chmc.kernels.hmc.kernel import PILOT_DRAWS, PILOT_KEPT, PILOT_OPTIONS
from pymc_chmc.kernels.interface import Columns, Context, Kernel, Sections, Start, State, draws_of
from pymc_chmc.kernels.options import Options
from pymc_chmc.native.jit import Floats

FindMoves = Callable[[Marginal], Sequence[Move]]


class DiscreteKernel:
    """See `Kernel`. `plan_inner` gives that of the continuous variables."""

    def __init__(
        self,
        marginal: Marginal,
        options: Options,
        plan_inner: Callable[[Marginal, Options], Kernel],
        finders: Sequence[FindMoves],
    ) -> None:
        self._options, self._plan_inner, self._finders = options, plan_inner, finders
        self._is_tuned, joint = False, marginal.target
        self._adopt(marginal)
        rvs = (joint.model.values_to_rvs[variable] for variable in joint.variables)
        self.stats = [*self._inner.stats, *["accepted"] * any(map(compat.gets_metropolis, rvs))]
        self.is_frugal = self._inner.is_frugal

    def _adopt(self, marginal: Marginal) -> None:
        self.marginal, self._inner = marginal, self._plan_inner(marginal, self._options)
        code, unknowns = marginal.code, marginal.target.expression.unknowns
        self._moves = (
            [move for find in self._finders for move in find(marginal)] if code.rows else []
        )
        self._lines = {}
        for x in unknowns:
            own = (m.how() for m in self._moves if np.isin(code.size + x.places, m.places).any())
            self._lines[x.name] = "; ".join(filter(None, [code.handled[x.name], *own]))
        may_stick = {x.name for x in marginal.held_by_value() if (x.lows < x.highs).any()}
        self.never_stuck: Collection[str] = {x.name for x in unknowns} - may_stick

    def _pilot(
        self, marginal: Marginal, start: Floats, draws: int = PILOT_DRAWS, kept: int = PILOT_KEPT
    ) -> Floats:
        kernel = DiscreteKernel(marginal, PILOT_OPTIONS, self._plan_inner, self._finders)
        chain = kernel.start(Start(start, draws), Context(np.random.default_rng(0)))
        return draws_of(chain, draws)[0][-kept:]

    def prepare(self, starts: Sequence[Start], threads: int) -> None:
        if not self._is_tuned and self.marginal.found is not None:
            if (tuned := pilots.tuned(self.marginal, self._pilot)) is not self.marginal:
                self._adopt(tuned)
            self._is_tuned = True
        code, own = self.marginal.code, []
        for start in starts:
            continuous, values = np.split(start.position, [self.marginal.size])
            own.append(
                start._replace(position=code.transport.from_model(continuous, code.held(values)))
            )
        self._inner.prepare(own, threads)

    def start(self, start: Start, context: Context) -> DiscreteChain:
        """The start of a variable that is summed out has no bearing."""
        key, by_value = (
            int(context.rng.integers(2**62)),
            np.flatnonzero(self.marginal.code.strides == 1),
        )
        is_tuned = by_value.size and start.tune != 0 and self._options.may_repeat
        tuner = SweepTuner(by_value) if is_tuned else None
        return DiscreteChain(
            *(self.marginal, self._moves, context, start.position),
            lambda own, given: self._inner.start(start._replace(position=own), given),
            lambda inner: DiscreteState(inner, start.position.copy(), key, tuner=tuner),
        )

    def resume(self, state: State, context: Context) -> DiscreteChain:
        assert isinstance(state, DiscreteState)
        return DiscreteChain(
            *(self.marginal, self._moves, context, state.position),
            lambda _, given: self._inner.resume(state.inner, given),
            lambda _: state,
        )

    def explain(self, states: Sequence[State], stats: Columns) -> Sections:
        inner = [state.inner for state in states if isinstance(state, DiscreteState)]
        lines = [f"{name}: {how}" for name, how in self._lines.items()]
        return {"Discrete": lines} | self._inner.explain(inner, stats)
