"""Open a log density into vectors whose rows add up to it, each row reading few elements."""

import math
from collections.abc import Iterator

import numpy as np

from pymc_chmc.compiler.expressions.formulas import is_impossible, select
from pymc_chmc.compiler.expressions.nodes import (
    ADDITIVE,
    Node,
    addends,
    apply,
    collect,
    constant,
    filled,
    gather,
    row_sum,
    scattered,
)
from pymc_chmc.compiler.machine.ops import Ops
from pymc_chmc.target.factors.owners import Owners


def opened(logp: Node, owners: Owners) -> tuple[list[Node], Node]:
    """Return the vectors all of whose rows read the input, and the sum of the rest.

    Where a guard trips, they may add up to NaN in place of -inf.
    """
    terms, rest = [], constant(0)
    for term in _leaves(logp, owners):
        counts = np.zeros(term.size) if owners(term) is None else owners.by_row(term).sum(axis=1)
        reads, free = np.flatnonzero(counts), np.flatnonzero(counts == 0)
        if reads.size:
            terms.append(filled(gather(term, reads), reads.size))
        if free.size:
            rest += row_sum(gather(term, free), free.size)
    return terms, rest


def _leaves(logp: Node, owners: Owners) -> Iterator[Node]:
    stack = [(logp, constant(1), 1)]
    while stack:
        node, weight, rows = stack.pop()
        if node.size == 1:
            weight, rows = row_sum(weight, rows), 1
        is_mixed = owners.most(node) > (0 if node.size == 1 or node.op == Ops.JOIN else 1)
        fixed = [owners(given) is None for given in node.args] if is_mixed else []
        op, args = node.op if is_mixed else "", node.args
        if op in ADDITIVE:
            stack += [(*each, rows) for each in addends(node, weight)]
        elif op in (Ops.MUL, Ops.SCALE) and any(fixed):
            stack.append((args[fixed[0]], weight * args[not fixed[0]], rows))
        elif op == Ops.DIV and fixed[1]:
            stack.append((args[0], weight / args[1], rows))
        elif op == Ops.COPY:
            stack.append((args[0], weight, rows))
        elif op in (Ops.COLLECT, Ops.JOIN):
            for x, to in zip(args, node.data, strict=True):
                stack.append((x, weight if to.op == Ops.SUM else gather(weight, to.data), to.rows))
        elif op == Ops.GATHER and (found := _through(node, weight)):
            stack += found
        elif op == Ops.SELECT and is_impossible(args[2]):
            yield from _penalties(args[0], owners)
            stack.append((args[1], weight, rows))
        elif op == Ops.SELECT and is_impossible(args[1]):
            yield select(args[0], -math.inf, 0)
            stack.append((args[2], weight, rows))
        else:
            yield filled(apply(Ops.SCALE, weight, node), rows)


def _through(node: Node, weight: Node) -> list[tuple[Node, Node, int]]:
    """Return what a look-up reads, with the weights that fall on it, if that is any simpler."""
    source, (used, places) = node.args[0], np.unique(node.data, return_inverse=True)
    if weight.op == Ops.CONSTANT:
        weight = constant(np.bincount(places, np.broadcast_to(weight.data, places.shape)))
    else:
        weight = collect(used.size, [scattered(weight, places)])
    if (part := gather(source, used)).op != Ops.GATHER or part.args[0] is not source:
        return [(part, weight, used.size)]
    if source.op == Ops.RUNNING_SUM and weight.op == Ops.CONSTANT:
        weights = np.bincount(used, np.broadcast_to(weight.data, used.shape), source.size)
        later = (
            weights[: source.args[0].size]
            .reshape(source.data)[:, ::-1]
            .cumsum(axis=1)[:, ::-1]
            .ravel()
        )
        rows = np.flatnonzero(later)
        return (
            [(gather(source.args[0], rows), constant(later[rows]), rows.size)] if rows.size else []
        )
    if source.op in (Ops.COLLECT, Ops.JOIN):
        found = []
        for x, to in zip(source.args, source.data, strict=True):
            if (rows := np.flatnonzero(np.isin(to.data, used))).size:
                found.append(
                    (gather(x, rows), gather(weight, used.searchsorted(to.data[rows])), rows.size)
                )
        return found
    if source.op in (Ops.ADD, Ops.SUB, Ops.NEG, Ops.MUL, Ops.SCALE, Ops.DIV, Ops.SELECT):
        return [(apply(source.op, *(gather(x, used) for x in source.args)), weight, used.size)]
    return []


def _penalties(condition: Node, owners: Owners) -> Iterator[Node]:
    """Yield vectors that are -inf in the rows that keep `condition` from holding everywhere."""
    parts: list[Node] = []
    if owners.most(condition) > (condition.size > 1):
        if condition.op in (Ops.MUL, Ops.JOIN, Ops.COPY):
            parts = list(condition.args)
        elif (
            condition.op == Ops.GATHER and np.unique(condition.data).size == condition.args[0].size
        ):
            parts = [condition.args[0]]
        elif (
            condition.op == Ops.EQUAL
            and (total := condition.args[0]).op == Ops.COLLECT
            and total.size == 1
        ):
            is_count = total.data[0].rows == condition.args[1].number and total.args[0].bounds == (
                0,
                1,
            )
            parts = [total.args[0]] * is_count
    for part in parts:
        yield from _penalties(part, owners)
    if not parts:
        yield select(condition, 0, -math.inf)
