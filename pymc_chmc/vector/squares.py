"""Sufficient statistics: a sum of squared linear residuals, as a sum over far fewer rows.

Rows are grouped by the variables that they read. A group becomes one row for its means, and the
triangle of a QR factorisation of its deviations from them. No squares are expanded, so nothing
cancels that the rows themselves would not.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_chmc.vector.nodes import FEW_ROWS, Node, apply, constant, gather, product
from pymc_chmc.vector.repeats import WORTHWHILE, groups_of, one_of_each

_MOST_TERMS = 256
Factors = list[tuple[str, Node]]


class _Term(NamedTuple):
    """Fixed columns times a source: a scalar, a gather, or one variable for each column."""

    source: Node
    columns: Any
    is_product: bool = False


def _peeled(node: Node) -> tuple[Node, Factors]:
    """Strip the factors that are fixed, scalar or looked up, outermost first."""
    factors = []
    while node.op in ("mul", "div"):
        core, factor = node.args
        if node.op == "mul" and _simplicity(core) > _simplicity(factor):
            core, factor = factor, core
        if not _simplicity(factor):
            break
        factors.append((node.op, factor))
        node = core
    return node, factors


def _simplicity(node: Node) -> int:
    return 3 if node.size == 1 else {"constant": 2, "gather": 1}.get(node.op, 0)


def _linear(node: Node, rows: int) -> tuple[Any, list[_Term]] | None:
    """Write a node as fixed numbers plus terms, if it is linear."""
    terms: list[_Term] = []
    offset, stack = np.zeros(rows), [(node, np.ones(rows))]
    for _ in range(_MOST_TERMS):
        if not stack:
            return offset, terms
        node, weight = stack.pop()
        fixed = [x.op == "constant" for x in node.args]
        if node.op == "constant":
            offset += weight * node.data
        elif node.size == 1 or node.op == "gather":
            terms.append(_Term(node, weight[:, None]))
        elif node.op == "product":
            terms.append(_Term(node.args[0], weight[:, None] * node.data, True))
        elif node.op in ("add", "sub", "neg"):
            stack += [(x, weight) for x in node.args[:-1]]
            stack.append((node.args[-1], weight if node.op == "add" else -weight))
        elif node.op == "mul" and any(fixed):
            stack.append((node.args[fixed[0]], weight * node.args[not fixed[0]].data))
        elif node.op == "div" and fixed[1]:
            stack.append((node.args[0], weight / node.args[1].data))
        else:
            break
    return None


def fewer_squares(node: Node, weights: Any) -> list[tuple[Node, Any]] | None:
    """Return vectors and weights whose sums add up to the same, if they are much shorter."""
    square, outer = _peeled(node)
    if square.op != "square" or square.size <= FEW_ROWS:
        return None
    residual, inner = _peeled(square.args[0])
    for factors, power in ((outer, 1), (inner, 2)):
        for op, factor in (pair for pair in factors if _simplicity(pair[1]) == 2):
            weights = weights * factor.data ** (power if op == "mul" else -power)
        factors[:] = [pair for pair in factors if _simplicity(pair[1]) != 2]
    if (linear := _linear(residual, weights.size)) is None:
        return None
    offset, terms = linear
    read = [term.source for term in terms if not term.is_product]
    groups = groups_of(read + [factor for _, factor in outer + inner], weights.size)
    if groups is None:
        return None
    table = np.column_stack([*(term.columns for term in terms), offset])
    if not (np.isfinite(table).all() and np.isfinite(weights).all() and (weights > 0).all()):
        return None

    def squares(table: Any, origins: Any, correction: Any = 0.0) -> Node:
        value = _residual(terms, table, origins) + correction
        for op, factor in inner[::-1]:
            value = apply(op, value, gather(factor, origins))
        value = apply("square", value)
        for op, factor in outer[::-1]:
            value = apply(op, value, gather(factor, origins))
        return value

    first, masses = one_of_each(groups), np.bincount(groups, weights)
    deviations = table - table[first][groups]  # exactly 0 in a column that a group shares
    shifts = np.column_stack([np.bincount(groups, weights * x) / masses for x in deviations.T])
    deviations = (deviations - shifts[groups]) * np.sqrt(weights)[:, None]
    varying = deviations[:, :-1].any(axis=0).sum()
    # With only the offset varying, the triangles are fixed numbers, which a second pass adds up.
    left = np.minimum(np.bincount(groups), varying + 1).sum() if varying else 0
    if first.size + left > WORTHWHILE * weights.size:
        return None
    means = table[first] + shifts
    rounded_away = (table[first, -1] - means[:, -1]) + shifts[:, -1]
    found = [(squares(means, first, rounded_away), masses)]
    triangles, owners = _triangles(deviations, groups)
    return found + ([(squares(triangles, first[owners]), np.ones(owners.size))] * bool(owners.size))


def _triangles(deviations: Any, groups: Any) -> tuple[Any, Any]:
    """Return the rows of each group's triangular factor, and the group of each."""
    order, sizes = np.argsort(groups, kind="stable"), np.bincount(groups)
    starts, used = np.cumsum(sizes) - sizes, np.flatnonzero(deviations.any(axis=0))
    rows, owners = [np.zeros((0, used.size))], [np.zeros(0, int)]
    for size in np.unique(sizes[sizes > 1]) if used.size else ():
        alike = np.flatnonzero(sizes == size)
        members = order[starts[alike, None] + np.arange(size)]
        factors = np.linalg.qr(deviations[members[..., None], used], mode="r")
        rows.append(factors.reshape(-1, used.size))
        owners.append(np.repeat(alike, factors.shape[1]))
    order = np.argsort(np.concatenate(owners), kind="stable")
    table = np.zeros((order.size, deviations.shape[1]))
    table[:, used] = np.concatenate(rows)[order]
    return table, np.concatenate(owners)[order]


def _residual(terms: list[_Term], table: Any, origins: Any) -> Node:
    """Return the linear form with new columns. Each row reads what its origin read."""
    value, first = constant(table[:, -1]), 0
    for term in terms:
        columns = table[:, first : first + term.columns.shape[1]]
        first += columns.shape[1]
        if columns.any():
            source = term.source if term.is_product else gather(term.source, origins)
            value += product(columns, source)
    return value
