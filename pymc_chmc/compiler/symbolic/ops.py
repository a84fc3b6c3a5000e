"""The names by which we know PyTensor's ops, whatever its version."""

from typing import Any

from pytensor.graph.basic import Variable

# Ops that only copy elements, with the number of leading inputs that they copy from; 0 for all.
MOVES = {
    **dict.fromkeys(["Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "ExtractDiag"], 1),
    **dict.fromkeys(
        ["DimShuffle", "Reshape", "Split", "Alloc", "Repeat", "JoinDims", "SplitDims"], 1
    ),
    **dict.fromkeys(["IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"], 2),
    **dict.fromkeys(["Join", "MakeVector"], 0),
}
_ALIASES = {"StructuredDot": "Dot", "BatchedDot": "Dot", "Dot22": "Dot"}


def name_of(variable: Variable) -> str:
    """Name the operation that makes a variable, whether or not it is batched."""
    op: Any = variable.owner.op if variable.owner else None
    if hasattr(op, "scalar_op") and not hasattr(op, "axis"):
        return type(op.scalar_op).__name__
    op = getattr(op, "core_op", op)
    name = type(op).__name__
    return "CumSum" if name == "CumOp" and op.mode == "add" else _ALIASES.get(name, name)


def inner_graph(op: Any) -> Any:
    """Return the graph that an op wraps, thawed if PyTensor froze it."""
    return op.fgraph.unfreeze() if hasattr(op.fgraph, "unfreeze") else op.fgraph
