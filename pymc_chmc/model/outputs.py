"""From positions to the variables that a result holds: untransformed, and Deterministics."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.util import is_transformed_name
from pytensor.graph.replace import clone_replace

from pymc_chmc.host import compat
from pymc_chmc.model import reference
from pymc_chmc.model.compiled.program import Program
from pymc_chmc.model.layout import Layout, Point, join
from pymc_chmc.model.vector_outputs import VectorOutputs
from pymc_chmc.native.evaluator import Evaluator
from pymc_chmc.native.jit import Floats
from pymc_chmc.support.log import log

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


class Outputs:
    """Maps rows of positions to rows of `size` numbers, from which `variables` reads the values."""

    def __init__(
        self,
        model: Any,
        variables: Sequence[Any],
        recorded: Sequence[Any],
        point: Point,
        compile_kwargs: dict[str, Any],
        rewrite: bool = True,
    ) -> None:
        inputs = Layout(variables, point)
        self._program: Program | VectorOutputs | None = None
        self._halved: dict[str, str] = {}
        if all(variable in variables for variable in recorded):
            self._layout = Layout(recorded, point)
            spans = {name: span for name, span, _, _ in inputs.entries}
            self._columns = np.r_[tuple(spans[variable.name] for variable in recorded)].astype(int)
            return
        plain = [pt.as_tensor(v, allow_xtensor_conversion=True) for v in recorded]
        example = inputs.flatten(point)
        if rewrite and compile_kwargs.get("mode") is None:
            try:
                steady = compat.stabilised(plain) if model.deterministics else plain
                traced = VectorOutputs(variables, inputs, steady, example, model.check_bounds)
                self._program = traced
                self._layout = _layout(recorded, plain, traced.shapes)
                return
            except (
                Exception
            ) as error:  # PyTensor's code is as right, and raises what is the model's
                log.debug("PyTensor compiles the recorded variables, because of %r", error)
        position, replacements = inputs.symbolic(variables)
        self._halved = {v.name: v.dtype for v in recorded if v.dtype in _TOO_WIDE}
        graphs = clone_replace(plain, replacements, rebuild_strict=False)
        graphs = [_halves(graph) if graph.dtype in _TOO_WIDE else graph for graph in graphs]
        self._layout = _layout(recorded, graphs, _shapes(graphs, position, example))
        self._program = Program(model, position, join(graphs), self.size, example, compile_kwargs)

    @property
    def size(self) -> int:
        """The length of a row."""
        return self._layout.size

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Each recorded variable's shape."""
        empty = self.variables(np.zeros((0, self.size)))
        return {name: values.shape[1:] for name, values in empty.items()}

    @property
    def is_vector_code(self) -> bool:
        """Whether it is safe at any position. PyTensor's code checks no index, and may loop."""
        return not isinstance(self._program, Program)

    @property
    def runs_user_code(self) -> bool:
        """Whether an evaluation may read or write state that the graph does not show."""
        return self._program is not None and self._program.runs_user_code

    @property
    def is_random(self) -> bool:
        """Whether a recorded variable holds a random draw."""
        return self._program is not None and self._program.is_random

    def __call__(self, positions: Floats) -> Floats:
        """Return the row of each position."""
        if self._program is None:
            return positions[:, self._columns]
        return Evaluator(self._program).map(positions)

    def variables(self, rows: Floats) -> Point:
        """Return each variable's values, exactly and in its own dtype."""
        values = self._layout.unflatten(rows)
        return values | {name: _whole(values[name], dtype) for name, dtype in self._halved.items()}


def _layout(recorded: Sequence[Any], graphs: Sequence[Any], shapes: Sequence[Any]) -> Layout:
    named = [graph.type(v.name) for v, graph in zip(recorded, graphs, strict=True)]
    return Layout(
        named, {v.name: np.broadcast_to(0, s) for v, s in zip(named, shapes, strict=True)}
    )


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
        evaluate = pytensor.function(
            [position], unknown, mode="FAST_COMPILE", on_unused_input="ignore"
        )
        with np.errstate(all="ignore"):
            shapes.update(zip(unknown, map(np.shape, evaluate(example)), strict=True))
    return [shapes[graph] for graph in graphs]
