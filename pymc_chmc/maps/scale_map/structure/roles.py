"""Which variables are scales: those few that multiply or divide many others."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_chmc.compiler.expressions.bounds import COMPARISONS
from pymc_chmc.compiler.expressions.nodes import Ints, Node, in_order
from pymc_chmc.compiler.machine.ops import Ops

# A scale that divides so many rows of data for each latent variable is pinned down by them.
_ROWS_THAT_PIN = 4
_MOST_SCALES = 256  # coordinates; the fit treats them as dense
_LOCAL_SCALES = range(4, 49)
_LONG_WALK = 24  # shorter running sums are cheap to treat as dense
LINEAR = (
    Ops.GATHER,
    Ops.COLLECT,
    Ops.JOIN,
    Ops.PRODUCT,
    Ops.RUNNING_SUM,
    Ops.ADD,
    Ops.SUB,
    Ops.NEG,
)
PRODUCTS = (Ops.MUL, Ops.SCALE, Ops.MATMUL)
QUOTIENTS = (Ops.DIV, Ops.SHARE)
Set = frozenset[int]  # of variables, by their numbers


class Variable(NamedTuple):
    """One of the model's variables."""

    places: Ints  # in the position, in the variable's shape
    is_factor: bool  # a packed Cholesky factor
    is_angle: bool  # which the map may neither follow nor move


class Roles(NamedTuple):
    """The scales, and the axis along which each variable that is a walk's steps is summed."""

    scales: list[int]
    walks: dict[int, int]


def passed_on(node: Node) -> Node | None:
    """Return the input that a copy or a guard passes on wherever the density is finite."""
    if node.op in (Ops.COPY, Ops.GIVEN):
        return node.args[0]
    if node.op == Ops.SELECT:
        condition, chosen, otherwise = node.args
        if _is_impossible(otherwise):
            return chosen
        if _is_impossible(chosen) or _never_holds(condition):
            return otherwise
    return None


def _is_impossible(node: Node) -> bool:
    return node.op == Ops.CONSTANT and not np.isfinite(node.data).any()


def _never_holds(condition: Node) -> bool:
    """A continuous variable never equals a given number, nor differs from itself."""
    if condition.op in (Ops.MUL, Ops.GATHER):
        return any(map(_never_holds, condition.args))
    if condition.op == Ops.EQUAL:
        return not any(
            x.op in (Ops.COLLECT, Ops.FLOOR, Ops.SIGN, *COMPARISONS) for x in condition.args
        )
    return condition.op == Ops.NOT_EQUAL and condition.args[0] is condition.args[1]


def is_variable(node: Node) -> bool:
    """Say whether a node is a part of the position."""
    return node.op == Ops.GATHER and node.args[0].op == Ops.INPUT


def inputs(node: Node) -> tuple[Node, ...]:
    """Return the inputs that decide a node's value."""
    if (passed := passed_on(node)) is not None:
        return (passed,)
    return (
        ()
        if is_variable(node)
        else node.args[: 1 if node.op in (Ops.SOFTPLUS, Ops.SIGMOID) else None]
    )


def _linear_inputs(node: Node) -> tuple[Node, ...]:
    """Return the inputs in each of which alone a node is linear."""
    if passed_on(node) is not None or node.op in (*LINEAR, *PRODUCTS):
        return inputs(node)
    return (
        node.args[:1]
        if node.op in QUOTIENTS
        else node.args[1:] * (node.op in (Ops.SELECT, Ops.SOLVE))
    )


class Graph:
    """A log density's nodes, with the variables that each depends on."""

    def __init__(self, logp: Node, variables: Sequence[Variable]) -> None:
        self.variables, self.order = variables, in_order(logp, inputs)
        owners = np.repeat(np.arange(len(variables)), [v.places.size for v in variables])
        self.unknowns: dict[Node, Set] = {}
        for node in self.order:
            own = np.unique(owners[node.data]).tolist() if is_variable(node) else ()
            self.unknowns[node] = frozenset(own).union(*(self.unknowns[x] for x in inputs(node)))

    def size(self, variables: Set) -> int:
        """Count these variables' coordinates."""
        return sum(self.variables[number].places.size for number in variables)


def find_roles(graph: Graph) -> Roles:
    """Return no scales if none could make the geometry hard."""
    votes = _Votes(graph)
    angles = {number for number, variable in enumerate(graph.variables) if variable.is_angle}
    scales = votes.candidates - votes.scaled - angles
    if not votes.reasons & scales or graph.size(scales) > _MOST_SCALES:
        return Roles([], {})
    walks = {}
    for node in (x for x in graph.order if x.op == Ops.RUNNING_SUM and x.data[1] >= _LONG_WALK):
        (steps,), length = node.args, node.data[1]
        is_strided = steps.op == Ops.GATHER and abs(steps.data[2] - steps.data[1]) > 1
        for number in votes.linear[node] - scales:
            # A first value is often joined to the steps.
            shape = graph.variables[number].places.shape
            if fits := [axis for axis, n in enumerate(shape) if length - 2 <= n <= length + 1]:
                walks[number] = fits[0 if is_strided else -1]
    return Roles(sorted(scales), walks)


class _Votes:
    """What the products of two unknowns say about each variable."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self.candidates: Set = frozenset()
        self.reasons: Set = frozenset()  # candidates that the data do not pin down
        self.scaled: Set = frozenset()
        # The latent variables that reach each node through linear steps, squares and moduli.
        self.linear: dict[Node, Set] = {}
        self._terms = {graph.order[-1]}  # the nodes in which the log density is linear
        self._rows = {node: node.size for node in graph.order}  # that it stands for, if merged
        self._residuals: set[Node] = set()  # which hold rows of data
        for node in graph.order[::-1]:
            self._terms.update(_linear_inputs(node) if node in self._terms else ())
            for given in (x for x in inputs(node) if 1 < x.size <= node.size):
                self._rows[given] = max(self._rows[given], self._rows[node])
        for node in graph.order:
            self._visit(node)

    def _visit(self, node: Node) -> None:
        unknowns = self._graph.unknowns
        operands = node.args if node.op in (Ops.SQUARE, Ops.ABS) else _linear_inputs(node)
        own = unknowns[node] if is_variable(node) else frozenset()
        self.linear[node] = own.union(*(self.linear[x] for x in operands))
        has_data = node.op in (Ops.ADD, Ops.SUB) and any(
            x.size > 1 and not x.args for x in operands
        )
        if has_data or self._residuals.intersection(operands):
            self._residuals.add(node)
        for operand in operands if node.op in (*PRODUCTS, *QUOTIENTS, Ops.SOLVE) else ():
            for factor in (x for x in node.args if unknowns[x] and unknowns[operand]):
                self._weigh(node, factor, operand)

    def _weigh(self, node: Node, factor: Node, operand: Node) -> None:
        """Consider whether `factor` scales `operand` in their product."""
        unknowns, size = self._graph.unknowns, self._graph.size
        few, many = unknowns[factor] - unknowns[operand], self.linear[operand] - unknowns[factor]
        rows = self._rows[node] if node in self._residuals else node.size
        # Where both sides are linear, only a clear majority says which is the scale.
        # Where each latent variable has a scale of its own, there must be few of them.
        ratio = 2 if self.linear[factor] else 0.5 if size(many) in _LOCAL_SCALES else 1
        if few and size(many) >= size(few) * ratio:
            self.scaled |= many
            self.linear[node] -= few
            divides = node.op in (*QUOTIENTS, Ops.SOLVE) or _is_reciprocal(factor)
            pinned = (
                divides or _source(operand).op == Ops.SQUARE
            ) and rows >= _ROWS_THAT_PIN * size(many)
        elif node in self._terms and few == unknowns[factor] and not self.linear[factor]:
            many, pinned = unknowns[operand], False  # as in a gamma or a beta prior
            if size(many) < 2 * size(few) or self._rows[node] >= _ROWS_THAT_PIN * size(many):
                return
        else:
            return
        self.candidates |= few
        self.reasons |= frozenset() if pinned else few


def _source(node: Node) -> Node:
    return _source(node.args[0]) if node.op in (Ops.GATHER, Ops.NEG) else node


def _is_reciprocal(node: Node) -> bool:
    return node.op == Ops.DIV and node.args[0].number == 1
