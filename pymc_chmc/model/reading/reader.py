"""Walk a graph: compute what the data alone decide, and trace what depends on the position."""

import math
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import io_toposort
from pytensor.tensor.elemwise import Elemwise

from pymc_chmc.expressions.nodes import UnsupportedError, constant
from pymc_chmc.machine.primitives import ANY
from pymc_chmc.model import graphs, reference
from pymc_chmc.model.reading import matrices, reductions
from pymc_chmc.model.reading.elementwise import combine, elementwise
from pymc_chmc.model.reading.moves import move
from pymc_chmc.model.reading.ops import MOVES, inner_graph, name_of
from pymc_chmc.model.reading.tensors import Live, Value, live, shape_of
from pymc_chmc.support.log import shortcut

_IDENTITIES = (
    *("SpecifyShape", "ViewOp", "DeepCopyOp", "ScalarFromTensor", "TensorFromScalar"),
    *("TransformedValue", "SpecifyAssumptions", "TensorFromXTensor", "XTensorFromTensor"),
)


class Reader:
    """Each variable becomes an array, a `Live` tensor, or the error that says why neither."""

    def __init__(self, check_bounds: bool, unknown: Collection[Variable] = ()) -> None:
        """The values of `unknown` shared variables are not built in."""
        self._check_bounds, self._unknown = check_bounds, set(unknown)

    def read(self, outputs: Sequence[Variable], inputs: dict[Variable, Value]) -> list[Value]:
        """Return what each output becomes."""
        known = dict(inputs)
        with reference.quietly_in_numpy():
            for node in io_toposort(list(inputs), outputs):
                values = [known[x] if x in known else self._leaf(x) for x in node.inputs]
                failure = next((x for x in values if isinstance(x, Exception)), None)
                results: list[Value] = [
                    failure or UnsupportedError("reading it failed")
                ] * node.nout
                with shortcut(f"PyTensor compiles {node.op}"):
                    results = results if failure else self._try(node, values)
                known.update(zip(node.outputs, results, strict=True))
        return [known[x] if x in known else self._leaf(x) for x in outputs]

    def _try(self, node: Any, values: list[Value]) -> list[Value]:
        try:
            results = self._results(node, values)
            for made, result in zip(node.outputs, results, strict=True):
                _check_whole_numbers(made, result)
        except (UnsupportedError, IndexError) as error:  # `reference` reports a bad index
            return [error] * node.nout
        return results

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
            if not (found := reference.node_outputs(node, values)):
                raise UnsupportedError(f"{node.op} fails on the data")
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
        if isinstance(node.op, Elemwise):
            shape = np.broadcast_shapes(*map(shape_of, values))
            return [np.zeros(shape) if 0 in shape else elementwise(name, node, values)]
        if name in reductions.REDUCTIONS:
            return [reductions.reduce(name, node, *values)]
        if name in reductions.SOFTMAXES:
            return [reductions.softmax(name, node, *values)]
        if name == "CumSum":
            return [reductions.running_sum(node, *values)]
        if name == "Dot":
            return [matrices.dot(None, *values)]
        if name in ("Cholesky", "SolveTriangular"):
            operation = matrices.cholesky if name == "Cholesky" else matrices.solve_triangular
            return [operation(getattr(node.op, "core_op", node.op), *values)]
        if isinstance(node.op, OpFromGraph):
            inner = inner_graph(node.op)
            return self.read(inner.outputs, dict(zip(inner.inputs, values, strict=True)))
        raise UnsupportedError(str(node.op))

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
