"""Which elements of one input each row of a node depends on."""

from typing import Any

import numpy as np
from scipy import sparse

from pymc_chmc.expressions.nodes import Node, in_order
from pymc_chmc.machine.primitives import PRIMITIVES

_MOST_ENTRIES = 2**24  # beyond, each row is taken to depend on all that any row does


class Owners:
    """Gives boolean matrices, rows by elements. One with a single row stands for every row."""

    def __init__(self, source: Node) -> None:
        self._known: dict[Node, Any] = {source: sparse.eye_array(source.size, dtype=bool).tocsr()}

    def __call__(self, node: Node) -> Any:
        """Return None if the node does not depend on the input."""
        for x in in_order(node, lambda x: () if x in self._known else x.args):
            if x not in self._known:
                each = [self._known[given] for given in x.args]
                self._known[x] = _of(x, each) if any(own is not None for own in each) else None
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


def _of(node: Node, given: list[Any]) -> Any:
    each = [own for own in given if own is not None]
    if node.op in PRIMITIVES or node.op == "given":
        return _united(each, node.size)
    if node.op == "gather":
        is_small = np.diff(each[0].indptr).max() * node.size <= _MOST_ENTRIES
        return each[0][node.data] if each[0].shape[0] > 1 and is_small else _pooled(each)
    if node.op in ("collect", "join") and node.size > 1:
        routes = zip(given, node.data, strict=True)
        return _united(
            [_moved(x, to.data, node.size) for x, to in routes if x is not None], node.size
        )
    if node.op == "product" and node.data.size * np.diff(each[0].indptr).max() <= _MOST_ENTRIES:
        return sparse.csr_array(node.data != 0) @ _spread(each[0], node.data.shape[1])
    if node.op == "pick" and node.size == node.data[1]:
        table, index = given
        return _united(
            [x for x in (None if table is None else _pooled([table]), index) if x is not None],
            node.size,
        )
    return _pooled(each)
