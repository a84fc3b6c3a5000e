"""Indices that depend on the position, and so may leave their range."""

import numpy as np

from pymc_chmc.compiler.expressions.formulas import select
from pymc_chmc.compiler.expressions.nodes import Node, apply, constant, in_order
from pymc_chmc.compiler.expressions.rewriting import rewritten
from pymc_chmc.compiler.machine.ops import Ops

# A NaN with bits of its own, so that the check of an index can be told from any other.
_OUTSIDE = constant(np.array([0x7FF8_0000_0000_0001], np.int64).view(np.float64))


def in_range(index: Node, length: int) -> Node:
    """Count a negative index from the end, and turn one that is out of range into NaN."""
    index = select(apply(Ops.LESS, index, 0), index + length, index)
    inside = apply(Ops.LESS_EQUAL, 0, index) * apply(Ops.LESS, index, length)
    return select(inside, index.then(Ops.MAXIMUM, 0).then(Ops.MINIMUM, length - 1), _OUTSIDE)


def _is_check(node: Node) -> bool:
    return node.op == Ops.SELECT and node.args[2] is _OUTSIDE


def has_live_index(output: Node) -> bool:
    """Say whether some index could be out of range."""
    return any(map(_is_check, in_order(output)))


def with_clamped_indices(output: Node) -> Node:
    """Return the expression in which an index that is out of range reads the nearest entry."""
    return rewritten([output], change=lambda node: node.args[1] if _is_check(node) else node)[0]
