"""Rebuild an expression with some of its nodes changed. Every rewriting pass goes through this."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from pymc_chmc.compiler.expressions import dense
from pymc_chmc.compiler.expressions.nodes import (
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
from pymc_chmc.compiler.machine.ops import Ops
from pymc_chmc.compiler.machine.primitives import PRIMITIVES


def remade(node: Node, args: Sequence[Node]) -> Node:
    """Return the same operation on other inputs, any of which may have become a scalar."""
    if node.op == Ops.COPY:
        return filled(args[0], node.size)
    if node.op in PRIMITIVES:
        return apply(node.op, *args)
    if node.op == Ops.GATHER:
        return gather(args[0], node.data)
    if node.op in (Ops.COLLECT, Ops.JOIN):
        return collect(node.size, list(zip(args, node.data, strict=True)), node.op)
    if node.op == Ops.PRODUCT:
        return product(node.data, args[0])
    if node.op == Ops.PICK and args[1].op == Ops.CONSTANT and node.size == node.data[1]:
        return dense.pick(args[0], node.data[0], args[1], node.size)
    assert node.op != Ops.GIVEN or not node.data, "slopes are added by the last pass that rewrites"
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


class Fork(NamedTuple):
    """A scalar condition that chooses between two expensive branches, of which one need run."""

    condition: Node
    is_usually_true: bool  # as where it guards a faster form of a loop


def first_fork(output: Node) -> Fork | None:
    """Return one between two loops, or else between two long vectors."""
    choices = [x.args for x in in_order(output) if x.op == Ops.SELECT and x.args[0].size == 1]
    has_loops = any(node.op == Ops.LOOP for node in in_order(output))
    for condition, *branches in choices if has_loops else ():
        first, second = ({x for x in in_order(each) if x.op == Ops.LOOP} for each in branches)
        if first - second and second - first:
            return Fork(condition, True)
    for condition, *branches in choices:
        if all(x.size > FEW_ROWS and x.op != Ops.CONSTANT for x in branches):
            return Fork(condition, False)
    return None
