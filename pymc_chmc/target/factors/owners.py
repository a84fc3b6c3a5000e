"""Which elements of one input each row of a node depends on."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from pymc_chmc.compiler.expressions.formulas import is_impossible
from pymc_chmc.compiler.expressions.nodes import Ints, Node, in_order
from pymc_chmc.compiler.machine.ops import Ops
from pymc_chmc.compiler.machine.primitives import ANY, PRIMITIVES

_MOST_ENTRIES = 2**24  # beyond, each row is taken to depend on all that any row does
_WIDEST_REACH = 64


class Owners:
    """Gives boolean matrices, rows by elements. One with a single row stands for every row."""

    def __init__(
        self, source: Node, through: Mapping[Node, sparse.csr_array] | None = None
    ) -> None:
        """Other inputs may be functions of the source, `through` which a row reads it too."""
        self._through = dict(through or {})
        self._known: dict[Node, Any] = {source: sparse.eye_array(source.size, dtype=bool).tocsr()}
        self._known |= self._through

    def __call__(self, node: Node) -> Any:
        """Return None if the node does not depend on the input."""
        for x in in_order(node, lambda x: () if x in self._known else x.args):
            if x not in self._known:
                each = [self._known[given] for given in x.args]
                self._known[x] = _of(x, each) if any(own is not None for own in each) else None
                if x.op == Ops.GATHER and x.args[0] in self._through and not self._known[x].nnz:
                    self._known[x] = None
        return self._known[node]

    def by_row(self, node: Node) -> Any:
        """Return a row for each of the node's. It must depend on the input."""
        return _spread(self(node), node.size)

    def most(self, node: Node) -> int:
        """Return the most elements that one row depends on."""
        return 0 if (own := self(node)) is None else int(np.diff(own.indptr).max())


def _pooled(each: list[Any]) -> Any:
    used = np.unique(np.concatenate([own.indices for own in each]))
    return sparse.csr_array((np.ones(used.size, bool), used, [0, used.size]), (1, each[0].shape[1]))


def _spread(own: Any, rows: int) -> Any:
    return own if own.shape[0] == rows else own[np.zeros(rows, int)]


def _united(each: list[Any], rows: int) -> Any:
    if sum(own.nnz * (rows // own.shape[0]) for own in each) > _MOST_ENTRIES:
        return _pooled(each)
    rows = max(own.shape[0] for own in each)
    return sum((_spread(own, rows) for own in each[1:]), _spread(each[0], rows))


def _moved(own: Any, to: Any, size: int) -> Any:
    """Return the owners after row k has been added at `to[k]`."""
    if own.shape[0] == 1 and own.nnz * to.size > _MOST_ENTRIES:
        return own
    adder = sparse.csr_array((np.ones(to.size, bool), (to, np.arange(to.size))), (size, to.size))
    return adder @ _spread(own, to.size)


def mixed_lines(node: Node, varying: list[bool]) -> tuple[Ints, Ints] | None:
    """Number the rows or columns that a fixed matrix acts on, in its argument and its result."""
    if node.op == Ops.SOLVE and varying == [False, True] and node.size == node.args[1].size:
        return (np.arange(node.size) % node.data[1],) * 2
    if node.op == Ops.MATMUL and sum(varying) == 1 and node.size == node.data[0] * node.data[2]:
        m, k, n = node.data[:3]
        if varying[0]:
            return np.arange(m * k) // k, np.arange(m * n) // n
        return np.arange(k * n) % n, np.arange(m * n) % n
    return None


def _of(node: Node, given: list[Any]) -> Any:
    each = [own for own in given if own is not None]
    if node.op in PRIMITIVES or node.op == Ops.GIVEN:
        return _united(each, node.size)
    if node.op == Ops.GATHER:
        is_small = np.diff(each[0].indptr).max() * node.size <= _MOST_ENTRIES
        return each[0][node.data] if each[0].shape[0] > 1 and is_small else _pooled(each)
    if node.op in (Ops.COLLECT, Ops.JOIN) and node.size > 1:
        routes = zip(given, node.data, strict=True)
        return _united(
            [_moved(x, to.data, node.size) for x, to in routes if x is not None], node.size
        )
    if node.op == Ops.PRODUCT and node.data.size * np.diff(each[0].indptr).max() <= _MOST_ENTRIES:
        return sparse.csr_array(node.data != 0) @ _spread(each[0], node.data.shape[1])
    if (lines := mixed_lines(node, [own is not None for own in given])) is not None:
        return (
            _moved(each[0], lines[0], int(lines[0].max()) + 1)[lines[1]]
            if each[0].shape[0] > 1
            else each[0]
        )
    if node.op == Ops.PICK and node.size == node.data[1]:
        table, index = given
        each = [] if table is None else [_within_reach(table, node)]
        return _united(each + [index] * (index is not None), node.size)
    return _pooled(each)


def _within_reach(table: Any, pick: Node) -> Any:
    """Return the owners of all the entries that each row's index may point to."""
    ends = (np.clip(end, 0, pick.data[0] - 1) for end in _reach(pick.args[1]))
    low, high = (np.broadcast_to(end, pick.size).astype(int) for end in ends)
    if table.shape[0] == 1 or (width := int((high - low).max()) + 1) > _WIDEST_REACH:
        return _pooled([table])
    return _united([table[np.minimum(low + k, high)] for k in range(max(width, 1))], pick.size)


def _reach(index: Node) -> tuple[Any, Any]:
    """Return the least and the greatest value of each row, where it is not NaN."""
    args = index.args
    if index.op == Ops.CONSTANT:
        return index.data, index.data
    if index.op in (Ops.GATHER, Ops.COPY):
        rows = index.data if index.op == Ops.GATHER else slice(None)
        least, greatest = (np.broadcast_to(end, args[0].size)[rows] for end in _reach(args[0]))
        return least, greatest
    if index.op == Ops.ADD:
        (a, b), (c, d) = map(_reach, args)
        return a + c, b + d
    if index.op == Ops.MUL and (args[1].number or 0) > 0:
        least, greatest = _reach(args[0])
        return least * args[1].number, greatest * args[1].number
    # The check of an index gives NaN, or else what it has clamped.
    is_check = index.op == Ops.SELECT and is_impossible(args[2])
    return (args[1] if is_check else index).bounds or ANY
