"""Tables of log weights, with a row for each choice and a column for each slot that chooses."""

import math

import numpy as np

from pymc_chmc.expressions import dense
from pymc_chmc.expressions.formulas import select
from pymc_chmc.expressions.nodes import (
    Node,
    collect,
    gather,
    scattered,
)


def _weights(table: Node, shape: tuple[int, int]) -> tuple[Node, Node]:
    """Return exp(table - peak), and each slot's peak, which has no gradient."""
    (count, width), peak = shape, dense.with_slopes(table)
    while count > 1:  # the two halves overlap if the count is odd
        half = np.arange((count + 1) // 2 * width)
        peak = gather(peak, half).then("maximum", gather(peak, half + count // 2 * width))
        peak, count = dense.with_slopes(peak), (count + 1) // 2
    peak = dense.with_slopes(select(peak.then("abs").then("less", math.inf), peak, 0))
    return (table - gather(peak, np.tile(np.arange(width), shape[0]))).then("exp"), peak


def log_sums(table: Node, shape: tuple[int, int]) -> Node:
    """Return each slot's log of the sum of its weights."""
    weights, peak = _weights(table, shape)
    slots = np.tile(np.arange(shape[1]), shape[0])
    return collect(shape[1], [scattered(weights, slots)]).then("log") + peak


def chosen(table: Node, shape: tuple[int, int], uniforms: Node) -> Node:
    """Return each slot's choice: the first whose running weight passes that share of the whole."""
    (choices, width), weights = shape, _weights(table, shape)[0]
    running = dense.running_sum(dense.transposed(weights, shape), (width, choices))
    slots = np.arange(width).repeat(choices)
    levels = uniforms * gather(running, choices * np.arange(1, width + 1) - 1)
    passed = collect(width, [scattered(running.then("less_equal", gather(levels, slots)), slots)])
    return passed.then("minimum", choices - 1)
