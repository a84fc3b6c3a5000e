"""The values outside of which a guard makes an element impossible, whatever the others are."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_chmc.compiler.expressions.formulas import is_impossible
from pymc_chmc.compiler.expressions.nodes import Ints, Node
from pymc_chmc.compiler.machine.ops import Ops
from pymc_chmc.native.jit import Floats


class Unknown(NamedTuple):
    """One discrete variable."""

    name: str
    source: Node  # an input with a spare last entry
    places: Ints  # among all the discrete elements
    lows: Floats
    highs: Floats
    is_in_black_box: bool = False  # and so it cannot be summed out


class Support:
    """Each element of the input lies from `lows` to `highs`. Either may be infinite."""

    def __init__(self, logp: Node, source: Node, earlier: Sequence[Unknown]) -> None:
        """A bound may be one of the `earlier` variables."""
        self._source, self._earlier = source, earlier
        self.lows: Floats = np.full(source.size - 1, -math.inf)
        self.highs: Floats = np.full(source.size - 1, math.inf)
        stack, seen = [(logp, np.arange(1))], set()
        while stack:
            node, rows = stack.pop()
            rows = np.unique(rows * (node.size > 1))
            if rows.size and (key := (node, rows.tobytes())) not in seen:
                seen.add(key)
                stack += self._addends(node, rows)

    def _addends(self, node: Node, rows: Ints) -> list[tuple[Node, Ints]]:
        """Return the rows that make these not finite if they are not, and note any guard."""
        if node.op in (Ops.ADD, Ops.SUB, Ops.NEG, Ops.MUL, Ops.COPY):
            return [(given, rows) for given in node.args]
        if node.op == Ops.GATHER:
            return [(node.args[0], node.data[rows])]
        if node.op in (Ops.COLLECT, Ops.JOIN):
            return [
                (
                    x,
                    np.arange(to.rows)
                    if to.op == Ops.SUM
                    else np.flatnonzero(np.isin(to.data, rows)),
                )
                for x, to in zip(node.args, node.data, strict=True)
            ]
        for is_true, side in ((False, 1), (True, 2)) if node.op == Ops.SELECT else ():
            if is_impossible(node.args[side]):
                self._require(node.args[0], rows, is_true)
                return [(node.args[3 - side], rows)]
        return []

    def _require(self, condition: Node, rows: Ints, is_true: bool) -> None:
        rows = rows * (condition.size > 1)
        if condition.op == (Ops.MUL if is_true else Ops.MAXIMUM):
            for given in condition.args:
                self._require(given, rows, is_true)
        elif condition.op == Ops.GATHER:
            self._require(condition.args[0], condition.data[rows], is_true)
        elif condition.op == Ops.JOIN:
            for x, to in zip(condition.args, condition.data, strict=True):
                if (own := np.flatnonzero(np.isin(to.data, rows))).size:
                    self._require(x, own, is_true)
        elif condition.op in (Ops.LESS, Ops.LESS_EQUAL):
            small, large = condition.args if is_true else condition.args[::-1]
            gap = (condition.op == Ops.LESS) == is_true  # the inequality is strict
            if (elements := _elements(small, self._source, rows)) is not None:
                limits = self._limits(large, rows)[1]
                np.fmin.at(self.highs, elements, np.ceil(limits) - 1 if gap else np.floor(limits))
            if (elements := _elements(large, self._source, rows)) is not None:
                limits = self._limits(small, rows)[0]
                np.fmax.at(self.lows, elements, np.floor(limits) + 1 if gap else np.ceil(limits))

    def _limits(self, node: Node, rows: Ints) -> tuple[Any, Any]:
        if node.op == Ops.CONSTANT:
            return (node.data[rows * (node.size > 1)],) * 2
        for other in self._earlier:
            if (elements := _elements(node, other.source, rows)) is not None:
                return other.lows[elements], other.highs[elements]
        return -math.inf, math.inf


def _elements(node: Node, source: Node, rows: Ints) -> Ints | None:
    """Return the elements of `source` that these rows are, if they are any."""
    if node.op in (Ops.FLOOR, "ceil"):  # PyMC rounds a bound that is whole already
        return _elements(node.args[0], source, rows)
    is_read = node.op == Ops.GATHER and node.args[0] is source
    return node.data[rows * (node.size > 1)] if is_read else None
