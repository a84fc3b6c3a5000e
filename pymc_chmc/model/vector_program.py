"""A log density and its gradient as vector code, with PyTensor compiling any terms left over."""

import threading
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_chmc.expressions.code.listing import Listing
from pymc_chmc.expressions.derivatives import gradient_and_value
from pymc_chmc.expressions.nodes import Node, UnsupportedError, constant, gather, in_order, make
from pymc_chmc.model.compiled.program import Program
from pymc_chmc.model.layout import Layout
from pymc_chmc.model.reading.tensors import Live, live
from pymc_chmc.model.reading.tracer import Tracer
from pymc_chmc.model.shared_data import Snapshot
from pymc_chmc.model.structure.graph import name_of
from pymc_chmc.native import blas
from pymc_chmc.native.jit import Floats
from pymc_chmc.support.log import log

_MOST_FORKS = 2  # each doubles the code and its constants, so that only one branch runs
_MULTIPLY_ADDS_A_NANOSECOND = 5.0  # what the kernel and the maps reach


def _terms(logp: Any) -> list[tuple[Any, int]]:
    """Open the outermost sums of a scalar into its terms and their signs."""
    terms, stack = [], [(logp, 1)]
    while stack:
        term, sign = stack.pop()
        name, inputs = name_of(term), term.owner.inputs if term.owner else []
        if name == "Sum" and name_of(inputs[0]) == "MakeVector":
            name, inputs = "Add", inputs[0].owner.inputs
        if name in ("Add", "Sub"):
            signs = (1, -1) if name == "Sub" else [1] * len(inputs)
            stack += [(x, sign * s) for x, s in zip(inputs, signs, strict=True)]
        else:
            terms.append((term, sign))
    return terms[::-1]


def _differentiable(value: Any) -> Node | Exception:
    if isinstance(value, Exception):
        return value
    node = live(value).node
    has_digamma = any(step.op == "digamma" for step in in_order(node))
    return UnsupportedError("digamma has no gradient here") if has_digamma else node


def traced_inputs(variables: Sequence[Any], layout: Layout) -> tuple[Node, dict[Any, Any]]:
    """Return the node of the position, and the part of it that stands for each variable."""
    position = make("input", layout.size + 1)
    return position, {
        variable: Live(gather(position, np.r_[span]), shape) if np.prod(shape) else np.zeros(shape)
        for variable, (_, span, shape, _) in zip(variables, layout.entries, strict=True)
    }


class VectorProgram:
    """Has the interface of `Program`. Shared data are built in, except those that are `unknown`.

    `compile_terms` gives the `Program` for the sum of the terms that cannot be traced.
    """

    def __init__(
        self,
        logp: Any,
        variables: Sequence[Any],
        layout: Layout,
        check_bounds: bool,
        unknown: Collection[Any],
        compile_terms: Callable[[Any], Program],
    ) -> None:
        self.size, self.output_size = layout.size, layout.size + 1
        position, inputs = traced_inputs(variables, layout)
        terms, signs = zip(*_terms(logp), strict=True)

        def trace(assumed: dict[Node, bool]) -> tuple[list[Any], list[Node]]:
            tracer = Tracer(check_bounds, unknown, assumed)
            return list(map(_differentiable, tracer.trace(terms, inputs))), tracer.forks

        def listing(values: list[Any], forks: list[Node], assumed: dict[Node, bool]) -> Listing:
            if forks and len(assumed) < _MOST_FORKS:
                cases = [assumed | {forks[0]: truth} for truth in (False, True)]
                branches = [listing(*trace(case), case) for case in cases]
                return Listing(position, self.size, forks[0], branches)
            total = sum((values[i] * signs[i] for i in traced), constant(0))
            return Listing(position, self.size, gradient_and_value(total, position))

        with blas.one_thread:
            values, forks = trace({})
            traced = [i for i, value in enumerate(values) if isinstance(value, Node)]
            if all(values[i].op == "constant" for i in traced):
                raise UnsupportedError(f"no term could be traced: {values[-1]!r}")
            self.listing = listing(values, forks, {})
        left = [i for i, value in enumerate(values) if not isinstance(value, Node)]
        for i in left:
            log.debug("PyTensor compiles a term of the density, because of %r", values[i])
        self.remainder = (
            compile_terms(pt.add(*(terms[i] * signs[i] for i in left))) if left else None
        )
        self._built_in = [
            v for v in ancestors([terms[i] for i in traced]) if hasattr(v, "container")
        ]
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
        return 0 if self.remainder and not self.remainder.address else self.listing.address

    @property
    def table(self) -> Any:
        """A table for one thread."""
        if self.remainder is None:
            return self.listing.table
        return self.listing.table_adding(self.remainder.address, self.remainder.table.ctypes.data)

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
        own = _MULTIPLY_ADDS_A_NANOSECOND * self.listing.nanoseconds
        return own + (self.remainder.cost() if self.remainder else 0.0)

    def __call__(self, source: Floats, target: Floats) -> None:
        """Evaluate from Python."""
        with self._lock:
            if self._own_table is None:
                self._own_table = self.listing.table
            output = self.listing.run(self._own_table, source)
        if self.remainder is not None:
            self.remainder(source, target)
            output += target
        target[:] = output
