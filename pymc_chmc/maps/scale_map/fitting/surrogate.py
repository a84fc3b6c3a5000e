"""From a density's structure to the Gaussian that stands in for it, given the scales."""

import copy
import functools
from typing import Any

import numpy as np

from pymc_chmc.maps.scale_map.compiled.elimination import eliminate
from pymc_chmc.maps.scale_map.compiled.gaussian import COST_PER_UPDATE, ConditionalGaussian, Terms
from pymc_chmc.maps.scale_map.fitting.products import Matrix, Product
from pymc_chmc.maps.scale_map.structure.affine import CONSTANT
from pymc_chmc.maps.scale_map.structure.scalars import NoStructureError
from pymc_chmc.maps.scale_map.structure.structure import Structure
from pymc_chmc.native.jit import Floats

_RIDGE = 1e-11  # relative; it keeps a direction that only a constraint fixes within the digits
Deviations = list[list[Floats]]  # for each curve and each of its predictors


class Surrogate:
    """Holds all that does not depend on where the nonlinear terms are expanded.

    If factorising would cost over `budget` multiply-adds, the widest terms keep only a diagonal.
    """

    def __init__(self, structure: Structure, budget: float) -> None:
        self.structure, recorder = structure, structure.recorder
        self.curves = structure.curves
        self._matrix = functools.cache(Matrix.of)
        groups = [
            [Product(self._matrix(left), self._matrix(right), recorder) for left, right in pairs]
            for pairs in [[pair] for pair in structure.products]
            + [list(curve.products()) for curve in self.curves]
        ]
        if not groups:
            raise NoStructureError(f"no term could be read: {structure.left_out}")
        exact = len(structure.products)
        self._exact = [product.values() for (product,) in groups[:exact]]
        self._curved = [product for group in groups[exact:] for product in group]
        first, second, slots = (
            np.concatenate([getattr(product, name) for group in groups for product in group])
            for name in ("first", "second", "slots")
        )
        group_of = np.repeat(range(len(groups)), [sum(p.slots.size for p in g) for g in groups])
        if not slots.any():
            raise NoStructureError("no term that could be read depends on a scale")
        self._rest = np.zeros((2, structure.size + len(structure.sums)))  # a diagonal of Q, and b
        self._full_tape = recorder.tape()[0]
        self._terms = first, second, slots, group_of
        self._lay_out(budget)

    def within(self, budget: float) -> "Surrogate":
        """Return this surrogate under another budget."""
        other = copy.copy(self)
        other._lay_out(budget)
        return other

    def _lay_out(self, budget: float) -> None:
        first, second, slots, group_of = self._terms
        self._index(first, second, slots, self._order(first, second, group_of, budget))

    def _order(self, first: Any, second: Any, group_of: Any, budget: float) -> Any:
        """Choose the order of elimination, and return which terms must go to afford it."""
        structure, sums = self.structure, len(self.structure.sums)
        latents = np.setdiff1d(np.arange(structure.size), structure.scales)
        variables = np.concatenate([latents, structure.size + np.arange(sums)[::-1]])
        node = np.zeros(structure.size + sums, int)
        node[variables] = np.arange(variables.size)
        links = (first != second) & (first != CONSTANT) & (second != CONSTANT)
        dropped = np.zeros_like(links)
        while True:
            kept = links & ~dropped
            edges = node[first[kept]], node[second[kept]]
            if found := eliminate(variables.size, *edges, sums, budget / COST_PER_UPDATE):
                break
            dropped |= kept & (group_of == np.bincount(group_of[kept]).argmax())
        places, self._pattern = found
        self._place = places[node]
        self._variables = variables[np.argsort(places)]
        return dropped

    def _index(self, first: Any, second: Any, slots: Any, dropped: Any) -> None:
        """Find the entry of `Q` or `b` that each term adds to, and by which factor."""
        pattern, place = self._pattern, self._place
        in_q = np.flatnonzero((first != CONSTANT) & (second != CONSTANT) & ~dropped)
        # A dropped term leaves its gradient at the point of expansion.
        in_b = [
            np.flatnonzero((own != CONSTANT) & ((other == CONSTANT) | dropped))
            for own, other in ((first, second), (second, first))
        ]
        self._sources = np.concatenate([in_q, *in_b])
        self._q_factors = -1.0 - (first[in_q] == second[in_q])
        self._b_partners = np.concatenate([second[in_b[0]], first[in_b[1]]])
        b_rows = place[np.concatenate([first[in_b[0]], second[in_b[1]]])]
        q_entries = pattern.locate(place[first[in_q]], place[second[in_q]])
        targets = np.concatenate([q_entries, pattern.rows.size + b_rows])
        self._entries = entries = pattern.rows.size + pattern.size
        self._tape, renumbered = self.structure.recorder.tape(slots[self._sources])
        keys = renumbered[slots[self._sources]] * entries + targets
        keys, self._merge = np.unique(keys, return_inverse=True)
        self._slots, self._targets = np.divmod(keys, entries)

    def factor_cost(self) -> float:
        """Return what the factorisation takes of the budget."""
        return COST_PER_UPDATE * self._pattern.updates()

    def slots(self, coordinates: Floats) -> Floats:
        """Return the values of everything that depends on the scales."""
        return self._full_tape.values(coordinates[self.structure.scales])

    def predictors(self, coordinates: Floats, draws: Floats) -> list[list[Floats]]:
        """Return each curve's predictors, with a last axis for the rows of `draws`."""
        slots = self.slots(coordinates)
        columns = np.array([self.structure.variables(draw) for draw in draws]).T.copy()
        return [
            [self._matrix(leaf).times(slots, columns) for leaf in curve.predictors]
            for curve in self.curves
        ]

    def _values(self, coordinates: Floats, deviations: Deviations | None) -> Floats:
        """Return each term's value, with the curves expanded about this point."""
        slots, x = self.slots(coordinates), self.structure.variables(coordinates)
        weights = (
            weight
            for index, curve in enumerate(self.curves)
            for weight in curve.expand(slots, x, deviations[index] if deviations else None)
        )
        curved = [product.values(w) for product, w in zip(self._curved, weights, strict=True)]
        return np.concatenate(self._exact + curved)

    def fit_left_out(self, points: Floats, gradients: Floats, deviations: Deviations) -> None:
        """Stand in for missing terms: regress the gradient that they leave on each coordinate."""
        structure, (first, second, slots, _) = self.structure, self._terms
        values, rest = self._values(points.mean(axis=0), deviations), gradients.copy()
        for point, row in zip(points, rest, strict=True):
            x, terms = structure.variables(point), values * self.slots(point)[slots]
            own = np.bincount(first % x.size, terms * x[second], x.size)
            own += np.bincount(second % x.size, terms * x[first], x.size)
            row -= own[: row.size] + own[row.size : -1] @ np.reshape(structure.sums, (-1, row.size))
        centred = points - points.mean(axis=0)
        precision = np.maximum(-(rest * centred).mean(axis=0) / centred.var(axis=0), 0.0)
        self._rest[:, : structure.size] = (
            precision,
            rest.mean(axis=0) + precision * points.mean(axis=0),
        )

    def expand(self, coordinates: Floats, deviations: Deviations | None) -> ConditionalGaussian:
        """Return the map whose nonlinear terms are expanded about this point."""
        structure, pattern, x = self.structure, self._pattern, self.structure.variables(coordinates)
        values = self._values(coordinates, deviations)[self._sources]
        values *= np.concatenate([self._q_factors, x[self._b_partners]])
        values = np.bincount(self._merge, values)
        here = self._tape.values(coordinates[structure.scales])
        diagonal = np.bincount(self._targets, values * here[self._slots], self._entries)
        precision, pull = self._rest[:, self._variables]
        diagonal = diagonal[pattern.starts[:-1]] + precision
        if not (np.isfinite(values).all() and (diagonal >= 0).all()):
            raise NoStructureError("the density is not concave in the latent variables")
        fixed = np.searchsorted(self._slots, 1)
        constants = np.zeros(self._entries)
        constants[self._targets[:fixed]] = values[:fixed]
        ridge = np.where(diagonal > 0, _RIDGE * diagonal, 1.0)
        constants[pattern.starts[:-1]] += ridge + precision
        constants[pattern.rows.size :] += ridge * x[self._variables] + pull
        starts = np.searchsorted(self._slots[fixed:], np.arange(here.size + 1)).astype("u8")
        terms = Terms(constants, starts, self._targets[fixed:].astype("u4"), values[fixed:])
        latents = self._variables[: pattern.size - len(structure.sums)]
        constraints = np.zeros((len(structure.sums), pattern.size))
        for k, row in enumerate(structure.sums):
            constraints[k, : latents.size], constraints[k, -1 - k] = row[latents], -1.0
        scales = structure.scales.astype("u4")
        return ConditionalGaussian(
            scales, latents.astype("u4"), self._tape, terms, pattern, constraints
        )
