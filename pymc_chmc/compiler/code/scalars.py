"""A small expression as one scalar node for each element, so that look-ups and zeros vanish."""

import itertools
from collections.abc import Sequence

import numpy as np

from pymc_chmc.compiler.expressions import unrolled
from pymc_chmc.compiler.expressions.nodes import (
    Node,
    Route,
    UnsupportedError,
    apply,
    constant,
    in_order,
)
from pymc_chmc.compiler.expressions.rewriting import rewritten
from pymc_chmc.compiler.machine.ops import Ops
from pymc_chmc.compiler.machine.primitives import PRIMITIVES

Elements = list[Node]


def work(outputs: Sequence[Node]) -> int:
    """Return about how many scalar operations there are, before any vanish."""
    total = 0
    for node in (x for x in in_order(outputs) if x.args and x.op not in (Ops.GATHER, Ops.JOIN)):
        if node.op == Ops.COLLECT:
            total += sum(
                r.rows if r.op != Ops.TRANSPOSED_PRODUCT else r.data.size for r in node.data
            )
        elif node.op in (Ops.PICK, Ops.PLACE):
            total += 2 * node.data[0] * node.data[1]
        else:
            total += 2 * unrolled.work(node) or (
                node.data.size if node.op == Ops.PRODUCT else node.size
            )
    return total


def as_scalars(outputs: Sequence[Node], inputs: dict[Node, Elements]) -> list[Elements]:
    """Return the outputs' elements, given those of the inputs."""
    plain = rewritten(outputs, change=lambda x: unrolled.spelled_out(x) if unrolled.work(x) else x)
    known = dict(inputs)
    for node in in_order(plain):
        if node not in known:
            known[node] = _spread(_elements(node, [known[x] for x in node.args]), node.size)
    return [_spread(known[x], old.size) for x, old in zip(plain, outputs, strict=True)]


def _spread(elements: Elements, size: int) -> Elements:
    return elements * size if len(elements) == 1 else elements


def _apply(op: Ops, *args: Node) -> Node:
    if op in (Ops.MUL, Ops.SCALE) and 0 in (args[0].number, args[1].number):
        return constant(0)
    return args[0] if op in (Ops.DIV, Ops.SHRINK) and args[0].number == 0 else apply(op, *args)


def _sum(terms: Elements) -> Node:
    """Add in pairs, which wait less for one another."""
    terms = [term for term in terms if term.number != 0] or [constant(0)]
    while len(terms) > 1:
        terms = [*map(Node.__add__, terms[::2], terms[1::2]), *terms[len(terms) // 2 * 2 :]]
    return terms[0]


def _times(matrix: np.ndarray, vector: Elements) -> Elements:
    return [
        _sum([_apply(Ops.MUL, vector[k], constant(row[k])) for k in np.flatnonzero(row)])
        for row in matrix
    ]


def _collected(size: int, args: list[Elements], routes: Sequence[Route]) -> Elements:
    terms: list[Elements] = [[] for _ in range(size)]
    for source, route in zip(args, routes, strict=True):
        source, places = _spread(source, route.rows), route.data
        if route.op == Ops.TRANSPOSED_PRODUCT:
            source, places = _times(route.data.T, source), range(size)
        for place, term in zip(
            [0] * route.rows if route.op == Ops.SUM else places, source, strict=True
        ):
            terms[place].append(term)
    return list(map(_sum, terms))


def _elements(node: Node, args: list[Elements]) -> Elements:
    if node.op == Ops.CONSTANT:
        return list(map(constant, node.data))
    if node.op in (Ops.COPY, Ops.GIVEN):
        return args[0]
    if node.op in PRIMITIVES and not PRIMITIVES[node.op].in_scipy:
        return [
            _apply(node.op, *row)
            for row in zip(*(_spread(x, node.size) for x in args), strict=True)
        ]
    if node.op == Ops.GATHER:
        return [args[0][index] for index in node.data]
    if node.op in (Ops.COLLECT, Ops.JOIN):
        return _collected(node.size, args, node.data)
    if node.op == Ops.PRODUCT:
        return _times(node.data, args[0])
    if node.op == Ops.RUNNING_SUM:
        lines = (args[0][k : k + node.data[1]] for k in range(0, len(args[0]), node.data[1]))
        return [x for line in lines for x in itertools.accumulate(line)]
    if node.op in (Ops.PICK, Ops.PLACE):
        return _by_live_index(node.op, args[0], args[1], node.data[0])
    raise UnsupportedError(f"{node.op} has no scalar form")


def _by_live_index(op: Ops, values: Elements, index: Elements, length: int) -> Elements:
    """An index that is out of range is NaN already, and `0·index` passes that on."""
    is_at = [[apply(Ops.EQUAL, each, k) for k in range(length)] for each in index]
    if op == Ops.PICK:
        return [
            _sum([*map(_chosen, row, values), 0 * each])
            for row, each in zip(is_at, index, strict=True)
        ]
    spoilt = 0 * _sum(index)
    return [_sum([*map(_chosen, column, values), spoilt]) for column in zip(*is_at, strict=True)]


def _chosen(condition: Node, value: Node) -> Node:
    return apply(Ops.SELECT, condition, value, 0)
