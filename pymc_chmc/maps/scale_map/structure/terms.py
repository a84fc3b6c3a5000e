"""The pass that takes a log density apart into exact products and curves."""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np

from pymc_chmc.compiler.expressions import unrolled
from pymc_chmc.compiler.expressions.nodes import Node, apply, in_order, row_sum
from pymc_chmc.compiler.expressions.rewriting import rewritten
from pymc_chmc.compiler.machine.ops import Ops
from pymc_chmc.maps.scale_map.structure.affine import MOST_TERMS, Affine
from pymc_chmc.maps.scale_map.structure.by_rows import ByRows
from pymc_chmc.maps.scale_map.structure.curves import Curve
from pymc_chmc.maps.scale_map.structure.roles import Graph, Roles, Variable
from pymc_chmc.maps.scale_map.structure.scalars import NoStructureError, Scalars
from pymc_chmc.maps.scale_map.structure.structure import Structure
from pymc_chmc.maps.scale_map.structure.values import Values
from pymc_chmc.native.jit import Floats

_LARGEST_FACTOR = 64  # a matrix of scales; its factor takes a third of this cubed instructions


def find_structure(
    logp: Node, position: Node, variables: Sequence[Variable], roles: Roles, example: Floats
) -> Structure:
    """Return the density's structure. A term that has none is left out, and that is noted."""
    graph = Graph(rewritten([logp], change=_spelled_out)[0], variables)
    splitter = _Splitter(Values(graph, roles, position, example))
    splitter.weights[graph.order[-1]] = Affine.of(Scalars.of(np.ones(1)))
    for node in graph.order[::-1]:
        if node in splitter.weights:
            with splitter.one_term():
                splitter.add(node, splitter.weights.pop(node).merged())
    splitter.add_joined_curves()
    return splitter.structure


def _spelled_out(node: Node) -> Node:
    if node.op == Ops.POW and (log := node.args[0].then(Ops.LOG)).op != Ops.LOG:
        return (node.args[1] * log).then(Ops.EXP)  # as in a Weibull, whose logarithm is then affine
    fits = 0 < unrolled.work(node) <= MOST_TERMS
    small = fits and (node.op == Ops.MATMUL or node.data[0] <= _LARGEST_FACTOR)
    return unrolled.spelled_out(node) if small else node


class _Splitter:
    """Walks from the log density toward the variables, carrying each node's weight in it."""

    def __init__(self, values: Values) -> None:
        self._values, self.structure = values, values.structure
        self._by_rows = ByRows(values)
        self._formulas: list[tuple[int, Node]] = []  # with their rows
        self.weights: dict[Node, Affine] = {}  # which hold no latent variable

    @contextlib.contextmanager
    def one_term(self) -> Iterator[None]:
        """Let a failure cost only this term."""
        try:
            yield
        except NoStructureError as error:
            self.structure.left_out.append(str(error))

    def add(self, node: Node, weight: Affine) -> None:
        """Add `Σ weight · node` to the structure, or pass the weight on to the node's inputs."""
        values, recorder = self._values, self.structure.recorder
        factors = node.args * 2 if node.op == Ops.SQUARE else node.args
        if node not in values.latent or not weight.rows.size:
            return
        if node in values.affine and (node.size > 1 or node.op == Ops.GATHER):
            self._add_product(weight, values.of(node), Affine.of(Scalars.of(np.ones(node.size))))
        elif values.is_linear(node) and not self._by_rows.is_scaled_modulus(node):
            for given, to, source, by in values.links(node):
                if given in values.latent:
                    share = weight.moved(given.size, source, to, by, recorder)
                    self.weights[given] = share.plus(self.weights.get(given, share.only(slice(0))))
        elif node.op in (Ops.MUL, Ops.SCALE, Ops.SQUARE) and values.affine.issuperset(factors):
            self._add_product(weight, *(values.of(x).spread(node.size) for x in factors))
        else:
            formula = self._by_rows.formula(node)
            for by in weight.by_layers():
                # The -1 of a shape `alpha - 1` joins the Jacobian, which it cancels.
                number, varying = recorder.without_constant(by)
                if number.any():
                    self._formulas.append((node.size, apply(Ops.SCALE, number, formula)))
                if varying.weights.any():
                    self._add_curve(varying, formula)

    def _add_product(self, weight: Affine, left: Affine, right: Affine) -> None:
        by, recorder = Scalars(weight.weights, weight.slots), self.structure.recorder
        weighted = left.moved(left.size, weight.rows, weight.rows, by, recorder)
        self.structure.products.append((weighted, right))

    def _add_curve(self, weight: Scalars, formula: Node) -> None:
        leaves = self._by_rows.leaves
        own = {node: leaves[node] for node in in_order(formula) if node in leaves}
        if any(leaf.is_latent for leaf in own.values()):
            self.structure.curves.append(Curve(weight, formula, own, self.structure.recorder))

    def add_joined_curves(self) -> None:
        """Add up the formulas that share a predictor: only their sum need be concave."""
        groups: list[tuple[int, set[Node], Node]] = []
        leaves = self._by_rows.leaves
        latent = [
            {x for x in in_order(f) if x in leaves and leaves[x].is_latent}
            for _, f in self._formulas
        ]
        pairs = zip(latent, self._formulas, strict=True)
        for keys, (rows, formula) in sorted(pairs, key=lambda x: all(k.size == 1 for k in x[0])):
            vectors = {x for x in keys if x.size > 1}
            alike = [group for group in groups if group[1] & (vectors or keys)]
            if not vectors:  # so it can be shared out over the rows of any one group
                alike, total = alike[:1], row_sum(formula, rows)
                rows = alike[0][0] if alike else 1
                formula = total / rows
            groups = [group for group in groups if group not in alike]
            keys = keys.union(*(group[1] for group in alike))
            groups.append((rows, keys, sum((group[2] for group in alike), formula)))
        for rows, _, formula in groups:
            with self.one_term():
                self._add_curve(Scalars.of(np.ones(rows)), formula)
