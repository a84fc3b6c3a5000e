"""From positions to the variables that a result holds: untransformed, and Deterministics."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.util import is_transformed_name
from pytensor.graph.replace import clone_replace

from pymc_chmc.core.jit import Floats
from pymc_chmc.core.port import Port
from pymc_chmc.model.layout import Layout, Point, join
from pymc_chmc.model.program import Program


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


class Outputs:
    """Maps rows of positions to rows of recorded values, which `layout` names."""

    def __init__(
        self,
        model: Any,
        variables: Sequence[Any],
        recorded: Sequence[Any],
        point: Point,
        compile_kwargs: dict[str, Any],
    ) -> None:
        inputs = Layout(variables, point)
        self._program: Program | None = None
        if all(variable in variables for variable in recorded):
            self.layout = Layout(recorded, point)
            spans = {name: span for name, span, _, _ in inputs.entries}
            self._columns = np.r_[tuple(spans[variable.name] for variable in recorded)].astype(int)
            return
        position, replacements = inputs.symbolic(variables)
        plain = [pt.as_tensor(v, allow_xtensor_conversion=True) for v in recorded]
        graphs = clone_replace(plain, replacements, rebuild_strict=False)
        shapes = _shapes(graphs, position, inputs.flatten(point))
        examples = {
            v.name: np.broadcast_to(0, shape) for v, shape in zip(recorded, shapes, strict=True)
        }
        self.layout = Layout(recorded, examples)
        self._program = Program(model, position, join(graphs), self.layout.size, compile_kwargs)

    def __call__(self, positions: Floats) -> Floats:
        """Return the recorded values of each position."""
        if self._program is None:
            return positions[:, self._columns]
        return Port(self._program).map(positions)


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
