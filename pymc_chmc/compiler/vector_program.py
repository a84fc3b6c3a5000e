"""A log density and its gradient as vector code, with PyTensor compiling any terms left over."""

import threading
from typing import Any

from pymc_chmc.compiler.code.program import Program
from pymc_chmc.compiler.expressions.nodes import (
    Node,
    UnsupportedError,
    collect,
    constant,
    filled,
    scattered,
)
from pymc_chmc.compiler.expressions.rewriting import first_fork, rewritten
from pymc_chmc.compiler.fallback.compiled_graph import CompiledGraph
from pymc_chmc.compiler.passes.cancelling import cancelled
from pymc_chmc.compiler.passes.derivatives import gradient_and_value
from pymc_chmc.compiler.passes.sorting import with_sorted_rows
from pymc_chmc.compiler.passes.sums import with_short_sums
from pymc_chmc.compiler.reader.terms import Reading
from pymc_chmc.compiler.symbolic.shared_data import Snapshot
from pymc_chmc.native import blas
from pymc_chmc.native.jit import Floats

_MOST_FORKS = 2  # each doubles the code and its constants, so that only one branch runs


def _program(logp: Node, position: Node, with_gradient: bool, forks: int = _MOST_FORKS) -> Program:
    if forks and (fork := first_fork(logp)) is not None:
        cases = (
            rewritten([logp], {fork.condition: constant(condition)})[0]
            for condition in (False, True)
        )
        branches = [_program(case, position, with_gradient, forks - 1) for case in cases]
        program = Program(position, position.size - 1, with_short_sums(fork.condition), branches)
        usual = branches[fork.is_usually_true :]
        program.cost += max(branch.cost for branch in usual)
        return program
    logp = with_sorted_rows(with_short_sums(rewritten([logp], change=cancelled)[0]))
    if with_gradient:
        return Program(position, position.size - 1, gradient_and_value(logp, position))
    last = scattered(logp, [position.size - 1])
    return Program(
        position, position.size - 1, filled(collect(position.size, [last]), position.size)
    )


class VectorProgram:
    """Has the interface of `CompiledGraph`. `remainder` computes the terms that are unread.

    Without a gradient, zeros take its place.
    """

    def __init__(
        self, reading: Reading, remainder: CompiledGraph | None, with_gradient: bool = True
    ) -> None:
        self.size, self.output_size = reading.position.size - 1, reading.position.size
        if reading.unread and remainder is None:
            raise UnsupportedError("no term could be read")
        with blas.one_thread:
            self.program = _program(reading.logp, reading.position, with_gradient)
        self.remainder = remainder
        self._built_in = reading.built_in
        self._link()

    def _link(self) -> None:
        self._seen = [Snapshot(variable.container.storage[0]) for variable in self._built_in]
        self._lock, self._own_table = threading.Lock(), None

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("_seen", "_lock", "_own_table")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._link()

    @property
    def address(self) -> int:
        """The C function's address, or 0 if the remainder runs in Python."""
        return 0 if self.remainder and not self.remainder.address else self.program.address

    @property
    def table(self) -> Any:
        """A table for one thread."""
        if self.remainder is None:
            return self.program.table
        return self.program.table_adding(self.remainder.address, self.remainder.table)

    @property
    def runs_user_code(self) -> bool:
        """Whether an evaluation may read or write state that the graph does not show."""
        return self.remainder is not None and self.remainder.runs_user_code

    @property
    def is_random(self) -> bool:
        """Whether the output depends on a random draw that no rewrite could remove."""
        return self.remainder is not None and self.remainder.is_random

    def outdated_by(self) -> list[Any]:
        """Return the built-in data that have changed since."""
        pairs = zip(self._built_in, self._seen, strict=True)
        return [data for data, seen in pairs if not seen.matches(data.container.storage[0])]

    def refresh(self, trusted: Any = ()) -> bool:
        """Point the remainder at the current data, and say whether they changed."""
        return self.remainder is not None and self.remainder.refresh(trusted)

    def cost(self) -> float:
        """Estimate an evaluation's work, in multiply-adds."""
        return self.program.cost + (self.remainder.cost() if self.remainder else 0.0)

    def __call__(self, source: Floats, target: Floats) -> None:
        """Evaluate from Python."""
        with self._lock:
            if self._own_table is None:
                self._own_table = self.program.table
            output = self.program.run(self._own_table, source)
        if self.remainder is not None:
            self.remainder(source, target)
            output += target
        target[:] = output
