"""Compute a function once for each distinct row of its arguments.

A vector whose rows repeat is held as a `gather` from its distinct values. That one form gives
functions of a few counts, merged rows and work that is done once for a group.
"""

import weakref
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_chmc.compiler.expressions.nodes import (
    FEW_ROWS,
    Ints,
    Node,
    apply,
    constant,
    gather,
    has_long_pieces,
    join,
    product,
)
from pymc_chmc.compiler.machine.ops import Ops
from pymc_chmc.compiler.machine.primitives import PRIMITIVES
from pymc_chmc.native.jit import Floats

WORTHWHILE = 0.5  # the share of the rows that may be left, for a rewrite to pay
_LOOK_UP_PRICE = 0.7  # in the prices of a value's operations: its gather, and then the scatter
_COLUMN_PRICE = 0.1
_known_labels: "weakref.WeakKeyDictionary[Node, Any]" = weakref.WeakKeyDictionary()


def _numbered(keys: Any) -> Any:
    """Number the distinct keys in order, or return None if there are too many."""
    labels, distinct = pd.factorize(keys)
    if len(distinct) > WORTHWHILE * len(keys):
        return None
    return np.argsort(np.argsort(distinct))[labels]


def _combined(each: Sequence[Any]) -> Any:
    if any(labels is None for labels in each):
        return None
    # The finest comes first, so that its values need no reordering if the others add nothing.
    joint, *others = sorted(each, key=lambda labels: -labels.max())
    for labels in others:
        if (joint := _numbered(joint * (labels.max() + 1) + labels)) is None:
            break
    return joint


def _labels(node: Node) -> Any:
    if node not in _known_labels:
        keys = {Ops.GATHER: node.data, Ops.CONSTANT: node.data}.get(node.op)
        _known_labels[node] = None if keys is None else _numbered(keys.view(np.int64))
    return _known_labels[node]


def groups_of(nodes: Sequence[Node], rows: int) -> Any:
    """Label the rows so that each node is constant within a label, or return None if few repeat."""
    return _combined([_labels(node) for node in nodes if node.size > 1] or [np.zeros(rows, int)])


def one_of_each(groups: Ints) -> Any:
    """Return a row from each group."""
    rows = np.empty(groups.max() + 1, np.int64)
    rows[groups] = np.arange(groups.size)
    return rows


def once_a_value(function: Callable[..., Node], *args: Node) -> Node:
    """Apply an elementwise function."""
    vectors = [node for node in args if node.size > 1]
    if not vectors or vectors[0].size <= FEW_ROWS or all(x.op == Ops.CONSTANT for x in args):
        return function(*args)
    if (joined := next(filter(has_long_pieces, vectors), None)) is not None:
        each = ([gather(node, route.data) for node in args] for route in joined.data)
        pieces = [once_a_value(function, *piece) for piece in each]
        return join(pieces, [route.rows for route in joined.data])
    if (groups := groups_of(vectors, vectors[0].size)) is not None:
        rows = one_of_each(groups)
        return gather(function(*(gather(node, rows) for node in args)), groups)
    if all(_reorders(node, vectors[0]) for node in vectors):
        unordered = (node.args[0] if node.size > 1 else node for node in args)
        return gather(once_a_value(function, *unordered), vectors[0].data)
    return function(*map(spread, args))


def _reorders(node: Node, first: Node) -> bool:
    """Say whether a node is no shorter than its source, and reads it as `first` does."""
    return (
        node.op == Ops.GATHER
        and node.args[0].size == first.args[0].size <= node.size
        and np.array_equal(node.data, first.data)
        and bool(np.bincount(node.data, minlength=node.args[0].size).all())
    )


def spread(node: Node) -> Node:
    """Return the cheaper way to have every row: look the value up, or compute it again."""
    if node.op == Ops.GATHER and _price_again(node.args[0], _LOOK_UP_PRICE) <= _LOOK_UP_PRICE:
        return _computed_again(node.args[0], node.data)
    return node


def _price_again(node: Node, limit: float) -> float:
    """Return infinity rather than look beyond the limit."""
    if node.size == 1 or node.op == Ops.CONSTANT:
        return 0.0
    if node.op == Ops.PRODUCT:
        return _COLUMN_PRICE * node.data.shape[1]
    if node.op == Ops.GATHER:
        return _price_again(node.args[0], limit)
    price = PRIMITIVES[node.op].price if node.op in PRIMITIVES else np.inf
    for given in node.args:
        price += _price_again(given, limit - price) if price <= limit else np.inf
    return price


def _computed_again(node: Node, index: Ints) -> Node:
    if node.size == 1 or node.op == Ops.CONSTANT:
        return gather(node, index)
    if node.op == Ops.PRODUCT:
        return product(node.data[index], node.args[0])
    if node.op == Ops.GATHER:
        return _computed_again(node.args[0], node.data[index])
    return apply(node.op, *(_computed_again(given, index) for given in node.args))


def product_once_a_row(matrix: Floats, vector: Node) -> Node:
    """Return a fixed matrix times a vector."""
    matrix = np.asarray(matrix, np.float64)
    if matrix.shape[1] == 1:
        return once_a_value(Node.__mul__, constant(matrix), vector)
    groups = np.zeros(len(matrix), int) if len(matrix) > FEW_ROWS else None
    for column in matrix.T:
        if groups is not None:
            groups = _combined([groups, _numbered(column.view(np.int64))])
    if groups is None:
        return product(matrix, vector)
    return gather(product(matrix[one_of_each(groups)], vector), groups)
