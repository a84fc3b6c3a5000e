"""A nonlinear node as an elementwise formula in affine arrays, with its look-ups pushed to them."""

import numpy as np

from pymc_chmc.compiler.expressions.nodes import Ints, Node, apply, constant, gather, new_input
from pymc_chmc.compiler.machine.ops import Ops
from pymc_chmc.compiler.machine.primitives import PRIMITIVES
from pymc_chmc.maps.scale_map.structure.affine import Affine, layers
from pymc_chmc.maps.scale_map.structure.roles import QUOTIENTS, is_variable, passed_on
from pymc_chmc.maps.scale_map.structure.scalars import NoStructureError, Scalars
from pymc_chmc.maps.scale_map.structure.values import Values

_MOST_ADDENDS = 8  # nonlinear ones, inside another nonlinear function
_MOST_NODES = 400  # of one formula; a recursion that was written out has far more


class ByRows:
    """`leaves` gives the array that each input of a formula stands for."""

    def __init__(self, values: Values) -> None:
        self._values, self._recorder = values, values.recorder
        self._known: dict[tuple[Node, bytes], Node] = {}
        self._visits = 0
        self._bent = {x for node in values.latent if not values.is_linear(node) for x in node.args}
        self._shared = self._scalars_in_rows()
        self.leaves: dict[Node, Affine] = {}

    def _scalars_in_rows(self) -> set[Node]:
        """Return the latent scalars that nonlinear rows read, such as a dispersion's log."""
        values, read = self._values, set[Node]()
        for node in values.order[::-1]:
            if node not in values.affine and (node.size > 1 or node in read):
                read.update(node.args)
        return {x for x in read & values.affine & values.latent if x.size == 1}

    def formula(self, node: Node) -> Node:
        """Return a formula for all of a node's rows."""
        self._visits = 0
        return self._rows(node, np.arange(node.size))

    def _rows(self, node: Node, index: Ints) -> Node:
        index = index[:1] * (node.size > 1) if node.size == 1 or not np.ptp(index) else index
        if (key := (node, index.tobytes())) not in self._known:
            self._visits += 1
            if self._visits > _MOST_NODES:
                raise NoStructureError("a nonlinear term is too long")
            self._known[key] = self._formula(node, index)
        return self._known[key]

    def _formula(self, node: Node, index: Ints) -> Node:
        values, varying = self._values, [x for x in node.args if x.op != Ops.CONSTANT]
        if node.op == Ops.CONSTANT:
            return gather(node, index)
        if (passed := passed_on(node)) is not None:
            return self._rows(passed, index)
        if node.op == Ops.GATHER and not is_variable(node):
            return self._rows(node.args[0], node.data[index])
        # An array that differs from another by constants is the same predictor.
        by_constants = node in values.latent and node.op in PRIMITIVES and len(varying) == 1
        # A sum that held another predictor would move with it, and they are averaged over apart.
        of_predictors = node.op in (Ops.ADD, Ops.SUB) and (
            self._bent.issuperset(varying) or not self._shared.isdisjoint(varying)
        )
        if node in values.affine and not (by_constants or of_predictors):
            return self._leaf(values.of(node), index)
        if node.op in (Ops.MUL, Ops.SCALE, *QUOTIENTS) and self._modulus(node) and not by_constants:
            return self._scaled_inside(node, index)
        if node.op in PRIMITIVES:
            return apply(node.op, *(self._rows(given, index) for given in node.args))
        if not values.is_linear(node):
            raise NoStructureError(f"a latent variable passes through {node.op}")
        return self._sum(node, index)

    def _leaf(self, affine: Affine, index: Ints) -> Node:
        leaf = new_input(index.size)
        self.leaves[leaf] = affine.moved(
            index.size, np.arange(index.size), index, None, self._recorder
        )
        return leaf

    def _sum(self, node: Node, index: Ints) -> Node:
        """Write a sum of nonlinear rows as a few addends, each of which reads one row or none."""
        total, count, every = constant(0), 0, np.arange(index.size)
        for given, to, source, by in self._values.links(node):
            weights = np.ones(to.size) if by is None else by.weights
            terms = Affine(node.size, to, source, 0 * to, weights)
            terms = terms.moved(index.size, every, index, None, self._recorder)
            for layer in layers(terms.rows):
                if (count := count + (given.op != Ops.CONSTANT)) > _MOST_ADDENDS:
                    raise NoStructureError("a long sum lies between two nonlinear functions")
                rows, weights = np.full(index.size, terms.variables[layer[0]]), np.zeros(index.size)
                rows[terms.rows[layer]] = terms.variables[layer]
                weights[terms.rows[layer]] = terms.weights[layer]
                total += apply(Ops.SCALE, weights, self._rows(given, rows))
        return total

    def is_scaled_modulus(self, node: Node) -> bool:
        """Say whether a node is a scale times |affine|, whose curvature goes with its square."""
        chain = self._modulus(node)
        return bool(chain) and chain[-1].op == Ops.ABS

    def _modulus(self, node: Node) -> list[Node]:
        """Return the steps from a node through factors to |affine| or affine², if it is such."""
        chain, values = [node], self._values
        while node.op in (Ops.MUL, Ops.SCALE, Ops.NEG, *QUOTIENTS) and values.is_linear(node):
            chain.append(node := max(node.args, key=values.latent.__contains__))
        is_modulus = node.op in (Ops.ABS, Ops.SQUARE) and node.args[0] in values.affine
        return chain if is_modulus and node in values.latent and len(chain) > 1 else []

    def _scaled_inside(self, node: Node, index: Ints) -> Node:
        """s·|a|ᵖ = ±|a·|s|^(1/p)|ᵖ, so that the predictor follows the scale."""
        values, recorder = self._values, self._recorder
        *steps, modulus = self._modulus(node)
        by = Scalars.of(np.ones(node.size))
        for step in steps:
            by = recorder.multiply(by, values.addends(step)[0][1])
        sign = np.sign(by.weights)
        root = recorder.power(by.times(sign), 0.5) if modulus.op == Ops.SQUARE else by.times(sign)
        every, base = np.arange(node.size), values.of(modulus.args[0]).spread(node.size)
        leaf = self._leaf(base.moved(node.size, every, every, root, recorder), index)
        return apply(Ops.SCALE, sign[index], apply(modulus.op, leaf))
