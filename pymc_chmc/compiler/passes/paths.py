"""Recognise an expression as log Σ exp(a state + addends), however its sums are stabilised."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pymc_chmc.compiler.expressions.nodes import Ints, Node, in_order
from pymc_chmc.compiler.machine.ops import Ops

_MOST_PATHS = 10**6


class Paths(NamedTuple):
    """Row r is log Σ exp(state + addends) over its paths, or that sum itself if `is_linear`."""

    rows: Ints
    states: Ints
    addends: dict[Node, Any]  # sparse weights: paths by the node's rows
    is_linear: bool = False

    def at(self, index: Ints) -> "Paths":
        """Return some of the paths."""
        addends = {node: weights[index] for node, weights in self.addends.items()}
        return Paths(self.rows[index], self.states[index], addends, self.is_linear)


def paths_of(output: Node, state: Node) -> Paths | None:
    """Return them if no addend depends on the state. A shift that does, as a maximum, cancels."""
    own = np.arange(state.size)
    known, varying = {state: Paths(own, own, {})}, {state}
    for node in in_order(output):
        if not varying.isdisjoint(node.args):
            varying.add(node)
            if (found := _through(node, [known.get(given) for given in node.args])) is not None:
                known[node] = found
    if (paths := known.get(output)) is None or paths.is_linear:
        return None
    addends = {node: weights for node, weights in paths.addends.items() if weights.count_nonzero()}
    return paths._replace(addends=addends) if varying.isdisjoint(addends) else None


def _through(node: Node, given: list[Any]) -> Paths | None:
    op, first, are_known = node.op, given[0], [paths is not None for paths in given]
    if op in (Ops.EXP, Ops.LOG) and first is not None and first.is_linear == (op == Ops.LOG):
        return first._replace(is_linear=op == Ops.EXP)
    if op in (Ops.GATHER, Ops.COPY) and first is not None:
        return _rows(first, node.args[0], node.data if op == Ops.GATHER else np.arange(node.size))
    if op == Ops.SELECT and given[2] is not None and _guards_a_shift(*node.args[:2]):
        return _rows(given[2], node.args[2], np.arange(node.size))
    if not any(are_known):
        return None
    is_sum = all(are_known) and all(paths.is_linear for paths in given)
    if op in (Ops.ADD, Ops.SUB) and not is_sum:
        side = are_known.index(True)
        if given[side].is_linear or (op == Ops.SUB and side):
            return None
        paths = _rows(given[side], node.args[side], np.arange(node.size))
        return paths and _plus(paths, node.args[1 - side], -1.0 if op == Ops.SUB else 1.0)
    if op == Ops.ADD:
        return _united(given, node.args, [np.arange(node.size)] * 2)
    is_join = op == Ops.JOIN and all(are_known) and not any(paths.is_linear for paths in given)
    if (is_join or (is_sum and op in (Ops.COLLECT, Ops.JOIN))) and not _has_product(node):
        places = [to.data if to.op == Ops.SCATTER else np.zeros(to.rows, int) for to in node.data]
        return _united(given, node.args, places)
    return None


def _guards_a_shift(condition: Node, chosen: Node) -> bool:
    """PyTensor 2 puts exp(shift) for each term where the shift is infinite, to avoid a NaN."""
    condition, chosen = (x.args[0] if x.op == Ops.GATHER else x for x in (condition, chosen))
    if (condition.op, chosen.op) != (Ops.EQUAL, Ops.EXP):
        return False
    size, limit = condition.args
    is_infinite = size.op == Ops.ABS and limit.op == Ops.CONSTANT and np.isposinf(limit.data).all()
    return bool(is_infinite) and size.args[0] is chosen.args[0]


def _has_product(node: Node) -> bool:
    return any(route.op not in (Ops.SCATTER, Ops.SUM) for route in node.data)


def _rows(paths: Paths, node: Node, index: Ints) -> Paths | None:
    """Return the paths of `node[index]`."""
    count, index = paths.rows.size, index * (node.size > 1)
    by_row = sparse.csr_array((np.ones(count), (paths.rows, np.arange(count))), (node.size, count))
    if np.diff(by_row.indptr)[index].sum() > _MOST_PATHS:
        return None
    chosen = by_row[index].tocoo()
    return paths.at(chosen.col)._replace(rows=chosen.row.astype(int))


def _plus(paths: Paths, node: Node, sign: float) -> Paths:
    index, count = paths.rows * (node.size > 1), paths.rows.size
    if node.op == Ops.GATHER:
        node, index = node.args[0], node.data[index]
    weights = sparse.csr_array(
        (np.full(count, sign), (np.arange(count), index)), (count, node.size)
    )
    if node in paths.addends:
        weights += paths.addends[node]
    return paths._replace(addends=paths.addends | {node: weights})


def _united(given: list[Paths], nodes: Sequence[Node], places: list[Ints]) -> Paths | None:
    """Return the paths after each node's rows have been added at their places."""
    each = []
    for paths, node, to in zip(given, nodes, places, strict=True):
        if (own := _rows(paths, node, np.arange(to.size))) is None:
            return None
        each.append(own._replace(rows=to[own.rows]))

    def stacked(node: Node) -> Any:
        blocks = (x.addends.get(node, sparse.csr_array((x.rows.size, node.size))) for x in each)
        return sparse.vstack(list(blocks), "csr")

    addends = {node: stacked(node) for node in dict.fromkeys(n for x in each for n in x.addends)}
    rows, states = np.concatenate([[x.rows, x.states] for x in each], axis=1)
    return Paths(rows, states, addends, given[0].is_linear)
