"""Rebuild an expression with some of its nodes changed. Every rewriting pass goes through this."""

from collections.abc import Callable, Sequence

from pymc_chmc.expressions import dense
from pymc_chmc.expressions.nodes import (
    FEW_ROWS,
    Node,
    apply,
    collect,
    filled,
    gather,
    in_order,
    make,
    product,
)
from pymc_chmc.machine.primitives import PRIMITIVES


def remade(node: Node, args: Sequence[Node]) -> Node:
    """Return the same operation on other inputs, any of which may have become a scalar."""
    if node.op == "copy":
        return filled(args[0], node.size)
    if node.op in PRIMITIVES:
        return apply(node.op, *args)
    if node.op == "gather":
        return gather(args[0], node.data)
    if node.op in ("collect", "join"):
        return collect(node.size, list(zip(args, node.data, strict=True)), node.op)
    if node.op == "product":
        return product(node.data, args[0])
    if node.op == "pick" and args[1].op == "constant" and node.size == node.data[1]:
        return dense.pick(args[0], node.data[0], args[1], node.size)
    assert node.op != "given" or not node.data, "slopes are added by the last pass that rewrites"
    whole = [filled(new, old.size) for new, old in zip(args, node.args, strict=True)]
    return make(node.op, node.size, whole, node.data)


def rewritten(
    outputs: Sequence[Node],
    replaced: dict[Node, Node] | None = None,
    change: Callable[[Node], Node] = lambda node: node,
) -> list[Node]:
    """Put the `replaced` nodes in, and `change` every other once its inputs are rewritten."""
    new = dict(replaced or {})
    for node in in_order(outputs, lambda node: () if node in new else node.args):
        if node not in new:
            args = [new[given] for given in node.args]
            new[node] = change(node if args == list(node.args) else remade(node, args))
    return [new[output] for output in outputs]


def first_fork(output: Node) -> Node | None:
    """Return a scalar condition that chooses between two long vectors, of which one need run."""
    for truth, *branches in (node.args for node in in_order(output) if node.op == "select"):
        if truth.size == 1 and all(x.size > FEW_ROWS and x.op != "constant" for x in branches):
            return truth
    return None
