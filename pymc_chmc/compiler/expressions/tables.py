"""Tables of log weights, with a row for each choice and a column for each slot that chooses."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from pymc_chmc.compiler.expressions import dense
from pymc_chmc.compiler.expressions.formulas import select
from pymc_chmc.compiler.expressions.nodes import (
    Node,
    collect,
    gather,
    scattered,
)
from pymc_chmc.compiler.machine.ops import Ops


def _finite(peak: Node) -> Node:
    return dense.with_slopes(select(peak.then(Ops.ABS).then(Ops.LESS, math.inf), peak, 0))


def scaled_weights(table: Node, shape: tuple[int, int]) -> tuple[Node, Node]:
    """Return exp(table - peak), and each slot's peak, which has no gradient."""
    (count, width), peak = shape, dense.with_slopes(table)
    while count > 1:  # the two halves overlap if the count is odd
        half = np.arange((count + 1) // 2 * width)
        peak = gather(peak, half).then(Ops.MAXIMUM, gather(peak, half + count // 2 * width))
        peak, count = dense.with_slopes(peak), (count + 1) // 2
    peak = _finite(peak)
    return (table - gather(peak, np.tile(np.arange(width), shape[0]))).then(Ops.EXP), peak


def log_sums(table: Node, shape: tuple[int, int]) -> Node:
    """Return each slot's log of the sum of its weights."""
    weights, peak = scaled_weights(table, shape)
    slots = np.tile(np.arange(shape[1]), shape[0])
    return collect(shape[1], [scattered(weights, slots)]).then(Ops.LOG) + peak


def chosen(table: Node, shape: tuple[int, int], uniforms: Node) -> Node:
    """Return each slot's choice: the first whose running weight passes that share of the whole."""
    (choices, width), weights = shape, scaled_weights(table, shape)[0]
    running = dense.running_sum(dense.transposed(weights, shape), (width, choices))
    slots = np.arange(width).repeat(choices)
    levels = uniforms * gather(running, choices * np.arange(1, width + 1) - 1)
    passed = collect(width, [scattered(running.then(Ops.LESS_EQUAL, gather(levels, slots)), slots)])
    return passed.then(Ops.MINIMUM, choices - 1)


def peak_of(rows: Sequence[Node]) -> Node:
    """Return the shift that keeps exp of each row in range. It has no gradient."""
    peak = dense.with_slopes(rows[0])
    for row in rows[1:]:
        peak = dense.with_slopes(peak.then(Ops.MAXIMUM, row))
    return _finite(peak)


def by_rows(rows: Sequence[Node], uniforms: Node) -> tuple[Node, Node]:
    """Return `log_sums` and `chosen` of a table whose rows are apart, and need no look-ups."""
    peak = peak_of(rows)
    *running, whole = itertools.accumulate((row - peak).then(Ops.EXP) for row in rows)
    first, *passed = (each.then(Ops.LESS_EQUAL, uniforms * whole) for each in running)
    return whole.then(Ops.LOG) + peak, sum(passed, first)
