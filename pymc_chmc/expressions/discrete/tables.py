"""Tables of log weights, with a row for each choice and a column for each slot that chooses."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from pymc_chmc.expressions import dense
from pymc_chmc.expressions.formulas import select
from pymc_chmc.expressions.hoisting import AllSteps
from pymc_chmc.expressions.nodes import (
    FEW_ROWS,
    Ints,
    Node,
    Part,
    apply,
    collect,
    constant,
    filled,
    gather,
    scattered,
)
from pymc_chmc.expressions.repeats import WORTHWHILE, once_a_value
from pymc_chmc.machine.primitives import PRIMITIVES

_LAYERS = np.arange(1, 9)  # so many rows for each place are added as vectors, whose sums may repeat


class _AllChoices(AllSteps):
    """With values in place of an input, much is known, and many rows repeat."""

    def _for_all(self, node: Node) -> Node:
        if node.op in PRIMITIVES and node.op != "copy":
            args = (self._all(given, node.size) for given in node.args)
            return once_a_value(functools.partial(apply, node.op), *args)
        found = super()._for_all(node)
        if found.op != "collect" or found.size == 1:
            return found
        return _added(
            found.size, [(x, to.data) for x, to in zip(found.args, found.data, strict=True)]
        )


def _added(size: int, parts: Sequence[tuple[Node, Ints]]) -> Node:
    """Add each part's rows at its places. Rows that bring one value to one place merge."""
    total, left, stack = constant(0), [], list(parts)
    while stack:
        rows, places = stack.pop()
        if rows.op == "constant":
            with np.errstate(invalid="ignore"):
                total += constant(
                    np.bincount(places, np.broadcast_to(rows.data, places.shape), size)
                )
        elif np.array_equal(places, np.arange(size)):
            total += rows
        elif rows.op == "join":
            stack += [(x, places[to.data]) for x, to in zip(rows.args, rows.data, strict=True)]
        elif (
            rows.op == "gather"
            and rows.size in size * _LAYERS
            and size > FEW_ROWS
            and not np.ptp(np.bincount(places, minlength=size))
        ):
            layers = np.argsort(places, kind="stable").reshape(size, -1).T
            total += functools.reduce(
                functools.partial(once_a_value, Node.__add__),
                (gather(rows, layer) for layer in layers),
            )
        else:
            left.append(_merged(rows, places))
    return total + collect(size, left)


def _merged(rows: Node, places: Ints) -> Part:
    if rows.op == "gather" and rows.size > FEW_ROWS:
        source = rows.args[0]
        pairs, counts = np.unique(places * source.size + rows.data, return_counts=True)
        if pairs.size < WORTHWHILE * rows.size:
            return scattered(gather(source, pairs % source.size) * counts, pairs // source.size)
    return scattered(rows, places)


def tabulated(
    terms: Sequence[Node], slots: Sequence[Ints], source: Node, values: Node, shape: tuple[int, int]
) -> Node:
    """Add each term's rows to their slots, with each choice's `values` in place of the input."""
    (choices, width), each = shape, _AllChoices(shape[0], {source: values})
    parts = [
        (each.rows(term, np.arange(term.size)), np.ravel(width * np.arange(choices)[:, None] + own))
        for term, own in zip(terms, slots, strict=True)
    ]
    table = filled(_added(choices * width, parts), choices * width)
    return select(table.then("equal", table), table, -math.inf)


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
