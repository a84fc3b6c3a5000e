"""Walk a graph: compute what the data alone decide, and trace what depends on the position."""

import math
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.traversal import io_toposort

from pymc_chmc.expressions.bounds import ANY
from pymc_chmc.expressions.nodes import FEW_ROWS, Node, UnsupportedError, constant
from pymc_chmc.model import graphs, reference
from pymc_chmc.model.reading import matrices, reductions
from pymc_chmc.model.reading.elementwise import combine, elementwise
from pymc_chmc.model.reading.moves import move
from pymc_chmc.model.reading.tensors import Live, live, shape_of
from pymc_chmc.model.structure.graph import MOVES, inner_graph, is_elementwise, name_of

_IDENTITIES = (
    *("SpecifyShape", "ViewOp", "DeepCopyOp", "ScalarFromTensor", "TensorFromScalar"),
    *("TransformedValue", "SpecifyAssumptions"),
)


class Tracer:
    """Each variable becomes an array, a `Live` tensor, or the error that says why neither."""

    def __init__(
        self, check_bounds: bool, unknown: Collection[Any], assumed: dict[Node, bool]
    ) -> None:
        """The values of `unknown` shared variables are not built in. `assumed` settles switches."""
        self._check_bounds, self._unknown, self._assumed = check_bounds, set(unknown), assumed
        self.forks: list[Node] = []  # scalar conditions that choose between two long vectors

    def trace(self, outputs: Sequence[Any], inputs: dict[Any, Any]) -> list[Any]:
        """Return what each output becomes."""
        known = dict(inputs)
        with reference.quietly_in_numpy():
            for node in io_toposort(list(inputs), outputs):
                values = [known[x] if x in known else self._leaf(x) for x in node.inputs]
                failure = next((x for x in values if isinstance(x, Exception)), None)
                try:
                    results = None if failure else self._results(node, values)
                    for made, result in zip(node.outputs, results or (), strict=False):
                        _check_whole_numbers(made, result)
                except Exception as error:  # PyTensor will compile the terms that need this
                    results, failure = None, error
                known.update(zip(node.outputs, results or [failure] * node.nout, strict=True))
        return [known[x] if x in known else self._leaf(x) for x in outputs]

    def _leaf(self, variable: Any) -> Any:
        if hasattr(variable, "data"):
            return variable.data
        if hasattr(variable, "container") and variable not in self._unknown:
            return variable.container.storage[0]
        return UnsupportedError(f"{variable} changes between draws")

    def _results(self, node: Any, values: list[Any]) -> list[Any]:
        name = _name(node)
        if name == "CheckParameterValue" and node.op.can_be_replaced_by_ninf:
            return [self._checked(*values)]
        if graphs.is_foreign_or_random(node):
            raise UnsupportedError(f"{node.op} may give another value next time")
        if not any(isinstance(value, Live) for value in values):
            found = reference.node_outputs(node, values)
            return [found[made] for made in node.outputs]
        if name in ("Shape", "Shape_i"):
            lengths = np.array(shape_of(values[0]), np.int64)
            return [lengths if name == "Shape" else np.asarray(lengths[node.op.i])]
        if name in _IDENTITIES:
            return values[:1]
        if name in ("Assert", "CheckAndRaise") and all(map(_always_holds, values[1:])):
            return values[:1]
        if name in MOVES:
            return move(name, node, values)
        if is_elementwise(node.outputs[0]):
            shape = np.broadcast_shapes(*map(shape_of, values))
            if name == "Switch":
                values = [self._settled(*values), *values[1:]]
            return [np.zeros(shape) if 0 in shape else elementwise(name, node, values)]
        if name in reductions.REDUCTIONS:
            return [reductions.reduce(name, node, *values)]
        if name in reductions.SOFTMAXES:
            return [reductions.softmax(name, node, *values)]
        if name == "CumSum":
            return [reductions.running_sum(node, *values)]
        if name in ("Dot", "Dot22"):
            return [matrices.dot(*values)]
        if name in ("Cholesky", "SolveTriangular"):
            operation = matrices.cholesky if name == "Cholesky" else matrices.solve_triangular
            return [operation(getattr(node.op, "core_op", node.op), *values)]
        if isinstance(node.op, OpFromGraph):
            inner = inner_graph(node.op)
            return self.trace(inner.outputs, dict(zip(inner.inputs, values, strict=True)))
        raise UnsupportedError(str(node.op))

    def _settled(self, condition: Any, *branches: Any) -> Any:
        if not isinstance(condition, Live) or condition.node.size > 1:
            return condition
        if condition.node in self._assumed:
            return np.full(condition.shape, self._assumed[condition.node])
        long = all(isinstance(x, Live) and x.node.size > FEW_ROWS for x in branches)
        if long and condition.node.number is None:
            self.forks.append(condition.node)
        return condition

    def _checked(self, value: Any, *conditions: Any) -> Any:
        """PyMC's compiler turns a failed check of a parameter into a log density of -inf."""
        if not self._check_bounds or all(map(_always_holds, conditions)):
            return value
        if 0 in shape_of(value):
            return value
        holds = combine("AND", [live(condition).node for condition in conditions])
        checked = combine("Switch", [holds, live(value).node, constant(-math.inf)])
        return Live(checked, shape_of(value))


def _check_whole_numbers(variable: Any, value: Any) -> None:
    """Doubles stand in for integers only where those neither wrap around nor lose a digit."""
    if isinstance(value, Live) and "int" in variable.dtype:
        limits, (low, high) = np.iinfo(variable.dtype), value.node.bounds or ANY
        if low < max(limits.min, -(2**53) + 1) or high > min(limits.max, 2**53 - 1):
            raise UnsupportedError(f"{variable} may overflow {variable.dtype}")


def _always_holds(condition: Any) -> bool:
    return bool(live(condition).node.number)


def _name(node: Any) -> str:
    """Name an op. A batched one must be one whose tracing allows for batches."""
    name = name_of(node.outputs[0])
    if hasattr(node.op, "core_op") and name not in ("Dot", "Cholesky", "SolveTriangular"):
        return f"batched {name}"
    return name
