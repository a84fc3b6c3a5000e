"""From positions to the variables that a result holds: untransformed, and Deterministics."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.util import is_transformed_name
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace

from pymc_chmc.bridge import compat
from pymc_chmc.compiler.code.program import Program
from pymc_chmc.compiler.expressions import nodes
from pymc_chmc.compiler.expressions.indices import has_live_index
from pymc_chmc.compiler.expressions.nodes import UnsupportedError
from pymc_chmc.compiler.fallback.compiled_graph import CompiledGraph
from pymc_chmc.compiler.reader.reader import Reader
from pymc_chmc.compiler.reader.tensors import Value, live
from pymc_chmc.compiler.reader.terms import as_inputs
from pymc_chmc.compiler.symbolic import reference
from pymc_chmc.compiler.symbolic.layout import Layout, Point, join
from pymc_chmc.native.evaluator import Evaluator
from pymc_chmc.native.jit import Floats
from pymc_chmc.support import clock
from pymc_chmc.support.log import shortcut
from pymc_chmc.target import coverage

_CHECKS = 8  # rows with a NaN, among which NumPy looks for an index that is out of range
_TOO_WIDE = ("int64", "uint64", "complex64", "complex128")  # for one float64 to hold


def recorded_variables(model: Any, var_names: Any, include_transformed: bool) -> list[Any]:
    """Return the graphs of the variables that `pm.sample` would record, in its order."""
    if var_names is None:
        variables = model.unobserved_value_vars
        return [v for v in variables if include_transformed or not is_transformed_name(v.name)]
    wanted = [var_names] if isinstance(var_names, str) else list(var_names)
    known = [variable.name for variable in model.unobserved_RVs]
    unknown = [name for name in wanted if name not in known]
    if unknown or not wanted:
        raise ValueError(f"var_names must name some of {known}, got {unknown or wanted}.")
    return list(model.replace_rvs_by_values([v for v in model.unobserved_RVs if v.name in wanted]))


def shapes_at(model: Any, recorded: Sequence[Any], point: Point) -> dict[str, tuple[int, ...]]:
    """Return the shapes that NumPy finds. An index that is out of range is raised."""
    inputs = {variable: point[variable.name] for variable in model.value_vars}
    pairs = zip(recorded, reference.evaluate(recorded, inputs), strict=True)
    return {variable.name: np.shape(value) for variable, value in pairs if value is not None}


class _Part(NamedTuple):
    """Some recorded variables: the function that gives their values, and how those lie."""

    function: CompiledGraph | Program
    layout: Layout
    checked: Sequence[Variable] = ()  # graphs with an index that a draw may put out of range


class Outputs:
    """Maps rows of positions to rows of `size` numbers, from which `variables` reads the values."""

    def __init__(
        self,
        model: pm.Model,
        variables: Sequence[Variable],
        recorded: dict[str, Variable],
        point: Point,
        compile_kwargs: dict[str, Any],
        rewrite: bool = True,
        is_steadied: bool = False,
    ) -> None:
        """PyTensor's stabilising rewrites are made if `is_steadied`, or for Deterministics."""
        inputs, self._names = Layout(variables, point), list(recorded)
        graphs = {n: pt.as_tensor(v, allow_xtensor_conversion=True) for n, v in recorded.items()}
        self._parts: list[_Part] = []
        self._variables, self._inputs = variables, inputs
        are_inputs = all(variable in variables for variable in recorded.values())
        given = ({}, True) if are_inputs else (compile_kwargs, rewrite)
        reason = coverage.why_no_vector_code(variables, *given)
        reasons = dict.fromkeys(graphs, reason or "no vector code could be made")
        if reason is None:
            with shortcut(
                "PyTensor compiles the recorded variables", UnsupportedError, reference.ShapeError
            ):
                has_formulas = is_steadied or bool(model.deterministics)
                steady = compat.stabilised(list(graphs.values()), has_formulas)
                position, parts = as_inputs(variables, inputs)
                found = zip(steady, Reader(model.check_bounds).read(steady, parts), strict=True)
                read = dict(zip(graphs, found, strict=True))
                reasons |= {n: str(x) for n, (_, x) in read.items() if isinstance(x, Exception)}
                self._parts += [_checked(variables, inputs, graphs, position, read, point)]
        done = {name for part in self._parts for name, *_ in part.layout.entries}
        left = {name: graph for name, graph in graphs.items() if name not in done}
        self.compiled = {name: reasons[name] for name in left}
        self._halved = {name: g.dtype for name, g in left.items() if g.dtype in _TOO_WIDE}
        self._program = None
        if left:
            (position, replacements), example = inputs.symbolic(variables), inputs.flatten(point)
            flat = clone_replace(list(left.values()), replacements, rebuild_strict=False)
            flat = [_halves(graph) if graph.dtype in _TOO_WIDE else graph for graph in flat]
            layout = _layout(dict(zip(left, flat, strict=True)), _shapes(flat, position, example))
            with clock.compiling(coverage.notice(dict(self.compiled))):
                self._program = CompiledGraph(
                    model, position, join(flat), layout.size, example, compile_kwargs
                )
            self._parts += [_Part(self._program, layout)]
        self.size = sum(part.layout.size for part in self._parts)
        self.shapes = {n: v.shape[1:] for n, v in self.variables(np.zeros((0, self.size))).items()}
        # PyTensor's code checks no index, and may loop, so only ours is safe at any position.
        self.is_vector_code = self._program is None
        self.runs_user_code = self._program is not None and self._program.runs_user_code
        self.is_random = self._program is not None and self._program.is_random

    def __call__(self, positions: Floats) -> Floats:
        """Return the row of each position."""
        rows = [Evaluator(part.function).map(positions) for part in self._parts]
        for part, own in zip(self._parts, rows, strict=True):
            for position in positions[np.isnan(own).any(axis=1)][:_CHECKS] if part.checked else ():
                point = self._inputs.unflatten(position)
                reference.evaluate(part.checked, {v: point[v.name] for v in self._variables})
        return rows[0] if len(rows) == 1 else np.hstack(rows)

    def variables(self, rows: Floats) -> Point:
        """Return each variable's values, exactly and in its own dtype."""
        values: Point = {}
        for _, layout, _ in self._parts:
            values, rows = values | layout.unflatten(rows), rows[..., layout.size :]
        values |= {name: _whole(values[name], dtype) for name, dtype in self._halved.items()}
        return {name: values[name] for name in self._names}


def _checked(
    variables: Sequence[Variable],
    inputs: Layout,
    graphs: dict[str, Variable],
    position: nodes.Node,
    found: dict[str, tuple[Variable, Value]],
    point: Point,
) -> _Part:
    """Return vector code for the graphs that were read, if NumPy gives the same."""
    read = {n: (graph, live(x)) for n, (graph, x) in found.items() if not isinstance(x, Exception)}
    if not (values := [value for _, value in read.values() if value.size]):
        raise UnsupportedError("none can be read")
    output = nodes.join([value.node for value in values], [value.size for value in values])
    program = Program(position, inputs.size, nodes.filled(output, sum(x.size for x in values)))
    layout = _layout({name: graphs[name] for name in read}, [x.shape for _, x in read.values()])

    near = reference.near(example := inputs.flatten(point))
    for _, span, _, dtype in inputs.entries:
        near[span] = (near if dtype == "float64" else example)[span]
    at = {variable: inputs.unflatten(near)[variable.name] for variable in variables}
    expected = reference.evaluate([graph for graph, _ in read.values()], at)
    for (name, value), wanted in zip(
        layout.unflatten(program.run(program.table, near)).items(), expected, strict=True
    ):
        if wanted is not None and not reference.agree(value, wanted, value.dtype.name):
            raise ArithmeticError(f"the vector code of {name} disagrees with NumPy")
    return _Part(program, layout, [graph for graph, x in read.values() if has_live_index(x.node)])


def _layout(graphs: dict[str, Variable], shapes: Sequence[tuple[int, ...]]) -> Layout:
    named = [graph.type(name) for name, graph in graphs.items()]
    return Layout(named, {n: np.broadcast_to(0, s) for n, s in zip(graphs, shapes, strict=True)})


def _halves(graph: Any) -> Any:
    """Split each value into two float64 numbers, along a new last axis."""
    if graph.dtype.startswith("complex"):
        parts = [pt.real(graph), pt.imag(graph)]
    else:
        parts = [graph.astype("int64") // 2**32, graph.astype("int64") % 2**32]
    return pt.stack([part.astype("float64") for part in parts], axis=-1)


def _whole(halves: Floats, dtype: str) -> Any:
    if dtype.startswith("complex"):
        return np.ascontiguousarray(halves).view(np.complex128)[..., 0].astype(dtype)
    high, low = np.moveaxis(halves.astype(np.int64), -1, 0)
    return (high * 2**32 + low).astype(dtype)


def _shapes(graphs: Sequence[Any], position: Any, example: Floats) -> list[tuple[int, ...]]:
    shapes = {graph: graph.type.shape for graph in graphs}
    unknown = [graph for graph, shape in shapes.items() if None in shape]
    if unknown:
        reference.evaluate(unknown, {position: example})  # which names a bad index or shape
        evaluate = pytensor.function(
            [position], unknown, mode="FAST_COMPILE", on_unused_input="ignore"
        )
        with np.errstate(all="ignore"):
            shapes.update(zip(unknown, map(np.shape, evaluate(example)), strict=True))
    return [shapes[graph] for graph in graphs]
