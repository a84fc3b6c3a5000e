"""The target of continuous variables alone: a model's log density and its gradient."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pymc import Model
from pymc.exceptions import SamplingError
from pytensor.graph.basic import Variable

from pymc_chmc.compiler.reader.terms import Reading
from pymc_chmc.compiler.symbolic import graphs
from pymc_chmc.compiler.symbolic.layout import Point
from pymc_chmc.compiler.vector_program import VectorProgram
from pymc_chmc.native.evaluator import VectorFunction
from pymc_chmc.native.jit import Floats
from pymc_chmc.target import diagnosis
from pymc_chmc.target.coverage import Coverage
from pymc_chmc.target.gradient import GradientBuilder, NoGradientError
from pymc_chmc.target.guarded import Guarded
from pymc_chmc.target.target import Target


class Density(Target):
    """It is its own `Continuous`. If an Op has no gradient and none is needed, zeros stand in."""

    def __init__(
        self,
        model: Model,
        variables: Sequence[Variable],
        point: Point,
        compile_kwargs: dict[str, Any],
        rewrite: bool = True,
        is_refit: bool = False,
        needs_gradient: bool = True,
    ) -> None:
        super().__init__(model, variables, point, is_refit)
        if not self.size:
            raise ValueError("The continuous variables (vars) all have size zero. Add one.")
        self._adds_alternatives = graphs.adds_alternatives(self.graph)
        self._builder = builder = GradientBuilder(
            model,
            self.graph,
            variables,
            self.layout,
            self._by_variable(self.others),
            compile_kwargs,
        )
        self._rewrite, self._names_a_back_end = rewrite, compile_kwargs.get("mode") is not None
        self._restless: list[Variable] = []
        self._values: Guarded | None = None
        reading = builder.read()
        try:
            self.program = builder.program(self.example, reading, rewrite)
        except NoGradientError:
            if needs_gradient:
                raise
            self._builder, self.has_gradient = builder.without_gradient(), False
            self.program = self._builder.program(self.example, reading, rewrite)
        self._first_reading = None if self.others else reading
        if self.program.is_random:
            raise ValueError(
                "The model's log density is random, as with pm.Minibatch or pm.Simulator, so "
                "Hamiltonian sampling would give a wrong posterior. Observe all the data, or use "
                "pm.fit or pm.sample_smc."
            )

    def _by_variable(self, named: dict[str, Any]) -> dict[Variable, Any]:
        return {v: named[v.name] for v in self.model.value_vars if v.name in named}

    @property
    def target(self) -> Target:
        return self

    @property
    def address(self) -> int:
        return self.program.address

    @property
    def table(self) -> NDArray[np.int64]:
        return self.program.table

    def __call__(self, source: Floats, target: Floats) -> None:
        Guarded(self.program)(source, target)

    @property
    def coverage(self) -> Coverage:
        return self._builder.coverage

    @property
    def is_vector_code(self) -> bool:
        return isinstance(self.program, VectorProgram) and self.program.remainder is None

    @property
    def runs_user_code(self) -> bool:
        return self.program.runs_user_code

    @property
    def has_no_price(self) -> bool:
        return self.runs_user_code and not self._names_a_back_end

    @property
    def is_fixed(self) -> bool:
        return not self.others

    @property
    def is_mixture(self) -> bool:
        return self._adds_alternatives and self.is_fixed

    def cost(self) -> float:
        return self.program.cost()

    def notice_changes(self, in_mid_chain: bool = False) -> None:
        if isinstance(self.program, VectorProgram) and (data := self.program.outdated_by()):
            # What another step changes would be rewritten for every draw, so it is read as it is.
            self._restless += data if in_mid_chain else []
            self.program = self._builder.program(self.example, self._builder.read(self._restless))
            self.builds += 1
        # Other steps keep their variables inside the support, and so any index from them.
        elif not self.program.refresh(trusted=self.others.values()):
            return
        self._values, self._first_reading, self.version = None, None, self.version + 1

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_first_reading": None}

    def values(self) -> VectorFunction:
        if self.has_gradient and self._values is None:
            builder = self._builder.without_gradient()
            reading = builder.read(self._restless)
            self._values = Guarded(builder.program(self.example, reading, self._rewrite))
        return self._values or self

    def read(self) -> Reading:
        # The reading that was compiled serves once more. It is as large as the data, so it goes.
        reading, self._first_reading = self._first_reading, None
        return reading or self._builder.read(others=self._by_variable(self.rest()))

    def bad_start(self, position: Floats) -> SamplingError:
        return SamplingError(diagnosis.bad_start(self, self._builder, position))
