"""Compute some terms at every choice of values, with as little work for each as it allows."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from pymc_chmc.compiler.expressions import dense
from pymc_chmc.compiler.expressions.formulas import is_impossible, select
from pymc_chmc.compiler.expressions.nodes import (
    ADDITIVE,
    FEW_ROWS,
    Ints,
    Node,
    Part,
    addends,
    apply,
    collect,
    constant,
    filled,
    gather,
    numbered,
    scattered,
)
from pymc_chmc.compiler.machine.ops import Ops
from pymc_chmc.compiler.machine.primitives import PRIMITIVES
from pymc_chmc.compiler.passes.guards import guarded
from pymc_chmc.compiler.passes.hoisting import AllSteps
from pymc_chmc.compiler.passes.repeats import WORTHWHILE, once_a_value
from pymc_chmc.kernels.discrete.sums.thresholds import by_running_sums
from pymc_chmc.target.factors.owners import mixed_lines

_MOST_TERMS = 64
_LAYERS = np.arange(1, 9)  # so many rows for each place are added as vectors, whose sums may repeat


class _AllChoices(AllSteps):
    """With values in place of an input, much is known, and many rows repeat."""

    def _for_all(self, node: Node) -> Node:
        if node.op in PRIMITIVES and node.op != Ops.COPY:
            args = (self._all(given, node.size) for given in node.args)
            function = guarded if node.op == Ops.SELECT else functools.partial(apply, node.op)
            return once_a_value(function, *args)
        if node.op == Ops.GIVEN:
            return once_a_value(dense.with_slopes, self._all(node.args[0], node.size))
        if mixed_lines(node, varying := [given in self.known for given in node.args]):
            return self._by_fixed_matrix(node, varying.index(True))
        found = super()._for_all(node)
        if found.op != Ops.COLLECT or found.size == 1:
            return found
        parts = [(x, to.data) for x, to in zip(found.args, found.data, strict=True)]
        return _added((self.steps, found.size // self.steps), parts)

    def _by_fixed_matrix(self, node: Node, side: int) -> Node:
        """All choices become more rows, or more columns, of one product or solve."""
        fixed, given = node.args[1 - side], node.args[side]
        whole, steps = self._all(given, given.size), self.steps
        m, k, n = node.data[:3] if node.op == Ops.MATMUL else (node.data[0], *node.data[:2])
        if side == 0:
            return dense.matmul(whole, fixed, (steps * m, k, n))
        whole = gather(whole, numbered((steps, k, n)).swapaxes(0, 1))
        if node.op == Ops.MATMUL:
            found = dense.matmul(fixed, whole, (m, k, steps * n))
        else:
            found = dense.solve(fixed, whole, (m, steps * n), node.data[2])
        return gather(found, numbered((m, steps, n)).swapaxes(0, 1))


def _added(shape: tuple[int, int], parts: Sequence[tuple[Node, Ints]]) -> Node:
    """Add each part's rows at its places. Rows that bring one value to one place merge."""
    total, left, stack, size = constant(0), [], list(parts), math.prod(shape)
    while stack:
        rows, places = stack.pop()
        if rows.op == Ops.CONSTANT:
            with np.errstate(invalid="ignore"):
                total += constant(
                    np.bincount(places, np.broadcast_to(rows.data, places.shape), size)
                )
        elif np.array_equal(places, np.arange(size)):
            total += rows
        elif rows.op == Ops.JOIN:
            stack += [(x, places[to.data]) for x, to in zip(rows.args, rows.data, strict=True)]
        elif (
            rows.op == Ops.GATHER
            and rows.size in size * _LAYERS
            and size > FEW_ROWS
            and not np.ptp(np.bincount(places, minlength=size))
        ):
            layers = np.argsort(places, kind="stable").reshape(size, -1).T
            total += functools.reduce(
                functools.partial(once_a_value, Node.__add__),
                (gather(rows, layer) for layer in layers),
            )
        elif (running := by_running_sums(rows, places, shape)) is not None:
            total, rest = total + running[0], running[1]
            left += [_merged(gather(rows, rest), places[rest])] if rest.size else []
        else:
            left.append(_merged(rows, places))
    return total + collect(size, left)


def _merged(rows: Node, places: Ints) -> Part:
    if rows.op == Ops.GATHER and rows.size > FEW_ROWS:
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
    table = filled(_like_terms_joined(_added(shape, parts)), choices * width)
    return select(table.then(Ops.EQUAL, table), table, -math.inf)


def _like_terms_joined(table: Node) -> Node:
    """Write it as fixed numbers, a scalar, and one multiple of each other vector.

    A guard becomes one more addend, since NaN and -inf both mean that a choice is impossible.
    """
    fixed, scalar, stack = constant(0), constant(0), [(table, constant(1))]
    multiples: dict[Node, Node] = {}
    while stack:
        node, weight = stack.pop()
        sides = [x.op == Ops.CONSTANT and bool(np.isfinite(x.data).all()) for x in node.args]
        is_open = node.size > 1 and len(multiples) + len(stack) < _MOST_TERMS
        if is_open and node.op in ADDITIVE:
            stack += addends(node, weight)
        elif is_open and node.op in (Ops.MUL, Ops.SCALE) and any(sides):
            stack.append((node.args[sides[0]], weight * node.args[not sides[0]]))
        elif is_open and weight.number == 1 and (guard := _guard(node)) is not None:
            stack += [(part, weight) for part in guard]
        elif node.op == Ops.CONSTANT:
            fixed += apply(Ops.SCALE, weight, node)
        elif node.size == weight.size == 1:
            scalar += weight * node
        else:
            multiples[node] = multiples.get(node, constant(0)) + weight
    return sum((apply(Ops.SCALE, w, node) for node, w in multiples.items()), scalar) + fixed


def _guard(node: Node) -> tuple[Node, Node] | None:
    """Return what a guard adds, if that takes no work for each row, and what it guards."""
    if node.op != Ops.SELECT:
        return None
    condition, chosen, other = node.args
    if (
        condition.op == Ops.MUL and chosen.op == Ops.CONSTANT
    ):  # as against 0 · log 0, at one probability
        flag, rows = sorted(condition.args, key=lambda x: x.size)
        if flag.size == 1 and rows.op == Ops.CONSTANT:
            barred = (rows.data != 0) & (chosen.data == -math.inf)
            rest = guarded(flag * constant(rows.data * ~barred), chosen, other)
            if rest.op != Ops.SELECT:
                return apply(Ops.SCALE, 1.0 * barred, select(flag, -math.inf, 0)), rest
    if condition.op != Ops.CONSTANT and condition.size > 1:
        return None
    if is_impossible(chosen):
        return select(condition, -math.inf, 0), other
    return (select(condition, 0, -math.inf), chosen) if is_impossible(other) else None
