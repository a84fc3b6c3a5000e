"""A node's value as an array of the scales alone, or as an affine one in the latent variables."""

import functools
from typing import NamedTuple

import numpy as np

from pymc_chmc.compiler.code.program import Program
from pymc_chmc.compiler.expressions.nodes import Ints, Node, addends, in_order, numbered
from pymc_chmc.compiler.machine.ops import Ops
from pymc_chmc.compiler.machine.primitives import PRIMITIVES, flat
from pymc_chmc.maps.scale_map.structure import roles as graphs
from pymc_chmc.maps.scale_map.structure.affine import CONSTANT, Affine, afford
from pymc_chmc.maps.scale_map.structure.on_tape import on_tape
from pymc_chmc.maps.scale_map.structure.roles import LINEAR, QUOTIENTS, Graph, Roles
from pymc_chmc.maps.scale_map.structure.scalars import NoStructureError, Recorder, Scalars
from pymc_chmc.maps.scale_map.structure.structure import Structure
from pymc_chmc.native.jit import Floats

# A sum of so many variables becomes one itself. Each costs two more solves, so few may.
_LONG_SUM, _MOST_SUMS = 16, 6


class Links(NamedTuple):
    """Row `to[k]` of a node gains `by[k]` times row `source[k]` of its input."""

    given: Node
    to: Ints
    source: Ints
    by: Scalars | None = None


class Values:
    """Evaluates nodes on demand. `structure` gains the sums that it meets.

    A condition on the scales keeps the value that it has at `example`.
    """

    def __init__(self, graph: Graph, roles: Roles, position: Node, example: Floats) -> None:
        self._position, self._example = position, example
        scales = np.concatenate([graph.variables[v].places.ravel() for v in roles.scales])
        self.recorder = Recorder(scales.size)
        self.structure = structure = Structure(example.size, scales, self.recorder)
        for variable in (graph.variables[v] for v in roles.scales if graph.variables[v].is_factor):
            structure.factors += list(variable.places.reshape(-1, variable.places.shape[-1]))
        for number, axis in roles.walks.items():
            lines = np.moveaxis(graph.variables[number].places, axis, 0)
            structure.later = np.append(structure.later, lines[1:]).astype("u4")
            structure.earlier = np.append(structure.earlier, lines[:-1]).astype("u4")
        self._known: dict[Node, Scalars | Affine] = {}
        self._is_angle = np.zeros(example.size, bool)
        for variable in graph.variables:
            self._is_angle[variable.places] = variable.is_angle
        self._slots = np.zeros(example.size, int)
        self._slots[scales] = 1 + np.arange(scales.size)
        rows = np.concatenate([np.arange(example.size), structure.later]).astype(int)
        variables = np.where(self._slots, CONSTANT, np.arange(example.size))
        weights = np.where(np.arange(rows.size) < example.size, 1.0, -1.0)
        terms = rows, np.concatenate([variables, structure.earlier]), self._slots[rows], weights
        self._coordinates = Affine(example.size, *terms)
        self.latent = {node for node, found in graph.unknowns.items() if found - {*roles.scales}}
        self.order, self.affine = graph.order, set(graph.order) - self.latent
        for node in graph.order:
            if self.is_linear(node) and self.affine.issuperset(graphs.inputs(node)):
                self.affine.add(node)

    def is_linear(self, node: Node) -> bool:
        """Say whether a node is linear in its latent inputs, given the scales."""
        if graphs.passed_on(node) is not None or node.op in LINEAR:
            return True
        if node.op in (Ops.SELECT, *QUOTIENTS):
            return node.args[node.op != Ops.SELECT] not in self.latent
        return node.op in (Ops.MUL, Ops.SCALE) and not self.latent.issuperset(node.args)

    def at_example(self, node: Node) -> Floats:
        """Return a node's numbers at the example."""
        if node.op == Ops.CONSTANT:
            return np.asarray(node.data)
        program = Program(self._position, self._example.size, node)
        return program.run(program.table, self._example)

    def of(self, node: Node) -> Affine:
        """Return the value of a node that is affine."""
        value = self._value(node)
        return Affine.of(value) if isinstance(value, Scalars) else value

    def scalars(self, node: Node) -> Scalars:
        """Return the value of a node that depends on no latent variable."""
        value = self._value(node)
        assert isinstance(value, Scalars)
        return value

    def _value(self, node: Node) -> Scalars | Affine:
        def needed(step: Node) -> tuple[Node, ...]:
            return () if step in self._known or _is_flat(step) else graphs.inputs(step)

        for step in in_order(node, needed):
            if step not in self._known:
                self._known[step] = self._read(step)
        return self._known[node]

    def _read(self, node: Node) -> Scalars | Affine:
        recorder, is_latent = self.recorder, node in self.latent
        if node.op == Ops.CONSTANT or _is_flat(node):
            return Scalars.of(self.at_example(node))
        if graphs.is_variable(node) and self._is_angle[node.data].any():
            raise NoStructureError("an angle comes round, as no Gaussian does")
        if graphs.is_variable(node) and is_latent:
            return self._coordinates.moved(
                node.size, np.arange(node.size), node.data, None, recorder
            )
        if graphs.is_variable(node):
            return Scalars(np.ones(node.size), self._slots[node.data])
        if node.op == Ops.RUNNING_SUM and is_latent:
            return self.of(node.args[0]).cumulative(node.data[1])
        if node.op in PRIMITIVES and not is_latent and node.op not in (Ops.SELECT, Ops.COPY):
            arguments = [self.scalars(given) for given in graphs.inputs(node)]
            return on_tape(recorder, node, arguments, self.at_example).spread((node.size,))
        if not self.is_linear(node):
            raise NoStructureError(f"a scale passes through {node.op}")
        moved = [self.of(x.given).moved(node.size, *x[1:], recorder) for x in self.links(node)]
        total = functools.reduce(Affine.plus, moved, Affine.of(Scalars.of(np.zeros(node.size))))
        if node.op in (Ops.COLLECT, Ops.PRODUCT, Ops.RUNNING_SUM):
            total = total.merged()
        if not is_latent:
            return functools.reduce(
                recorder.add, total.by_layers(), Scalars.of(np.zeros(node.size))
            )
        return self._with_sums(total) if node.op == Ops.COLLECT else total

    def links(self, node: Node) -> list[Links]:
        """Return how a linear node is made from its inputs."""
        first = node.args[0]
        if node.op == Ops.GATHER:
            return [Links(first, np.arange(node.size), node.data)]
        if node.op in (Ops.COLLECT, Ops.JOIN):
            return [
                Links(x, r.data if r.op == Ops.SCATTER else np.zeros(r.rows, int), _rows(x, r.rows))
                for x, r in zip(node.args, node.data, strict=True)
            ]
        if node.op == Ops.PRODUCT:
            to, source = np.nonzero(node.data)
            return [Links(first, to, source, Scalars.of(node.data[to, source]))]
        if node.op == Ops.RUNNING_SUM:
            afford(node.size * node.data[1], "a running sum")
            rows, (later, earlier) = numbered(node.data), np.tril_indices(node.data[1])
            return [Links(first, rows[:, later].ravel(), rows[:, earlier].ravel())]
        found = []
        for given, by in self.addends(node):
            by = by.spread((node.size,))
            to = np.flatnonzero(by.weights)
            found += [Links(given, to, _rows(given, node.size)[to], by.take(to))] * (to.size > 0)
        return found

    def addends(self, node: Node) -> list[tuple[Node, Scalars]]:
        """Return the inputs, with their factors, of which an elementwise node is the sum."""
        if (passed := graphs.passed_on(node)) is not None:
            return [(passed, Scalars.of(1.0))]
        if node.op == Ops.SELECT:
            chosen = self.at_example(node.args[0]) != 0
            return [(node.args[1], Scalars.of(chosen)), (node.args[2], Scalars.of(~chosen))]
        if node.op in QUOTIENTS:
            return [(node.args[0], self.recorder.power(self.scalars(node.args[1]), -1.0))]
        if node.op in (Ops.MUL, Ops.SCALE):
            factor, operand = sorted(node.args, key=self.latent.__contains__)
            return [(operand, self.scalars(factor))]
        return [(x, Scalars.of(sign)) for x, sign in addends(node, 1.0)]

    def _with_sums(self, total: Affine) -> Affine:
        """Let each long sum of latent variables, under one factor, be a variable of its own."""
        structure = self.structure
        for row in range(total.size) if total.size <= _MOST_SUMS else ():
            coordinate = (total.variables != CONSTANT) & (total.variables < structure.size)
            inside = (total.rows == row) & coordinate
            if inside.sum() < _LONG_SUM or np.ptp(total.slots[inside]):
                continue
            weights = np.bincount(total.variables[inside], total.weights[inside], structure.size)
            same = [k for k, known in enumerate(structure.sums) if np.array_equal(known, weights)]
            if not same and len(structure.sums) == _MOST_SUMS:
                continue
            structure.sums += [] if same else [weights]
            variable = structure.size + (same[0] if same else len(structure.sums) - 1)
            term = [row], [variable], total.slots[inside][:1], [1.0]
            total = total.only(~inside).plus(Affine(total.size, *map(np.array, term)))
        return total


def _is_flat(node: Node) -> bool:
    return node.op in PRIMITIVES and PRIMITIVES[node.op].slope is flat


def _rows(node: Node, count: int) -> Ints:
    return np.arange(count) * (node.size > 1)
