"""The target of continuous and discrete variables: their joint density, as one expression."""

import contextlib
import functools
import math
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pymc import Model
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorType

from pymc_chmc.bridge import compat
from pymc_chmc.compiler.code.inputs import program_of
from pymc_chmc.compiler.code.program import Program
from pymc_chmc.compiler.expressions.formulas import select
from pymc_chmc.compiler.expressions.indices import with_clamped_indices
from pymc_chmc.compiler.expressions.nodes import (
    Node,
    apply,
    collect,
    filled,
    gather,
    new_input,
    row_sum,
    scattered,
)
from pymc_chmc.compiler.expressions.rewriting import rewritten
from pymc_chmc.compiler.machine.ops import Ops
from pymc_chmc.compiler.machine.primitives import ANY
from pymc_chmc.compiler.reader.reader import Reader
from pymc_chmc.compiler.reader.tensors import Live, Value
from pymc_chmc.compiler.reader.terms import Reading, as_inputs, read_density
from pymc_chmc.compiler.symbolic import graphs, reference
from pymc_chmc.compiler.symbolic.layout import Layout, Point
from pymc_chmc.compiler.symbolic.shared_data import Snapshot
from pymc_chmc.native.jit import Floats
from pymc_chmc.support.wording import listed
from pymc_chmc.target import coverage
from pymc_chmc.target.black_box import BlackBox
from pymc_chmc.target.factors.support import Support, Unknown
from pymc_chmc.target.target import Target


class NotSummedError(ValueError):
    """The discrete variables need PyMC's own steps, for the reason that it holds."""


def _range(dtype: str) -> tuple[float, float]:
    """Return the values that an integer type holds. No count comes near those of 64 bits."""
    limits = np.iinfo(dtype) if dtype != "bool" else SimpleNamespace(min=0, max=1)
    low, high = (
        x if abs(x) < 2**53 else math.copysign(math.inf, x) for x in (limits.min, limits.max)
    )
    return float(low), float(high)


def _within_types(logp: Node, sources: dict[Any, Node]) -> tuple[Node, dict[Any, Node]]:
    """Return the density on inputs that may hold any number, with a guard for each type's range.

    PyTensor and the reader both drop a check that the type settles, such as `x < 0` if unsigned.
    """
    free = {v: x if x.bounds == ANY else new_input(x.size) for v, x in sources.items()}
    (logp,) = rewritten([logp], {sources[v]: x for v, x in free.items()})
    for variable, source in free.items():
        values, (low, high) = gather(source, np.arange(source.size - 1)), _range(variable.dtype)
        inside = apply(Ops.LESS_EQUAL, low, values) * apply(Ops.LESS_EQUAL, values, high)
        logp += row_sum(select(inside, 0, -math.inf), source.size - 1)
    return logp, free


class Expression(NamedTuple):
    """The joint density, in `position` and in each discrete variable's own input.

    In `logp`, an index past its table reads the nearest entry, so that no value is cut off
    unseen. A draw that gets there has a NaN for its `strict_logp`.
    """

    position: Node  # the continuous coordinates, followed by the outputs of any black box
    held: Node  # an input with a place for every discrete element
    logp: Node
    strict_logp: Node
    unknowns: list[Unknown]


class Joint(Target):
    """As a function, it has zeros in place of a gradient."""

    black_box: BlackBox | None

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
        if reason := coverage.why_no_vector_code(variables, compile_kwargs, rewrite):
            raise NotSummedError(reason)
        super().__init__(model, variables, point, is_refit)
        if self.others:
            raise NotSummedError(f"other steps move {listed(list(self.others))}")
        if not self.continuous_size:
            raise NotSummedError("the model has no continuous variable")
        self._compile_kwargs = compile_kwargs
        self._expression: Expression | None = self._read()
        if self.black_box is not None and (error := self.black_box.no_gradient):
            if needs_gradient:
                raise NotSummedError("an Op in the model has no gradient") from error
            self.has_gradient = False

    @property
    def expression(self) -> Expression:
        """A copy has lost it, and reads the model again."""
        self._expression = self._expression or self._read()
        return self._expression

    def _read(self) -> Expression:
        entries = dict(zip(self.variables, self.layout.entries, strict=True))
        whole = {v: entry for v, entry in entries.items() if v not in self.continuous_variables}
        sizes = {v: span.stop - span.start for v, (_, span, _, _) in whole.items()}
        sources = {v: new_input(size + 1, _range(v.dtype)) for v, size in sizes.items() if size}
        given: dict[Any, Value] = {v: np.zeros(entry[2], v.dtype) for v, entry in whole.items()}
        given |= {v: Live(gather(x, np.arange(sizes[v])), whole[v][2]) for v, x in sources.items()}
        with contextlib.suppress(IndexError):  # the start of a summed variable has no bearing
            self._in_numpy(self.graph, self.example)  # this refuses shapes that do not fit
        if not sources:
            raise NotSummedError("they have no elements")
        reading = self._read_around_black_box(given)
        strict_logp, sources = _within_types(reading.logp, sources)
        logp, unknowns = with_clamped_indices(strict_logp), list[Unknown]()
        for variable, source in sources.items():
            support, rv = Support(logp, source, unknowns), self.model.values_to_rvs[variable]
            lows, highs = support.lows, support.highs
            if (states := compat.markov_states(rv)) is not None:  # its density has no guard
                lows, highs = lows.clip(min=0), highs.clip(max=states - 1)
            places = np.r_[whole[variable][1]] - self.continuous_size
            is_in_box = self.black_box is not None and variable in self.black_box.inputs
            unknowns.append(Unknown(rv.name, source, places, lows, highs, is_in_box))
        self._built_in = reading.built_in
        self._seen = [Snapshot(data.container.storage[0]) for data in self._built_in]
        vars(self).pop("_program", None)
        held = new_input(self.size - self.continuous_size + 1)
        return Expression(reading.position, held, logp, strict_logp, unknowns)

    def _read_around_black_box(self, given: dict[Variable, Value]) -> Reading:
        """Make an input of whatever cannot be read, until all the rest can."""
        model, point = self.model, self.layout.unflatten(self.example)
        outputs, named = list[Variable](), list[Variable]()
        self.black_box, self._coverage = None, coverage.of_all(model, None)
        while True:
            inputs = [*self.continuous_variables, *outputs]
            layout = Layout([*self.continuous_variables, *named], point)
            reading = read_density(self.graph, inputs, layout, model.check_bounds, others=given)
            if not reading.unread:
                break
            if not outputs:
                self._coverage = coverage.by_term(model, self.variables, self.layout, reading)
            known = as_inputs(inputs, layout)[1] | given
            found = Reader(model.check_bounds).first_unread(reading.unread, known)
            values = reference.evaluate(found, {v: point[v.name] for v in self.variables})
            if not found or not all(map(_can_be_an_input, found, values)):
                raise NotSummedError(reading.reasons[0])
            for output, value in zip(found, values, strict=True):
                outputs.append(output)
                named.append(output.type(name := f"::output {len(outputs)}"))
                point[name] = value
        if outputs:
            self.black_box = BlackBox(
                self, outputs, Layout(named, point), point, self._compile_kwargs
            )
        return reading

    def lifted(self, position: Floats) -> Floats:
        """Put the outputs of any black box between the continuous and the discrete values."""
        if self.black_box is None:
            return position
        size = self.continuous_size
        return np.concatenate([position[:size], self.black_box(position), position[size:]])

    @functools.cached_property
    def _program(self) -> Program:
        position, _, _, strict_logp, unknowns = self.expression
        output = filled(
            collect(self.output_size, [scattered(strict_logp, [self.size])]), self.output_size
        )
        return program_of(output, [position, *(x.source for x in unknowns)])

    @property
    def address(self) -> int:
        return self._program.address if self.is_vector_code else 0

    @property
    def table(self) -> NDArray[np.int64]:
        return self._program.table

    def __call__(self, source: Floats, target: Floats) -> None:
        self._program(self.lifted(source), target)

    @property
    def coverage(self) -> coverage.Coverage:
        return self._coverage

    @property
    def is_vector_code(self) -> bool:
        return self.black_box is None

    @property
    def runs_user_code(self) -> bool:
        return self.black_box is not None

    def notice_changes(self, in_mid_chain: bool = False) -> None:
        pairs = zip(self._built_in, self._seen, strict=True)
        if not all(seen.matches(data.container.storage[0]) for data, seen in pairs):
            self._expression = self._read()
            self.version, self.builds = self.version + 1, self.builds + 1

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_program": self._program, "_expression": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._seen = [Snapshot(data.container.storage[0]) for data in self._built_in]

    def _in_numpy(self, graph: Variable, position: Floats) -> Any:
        point = self.layout.unflatten(position)
        return reference.evaluate([graph], {v: point[v.name] for v in self.variables})[0]

    def check(self, position: Floats, found: float) -> None:
        """Hold a log density to NumPy's."""
        expected = self._in_numpy(self.graph, position)
        if expected is not None and not reference.agree(
            np.array([found]), expected[None], "float64"
        ):
            raise NotSummedError(f"the vector code gives {found}, and NumPy {expected}")

    def check_indices(self, position: Floats) -> None:
        """Raise an IndexError that names the variable, if an index is out of range there."""
        self._in_numpy(self.graph, position)

    def impossible_terms(self, position: Floats) -> str:
        """Name the terms that are not finite."""
        names = []
        for term in dict.fromkeys(self.model.basic_RVs + self.model.potentials):
            value = self._in_numpy(compat.log_density(self.model, [term]), position)
            names += [term.name] * bool(value is None or not np.isfinite(value))
        return listed(names)


def _can_be_an_input(output: Variable, value: Any) -> bool:
    is_real = isinstance(output.type, TensorType) and "complex" not in output.dtype
    return is_real and value is not None and not graphs.is_random(output)
