"""Take a log density apart into exact products and elementwise nonlinear terms."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from pymc_chmc.expressions.scale_map import formulas
from pymc_chmc.expressions.scale_map.affine import Affine
from pymc_chmc.expressions.scale_map.curves import Curve, predictor_key
from pymc_chmc.expressions.scale_map.formulas import Formula, Leaf, call
from pymc_chmc.expressions.scale_map.scalars import Scalars
from pymc_chmc.expressions.scale_map.structure import Structure
from pymc_chmc.model.structure import links
from pymc_chmc.model.structure.algebra import affine
from pymc_chmc.model.structure.graph import LINEAR, Graph, is_elementwise, name_of
from pymc_chmc.model.structure.reader import Reader
from pymc_chmc.model.structure.scales import Roles

# Ops that only change an array's shape. Alone, they are no reason to part its terms.
_RESHAPES = {"DimShuffle", "Reshape", "Alloc"}


def read_structure(graph: Graph, roles: Roles) -> Structure:
    """Return the density's structure, or raise `NoStructureError`."""
    reader = Reader(graph, roles)
    _Splitter(reader).add(graph.logp, Scalars.of(1.0))
    return reader.structure


class _Splitter:
    """Walks from the log density toward the variables, carrying each node's weight in it."""

    def __init__(self, reader: Reader) -> None:
        self._reader, self._graph, self._structure = reader, reader.graph, reader.structure
        self._affine = dict.fromkeys(self._graph.variables, True)
        self._gathers: dict[Any, bool] = {}
        for made in self._graph.made:
            latent = list(filter(reader.is_latent, self._graph.inputs(made)))
            linear = self._is_linear(made, latent)
            self._affine[made] = linear and all(self._affine[given] for given in latent)
            gathers = not is_elementwise(made) and name_of(made) not in _RESHAPES
            gathers &= self._graph.passes_on(made) is None
            inside = any(self._gathers.get(given) for given in latent)
            self._gathers[made] = bool(self._factors(made)) or (linear and (gathers or inside))

    def _is_linear(self, made: Any, latent: list[Any]) -> bool:
        name, inputs = name_of(made), made.owner.inputs
        if self._graph.passes_on(made) is not None:
            return True
        barred = {"Switch": inputs[0], "SolveTriangular": inputs[0], "TrueDiv": inputs[-1]}
        if name in barred:
            return barred[name] not in latent
        return name in LINEAR or (name in ("Mul", "Dot") and len(latent) == 1)

    def _factors(self, made: Any) -> list[Any]:
        """Return the two affine inputs that a node multiplies, if it does."""
        base = self._graph.squared(made)
        inputs = made.owner.inputs if name_of(made) in ("Mul", "Dot") else [base, base]
        latent = list(filter(self._reader.is_latent, inputs))
        return latent if len(latent) == 2 and all(self._affine[v] for v in latent) else []

    def add(self, variable: Any, weight: Scalars) -> None:
        """Add `Σ weight · variable` to the structure."""
        curved: list[Formula] = []
        for term, by in self._addends(variable, weight):
            if self._affine[term]:
                self._add_product(by, self._reader.value(term), Scalars.of(1.0))
            elif self._gathers[term]:
                shape = self._graph.shape(term)
                back = links.broadcast(shape, by.shape).transposed(shape)
                self._descend(term, self._reader.algebra.follow_scalars(by, back))
            elif by.is_constant or self._reader.modulus(self._reader.value(term)):
                curved.append(self._reader.scaled(self._reader.value(term), by))
            else:
                formula = self._reader.algebra.formula(self._reader.value(term))
                self._structure.curves.append(Curve(by, formula, self._reader.recorder))
        for formula in _joined(curved, weight.shape):
            ones = Scalars.of(np.ones(weight.shape))
            self._structure.curves.append(Curve(ones, formula, self._reader.recorder))

    def _addends(self, variable: Any, weight: Scalars) -> Iterator[tuple[Any, Scalars]]:
        if not self._reader.is_latent(variable) or not weight.weights.any():
            return
        terms = None if self._affine[variable] else self._reader.addends(variable)
        if terms is None:
            yield variable, weight
        for term, by in terms or ():
            inner = weight if by is None else self._reader.recorder.multiply(weight, by)
            yield from self._addends(term, inner)

    def _descend(self, made: Any, weight: Scalars) -> None:
        reader, factors = self._reader, self._factors(made)
        if factors and name_of(made) == "Dot":
            left, right, total = reader.factors(made)
            self._add_product(weight.take(total.to), left, right)
        elif factors:
            for given in made.owner.inputs if name_of(made) == "Mul" else ():
                if given not in factors:
                    weight = reader.recorder.multiply(weight, reader.scalars(given))
            self._add_product(weight, *map(reader.value, factors))
        else:
            for given, path in reader.parts(made) or ():
                if reader.is_latent(given):
                    back = path.transposed(self._graph.shape(given))
                    self.add(given, reader.algebra.follow_scalars(weight, back))

    def _add_product(self, weight: Scalars, left: Any, right: Any) -> None:
        algebra = self._reader.algebra
        sides: list[Any] = [
            algebra.follow(left, links.broadcast(left.shape, weight.shape, weight)),
            algebra.spread(right, weight.shape),
        ]
        pair: tuple[Affine, Affine] = affine(sides[0]), affine(sides[1])
        self._structure.products.append(pair)


def _joined(terms: list[Formula], shape: tuple[int, ...]) -> list[Formula]:
    """Add up the terms that share a predictor: only their sum need be concave."""
    groups: list[tuple[set[Any], list[Formula]]] = []
    for term in terms:
        leaves = (node for node in formulas.nodes(term) if isinstance(node, Leaf))
        keys = {predictor_key(leaf, shape) for leaf in leaves if leaf.affine.is_latent}
        members = [term]
        for other_keys, others in groups:
            if other_keys & keys:
                keys, members = keys | other_keys, members + others
        groups = [group for group in groups if not group[0] & keys] + [(keys, members)]
    return [functools.reduce(functools.partial(call, np.add), m) for keys, m in groups if keys]
