"""Let one instruction do a product, or a softplus, and the sum that follows it."""

from collections import Counter
from collections.abc import Sequence

from pymc_chmc.compiler.expressions.nodes import Node, in_order
from pymc_chmc.compiler.machine.ops import Ops

Fused = tuple[str, tuple[Node, ...]]


def _factors(node: Node) -> Fused | None:
    if node.op == Ops.SQUARE:
        return Ops.MUL, node.args * 2
    return (node.op, node.args) if node.op in (Ops.MUL, Ops.SCALE) else None


def _softplus(node: Node) -> Fused | None:
    if node.op == Ops.SOFTPLUS and node.args[1].op == Ops.LOG1P:
        return Ops.SOFTPLUS, (node.args[0], node.args[1].args[0])
    return None


def fused_forms(outputs: Sequence[Node]) -> dict[Node, Fused]:
    """Return another operation and other inputs for each node that can absorb its input."""
    nodes = in_order(outputs)
    readers = Counter(given for node in nodes for given in node.args)
    forms: dict[Node, Fused] = {}
    for node in nodes:
        if node.op == Ops.COLLECT and node.data[0].op == Ops.SUM:
            if (found := _factors(node.args[0]) or _softplus(node.args[0])) is not None:
                forms[node] = (f"sum_{found[0]}", found[1])
        elif node.op in (Ops.ADD, Ops.SUB):
            for side, given in enumerate(node.args):
                alone = readers[given] == 1 and given.size == node.size
                if alone and (found := _factors(given)) is not None:
                    sign = "plus" if node.op == Ops.ADD else ("minus", "from")[side]
                    forms[node] = (f"{found[0]}_{sign}", (*found[1], node.args[1 - side]))
    return forms
