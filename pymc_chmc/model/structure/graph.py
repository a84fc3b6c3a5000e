"""A log density's graph, with what each node depends on and an example of its value."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import io_toposort

from pymc_chmc.model import reference

# Ops that only copy elements, with the number of leading inputs that they copy from; 0 for all.
MOVES = {
    **dict.fromkeys(["Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "ExtractDiag"], 1),
    **dict.fromkeys(["DimShuffle", "Reshape", "Split", "Alloc", "Repeat"], 1),
    **dict.fromkeys(["IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"], 2),
    **dict.fromkeys(["Join", "MakeVector"], 0),
}
LINEAR = {*MOVES, "Sum", "CumSum", "Add", "Sub", "Neg", "Switch"}
PRODUCTS = {"Mul", "TrueDiv", "Dot", "SolveTriangular"}
_IDENTITIES = {
    *("CheckParameterValue", "CheckAndRaise", "Assert", "SpecifyShape", "Identity", "ViewOp"),
    *("ScalarFromTensor", "TensorFromScalar", "TransformedValue", "SpecifyAssumptions"),
    *("TensorFromXTensor", "XTensorFromTensor"),
}
_ALIASES = {"StructuredDot": "Dot", "BatchedDot": "Dot"}


def name_of(variable: Any) -> str:
    """Name the operation that makes a variable, whether or not it is batched."""
    op = variable.owner.op if variable.owner else None
    if hasattr(op, "scalar_op") and not hasattr(op, "axis"):
        return type(op.scalar_op).__name__  # type: ignore[union-attr]
    op = getattr(op, "core_op", op)
    name = type(op).__name__
    return "CumSum" if name == "CumOp" and op.mode == "add" else _ALIASES.get(name, name)  # type: ignore[union-attr]


def is_elementwise(variable: Any) -> bool:
    """Say whether a variable is made element by element."""
    return variable.owner is not None and type(variable.owner.op).__name__ == "Elemwise"


def inner_graph(op: Any) -> Any:
    """Return the graph that an `OpFromGraph` wraps, thawed if PyTensor froze it."""
    return op.fgraph.unfreeze() if hasattr(op.fgraph, "unfreeze") else op.fgraph


def inlined(output: Any) -> Any:
    """Return the graph with the ops that only wrap a graph, such as `einsum`, opened up."""
    while node := next(
        (n for n in io_toposort([], [output]) if isinstance(n.op, OpFromGraph)), None
    ):
        inner = inner_graph(node.op)
        inputs = dict(zip(inner.inputs, node.inputs, strict=True))
        opened = clone_replace(list(inner.outputs), inputs, rebuild_strict=False)
        outputs = dict(zip(node.outputs, opened, strict=True))
        output = clone_replace(output, outputs, rebuild_strict=False)
    return output


class Graph:
    """`point` holds an example of every value variable; only `variables` count as unknown."""

    def __init__(self, logp: Any, variables: Sequence[Any], point: dict[Any, Any]) -> None:
        self.logp, self.variables, self._point = logp, list(variables), point
        self.sizes = {variable: int(np.size(point[variable])) for variable in variables}
        self.made = [made for node in io_toposort(list(point), [logp]) for made in node.outputs]
        self._unknowns = {variable: frozenset([variable]) for variable in variables}
        for made in self.made:
            if name_of(made) not in ("Shape", "Shape_i"):
                self._unknowns[made] = frozenset().union(*map(self.unknowns, self.inputs(made)))

    def unknowns(self, variable: Any) -> frozenset[Any]:
        """Return the variables that this one depends on."""
        return self._unknowns.get(variable, frozenset())

    @functools.cached_property
    def values(self) -> dict[Any, Any]:
        """Every node's value at the example."""
        return reference.evaluate_all([self.logp], self._point)

    def shape(self, variable: Any) -> tuple[int, ...]:
        """Return a node's shape."""
        static = getattr(variable.type, "shape", ())
        return tuple(static if None not in static else np.shape(self.values[variable]))

    def inputs(self, variable: Any) -> list[Any]:
        """Return the inputs that matter where the density is finite."""
        passed = self.passes_on(variable)
        return [passed] if passed is not None else list(variable.owner.inputs)

    def passes_on(self, variable: Any) -> Any:
        """Return the input that a check, a guard or a cast passes on, or else None."""
        name = name_of(variable)
        if name in _IDENTITIES or (name == "Cast" and variable.dtype.startswith("float")):
            return variable.owner.inputs[0]
        if name == "Second":
            return variable.owner.inputs[1]
        if name == "Switch":
            condition, chosen, otherwise = variable.owner.inputs
            if _is_impossible(chosen) or self._never_holds(condition):
                return otherwise
            if _is_impossible(otherwise):
                return chosen
        return None

    def squared(self, variable: Any) -> Any:
        """Return the input that a node squares, or else None."""
        name = name_of(variable)
        exponent = getattr(variable.owner.inputs[1], "data", 0) if name == "Pow" else 0
        return variable.owner.inputs[0] if name == "Sqr" or np.all(exponent == 2) else None

    def _never_holds(self, condition: Any) -> bool:
        """A continuous variable never equals a given number."""
        name = name_of(condition)
        if name in ("AND", "Mul", "DimShuffle"):
            return any(map(self._never_holds, condition.owner.inputs))
        return name in ("EQ", "IsInf", "IsNan") and bool(self.unknowns(condition))


def _is_impossible(variable: Any) -> bool:
    return hasattr(variable, "data") and not np.isfinite(variable.data).any()
