"""Sort rows that are only summed by their groups, so that whole lanes look up one value."""

import numpy as np

from pymc_chmc.compiler.expressions.nodes import Ints, Node, constant, gather, in_order, product
from pymc_chmc.compiler.expressions.rewriting import rewritten
from pymc_chmc.compiler.machine.lanes import WIDTH
from pymc_chmc.compiler.machine.ops import Ops
from pymc_chmc.compiler.machine.primitives import PRIMITIVES

_FEWEST_ROWS = 512
_LEAST_GAIN = 0.5  # of one look-up's rows


def with_sorted_rows(output: Node) -> Node:
    """Return the same sum. All nodes of one length are sorted alike, so they stay shared."""
    nodes, replaced = in_order(output), {}
    if any(x.op == Ops.GIVEN and x.data for x in nodes):  # its slopes would keep the old order
        return output
    barred = {
        x.size for x in nodes if x.op not in (*PRIMITIVES, Ops.CONSTANT, Ops.GATHER, Ops.PRODUCT)
    }
    for node in (x for x in nodes if x.op not in PRIMITIVES):
        barred |= (
            set() if node.op == Ops.COLLECT and node.size == 1 else {x.size for x in node.args}
        )
    for size in {x.size for x in nodes if x.size >= _FEWEST_ROWS} - barred:
        own = [x for x in nodes if x.size == size and x.op not in PRIMITIVES]
        if (order := _best_order([x.data for x in own if x.op == Ops.GATHER])) is not None:
            replaced[size] = order

    def in_new_order(node: Node) -> Node:
        if node.size not in replaced or node.op in PRIMITIVES:
            return node
        data = node.data[replaced[node.size]]
        if node.op == Ops.CONSTANT:
            return constant(data)
        return gather(node.args[0], data) if node.op == Ops.GATHER else product(data, node.args[0])

    return rewritten([output], change=in_new_order)[0] if replaced else output


def _best_order(indices: list[Ints]) -> Ints | None:
    if not indices:
        return None
    order = np.lexsort(sorted(indices, key=np.ptp, reverse=True))  # by the fewest groups first
    gain = sum(_in_patterns(index[order]) - _in_patterns(index) for index in indices)
    return order if gain > _LEAST_GAIN else None


def _in_patterns(index: Ints) -> float:
    """Return the share of the lanes that read one value, or values that follow one another."""
    steps = np.diff(index[: index.size // WIDTH * WIDTH].reshape(-1, WIDTH))
    return float(np.mean((steps == 0).all(axis=1) | (steps == 1).all(axis=1)))
