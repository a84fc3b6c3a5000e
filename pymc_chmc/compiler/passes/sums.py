"""Add up a vector, with as little work for each row as the same sum allows."""

from collections.abc import Callable

import numpy as np

from pymc_chmc.compiler.expressions import dense
from pymc_chmc.compiler.expressions.formulas import is_impossible, select
from pymc_chmc.compiler.expressions.nodes import (
    ADDITIVE,
    FEW_ROWS,
    Node,
    addends,
    apply,
    constant,
    gather,
    row_sum,
)
from pymc_chmc.compiler.expressions.rewriting import rewritten
from pymc_chmc.compiler.machine.ops import Ops
from pymc_chmc.compiler.passes.repeats import WORTHWHILE
from pymc_chmc.compiler.passes.squares import fewer_squares
from pymc_chmc.native.jit import Floats

# Terms are summed apart only if no fixed one is larger: else they would cancel after rounding.
_LARGEST_SEPARABLE = 1e4
_MOST_TERMS = 64
_MOST_ATTEMPTS = 500  # a deep graph that shares its nodes has exponentially many paths


def with_short_sums(output: Node) -> Node:
    """Return the expression with each sum over rows replaced by its `total`."""

    def shortened(node: Node) -> Node:
        is_sum = node.op == Ops.COLLECT and node.data[0].op == Ops.SUM
        return total(node.args[0], node.data[0].rows) if is_sum else node

    return rewritten([output], change=shortened)[0]


def total(node: Node, rows: int) -> Node:
    """Return the sum of `rows` rows."""
    return _Adder().total(node, np.ones(rows))


def holds_everywhere(condition: Node, rows: int, add: Callable[[Node, int], Node] = total) -> Node:
    """Return 1 if every row is 1, and 0 if one is 0."""
    if condition.size == 1:
        return condition
    if condition.op == Ops.GATHER and rows > FEW_ROWS:
        used = np.flatnonzero(np.bincount(condition.data))
        if used.size < rows or used.size == condition.args[0].size:
            return holds_everywhere(gather(condition.args[0], used), used.size, add)
    return apply(Ops.EQUAL, add(condition, rows), rows)


def _terms(node: Node) -> list[tuple[Node, float]]:
    """Open a chain of sums and differences into its terms and their signs."""
    terms: list[tuple[Node, float]] = []
    stack = [(node, 1.0)]
    while stack:
        term, sign = stack.pop()
        if term.op in ADDITIVE and term.size > 1 and len(terms) < _MOST_TERMS:
            stack += addends(term, sign)[::-1]
        else:
            terms.append((term, sign))
    fixed = (term.data for term, _ in terms if term.op == Ops.CONSTANT and term.size > 1)
    return terms if all(np.abs(x).mean() < _LARGEST_SEPARABLE for x in fixed) else [(node, 1.0)]


class _Adder:
    def __init__(self) -> None:
        self._attempts = 0

    def total(self, node: Node, weights: Floats) -> Node:
        """Return the weighted sum."""
        short, rest = self._split(node, weights)
        return short if rest is None else short + row_sum(constant(weights) * rest, weights.size)

    def _split(self, node: Node, weights: Floats) -> tuple[Node, Node | None]:
        """Return the sum of the terms that have a shortcut, and the rows of the others."""
        short, rest = constant(0), None
        for term, sign in _terms(node):
            if (found := self._shortcut(term, weights)) is not None:
                short += found * sign
            else:
                rest = term * sign if rest is None else rest + term * sign
        return short, rest

    def _whole_shortcut(self, node: Node, weights: Floats) -> Node | None:
        short, rest = self._split(node, weights)
        return short if rest is None else None

    def _shortcut(self, node: Node, weights: Floats) -> Node | None:
        if node.size == 1:
            return node * weights.sum()
        if node.op == Ops.CONSTANT:
            return row_sum(constant(weights) * node, weights.size)
        self._attempts += 1
        if self._attempts > _MOST_ATTEMPTS:
            return None
        if node.op == Ops.GATHER:
            return self._once_a_value(node, weights)
        if node.op in (Ops.JOIN, Ops.COLLECT):
            parts = zip(node.args, node.data, strict=True)
            return sum((self.total(x, weights[route.data]) for x, route in parts), constant(0))
        if node.op == Ops.SELECT:
            return self._of_branches(node, weights)
        if (found := dense.gaussian_sum(node, weights)) is not None:
            return found
        if node.op == Ops.SCALE:
            return self._of_guarded_product(node, weights)
        if node.op in (Ops.MUL, Ops.DIV) and (found := self._of_product(node, weights)) is not None:
            return found
        fewer = fewer_squares(node, weights)
        return sum((self.total(*squares) for squares in fewer), constant(0)) if fewer else None

    def _once_a_value(self, node: Node, weights: Floats) -> Node | None:
        (source,) = node.args
        used = np.flatnonzero(np.bincount(node.data))
        if WORTHWHILE * node.size < used.size < source.size:
            return None
        return self.total(gather(source, used), np.bincount(node.data, weights)[used])

    def _of_product(self, node: Node, weights: Floats) -> Node | None:
        for rows, factor in [node.args] if node.op == Ops.DIV else [node.args, node.args[::-1]]:
            if factor.size == 1:
                found = self._whole_shortcut(rows, weights)
                return found and apply(node.op, found, factor)
            if factor.op == Ops.CONSTANT:
                scaled = apply(node.op, weights, factor).data * np.ones(weights.size)
                return self._whole_shortcut(rows, scaled) if np.isfinite(scaled).all() else None
        return None

    def _of_guarded_product(self, node: Node, weights: Floats) -> Node | None:
        factor, rows = node.args
        if factor.size == 1:
            found = self._whole_shortcut(rows, weights)
            return found and apply(Ops.SCALE, factor, found)
        if factor.op != Ops.CONSTANT or not np.isfinite(factor.data).all():
            return None
        used = np.flatnonzero(factor.data)
        return self._whole_shortcut(gather(rows, used), (weights * factor.data)[used])

    def _of_branches(self, node: Node, weights: Floats) -> Node | None:
        condition, chosen, other = node.args
        if not (weights > 0).all():
            return None
        if condition.size == 1:
            return select(condition, self.total(chosen, weights), self.total(other, weights))
        if condition.op == Ops.CONSTANT:
            sums = [
                self._whole_shortcut(gather(branch, rows), weights[rows])
                for branch, mask in ((chosen, condition.data != 0), (other, condition.data == 0))
                if (rows := np.flatnonzero(mask)).size
            ]
            return None if None in sums else sum(filter(None, sums), constant(0))
        if is_impossible(other):
            return select(
                holds_everywhere(condition, weights.size), self.total(chosen, weights), other
            )
        if is_impossible(chosen):
            return select(total(condition, weights.size), chosen, self.total(other, weights))
        return None
