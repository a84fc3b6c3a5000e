"""Sufficient statistics: a sum of squared linear residuals, as a sum over far fewer rows.

Rows are grouped by the variables that they read. A group becomes one row for its means, and the
triangle of a QR factorisation of its deviations from them. No squares are expanded, so nothing
cancels that the rows themselves would not. The columns of the variables that a group looks up come
first, so the later rows of its triangle read none of them, and merge with those of other groups.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pymc_chmc.compiler.expressions.nodes import FEW_ROWS, Ints, Node, apply, gather, is_run
from pymc_chmc.compiler.machine.ops import Ops
from pymc_chmc.compiler.passes.linear import Linear, linear_form
from pymc_chmc.compiler.passes.repeats import WORTHWHILE, groups_of, one_of_each
from pymc_chmc.native.jit import Floats

_MOST_LAYERS = 8  # each has instructions of its own for every term
Factors = list[tuple[Ops, Node]]
Rows = tuple[Node, Any, Any]  # residuals, the row that each stands for, and their weights


def _peeled(node: Node) -> tuple[Node, Factors]:
    """Strip the factors that are fixed, scalar or looked up, outermost first."""
    factors: Factors = []
    while node.op in (Ops.MUL, Ops.DIV):
        core, factor = node.args
        if node.op == Ops.MUL and _simplicity(core) > _simplicity(factor):
            core, factor = factor, core
        if not _simplicity(factor):
            break
        factors.append((node.op, factor))
        node = core
    return node, factors


def _simplicity(node: Node) -> int:
    return 3 if node.size == 1 else {Ops.CONSTANT: 2, Ops.GATHER: 1}.get(node.op, 0)


def fewer_squares(node: Node, weights: Floats) -> list[tuple[Node, Any]] | None:
    """Return vectors and weights whose sums add up to the same, if they are much less work."""
    square, outer = _peeled(node)
    if square.op != Ops.SQUARE or square.size <= FEW_ROWS:
        return None
    residual, inner = _peeled(square.args[0])
    for factors, power in ((outer, 1), (inner, 2)):
        for op, factor in (pair for pair in factors if _simplicity(pair[1]) == 2):
            weights = weights * factor.data ** (power if op == Ops.MUL else -power)
        factors[:] = [pair for pair in factors if _simplicity(pair[1]) != 2]
    scales = [factor for _, factor in outer + inner if factor.size > 1]

    def squares(value: Node, origins: Ints) -> Node:
        for op, factor in inner[::-1]:
            value = apply(op, value, gather(factor, origins))
        value = apply(Ops.SQUARE, value)
        for op, factor in outer[::-1]:
            value = apply(op, value, gather(factor, origins))
        return value

    # Repeated rows merge first. A later pass finds the wider groups behind what they look up.
    for opens_look_ups in (False, True):
        linear = linear_form(residual, weights.size, opens_look_ups)
        if linear and (found := _fewer_residuals(linear, scales, weights)):
            return [(squares(value, origins), masses) for value, origins, masses in found]
    return None


def _fewer_residuals(linear: Linear, scales: list[Node], weights: Floats) -> list[Rows] | None:
    read = [term.source for term in linear.terms if term.is_looked_up]
    if (groups := groups_of(read + scales, weights.size)) is None:
        return None
    table = linear.table()
    if not (np.isfinite(table).all() and np.isfinite(weights).all() and (weights > 0).all()):
        return None
    first, masses = one_of_each(groups), np.bincount(groups, weights)
    deviations = table - table[first][groups]  # exactly 0 in a column that a group shares
    shifts = np.column_stack([np.bincount(groups, weights * x) / masses for x in deviations.T])
    deviations = (deviations - shifts[groups]) * np.sqrt(weights)[:, None]
    varying, sizes = deviations[:, :-1].any(axis=0), np.bincount(groups)
    own = int(varying[: len(read)].sum())  # the rows of a triangle that look a variable up
    # One row from every group is a layer. If it reads the variables in order, it looks nothing up.
    layered = (
        first.size > FEW_ROWS
        and 0 < own <= _MOST_LAYERS
        and first.size * (1 + own) < weights.size
        and all(is_run(source.data[first]) for source in read)
    )
    # With only the offset varying, the triangles are fixed numbers, which a second pass adds up.
    left = np.minimum(sizes, varying.sum() + 1).sum() if varying.any() else 0
    if not scales:
        left = min(left, np.minimum(sizes, own).sum() + varying.sum() + 1)
    if first.size + left > WORTHWHILE * weights.size and (scales or not layered):
        return None
    means = table[first] + shifts
    rounded_away = (table[first, -1] - means[:, -1]) + shifts[:, -1]
    found = [(linear.with_table(means, first) + rounded_away, first, masses)]
    for rows, owners in _pieces(*_triangles(deviations, groups), own, first.size * layered):
        found.append((linear.with_table(rows, first[owners]), first[owners], np.ones(owners.size)))
    return found


def _triangles(deviations: Floats, groups: Any) -> tuple[Any, Any]:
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


def _pieces(rows: Any, owners: Ints, own: int, layer_size: int) -> Iterator[tuple[Any, Any]]:
    """Yield rows with their groups: those that look a variable up (depth < `own`), then the rest.

    With a `layer_size`, layer d is row d of every group's triangle, with zeros where it has none.
    """
    depths = np.arange(owners.size) - np.searchsorted(owners, owners)
    for depth in range(own if layer_size else 0):
        layer = np.zeros((layer_size, rows.shape[1]))
        layer[owners[depths == depth]] = rows[depths == depth]
        yield layer, np.arange(layer_size)
    for chosen in [depths >= own] if layer_size else [depths < own, depths >= own]:
        if chosen.any():
            yield rows[chosen], owners[chosen]
