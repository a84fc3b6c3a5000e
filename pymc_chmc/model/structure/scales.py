"""Which variables are scales: those few that multiply or divide many others."""

import math
from typing import Any, NamedTuple

from pymc_chmc.model.structure.graph import LINEAR, PRODUCTS, Graph, name_of

# A scale that divides so many rows of data for each latent variable is pinned down by them.
_ROWS_THAT_PIN = 4
_MOST_SCALES = 256  # coordinates; the fit treats them as dense
_LONG_WALK = 24  # shorter running sums are cheap to treat as dense


class Roles(NamedTuple):
    """The scales, and the axis along which each variable that is a walk's steps is summed."""

    scales: list[Any]
    walks: dict[Any, int]


def find_roles(graph: Graph) -> Roles:
    """Return no scales if none could make the geometry hard."""
    votes, terms = _Votes(graph), _terms(graph)
    for made in graph.made:
        homogeneous = graph.squared(made) is not None or name_of(made) == "Abs"
        inputs = graph.inputs(made)[:1] if homogeneous else _linear_inputs(graph, made)
        votes.linear[made] = frozenset().union(*(votes.linear.get(v, ()) for v in inputs))
        for operand in filter(graph.unknowns, inputs) if name_of(made) in PRODUCTS else ():
            for factor in filter(graph.unknowns, made.owner.inputs):
                votes.weigh(made, factor, operand, made in terms)
    if not votes.reasons - votes.scaled:
        return Roles([], {})
    scales = [v for v in graph.variables if v in votes.candidates - votes.scaled]
    if sum(graph.sizes[scale] for scale in scales) > _MOST_SCALES:
        return Roles([], {})
    return Roles(scales, _walks(graph, votes.linear, scales))


class _Votes:
    """What the products of two unknowns say about each variable."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        # The latent variables that reach each node through linear steps, squares and moduli.
        self.linear = {variable: frozenset([variable]) for variable in graph.variables}
        self.candidates: set[Any] = set()
        self.reasons: set[Any] = set()  # candidates that the data do not pin down
        self.scaled: set[Any] = set()

    def _size(self, variables: Any) -> int:
        return sum(self._graph.sizes[variable] for variable in variables)

    def weigh(self, made: Any, factor: Any, operand: Any, is_term: bool) -> None:
        """Consider whether `factor` scales `operand` in their product."""
        graph, size, name = self._graph, self._size, name_of(made)
        few = graph.unknowns(factor) - graph.unknowns(operand)
        many = self.linear[operand] - graph.unknowns(factor)
        # Where both sides are linear, only a clear majority says which is the scale.
        if few and size(many) >= size(few) * (2 if self.linear[factor] else 1):
            self.scaled |= many
            self.linear[made] -= few
            divides = name in ("TrueDiv", "SolveTriangular") or graph.squared(operand) is not None
            pinned = divides and _rows(graph, made) >= _ROWS_THAT_PIN * size(many)
        elif is_term and few == graph.unknowns(factor) and not self.linear[factor]:
            many, pinned = graph.unknowns(operand), False  # as in a gamma or a beta prior
            if size(many) < 2 * size(few) or _rows(graph, made) >= _ROWS_THAT_PIN * size(many):
                return
        else:
            return
        self.candidates |= few
        self.reasons |= frozenset() if pinned else few


def _rows(graph: Graph, variable: Any) -> int:
    return math.prod(graph.shape(variable))


def _linear_inputs(graph: Graph, made: Any) -> list[Any]:
    """Return the inputs in each of which alone a node is linear."""
    name, inputs = name_of(made), graph.inputs(made)
    if graph.passes_on(made) is not None or name in LINEAR or name in ("Mul", "Dot"):
        return inputs
    return {"TrueDiv": inputs[:1], "SolveTriangular": inputs[1:]}.get(name, [])


def _terms(graph: Graph) -> set[Any]:
    """Return the nodes in which the log density is linear."""
    terms = {graph.logp}
    for made in reversed(graph.made):
        if made in terms:
            terms.update(_linear_inputs(graph, made))
    return terms


def _walks(graph: Graph, linear: dict[Any, frozenset[Any]], scales: list[Any]) -> dict[Any, int]:
    walks = {}
    for made in (made for made in graph.made if name_of(made) == "CumSum"):
        axis = made.owner.op.axis or 0
        length = graph.shape(made)[axis]
        for variable in linear[made].difference(scales) if length >= _LONG_WALK else ():
            # A first value is often joined to the steps.
            fits = [i for i, n in enumerate(graph.shape(variable)) if length - 2 <= n <= length + 1]
            if fits:
                walks[variable] = axis if axis in fits else fits[0]
    return walks
