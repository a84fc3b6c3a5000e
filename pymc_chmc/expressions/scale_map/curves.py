"""Replace a nonlinear term by a concave quadratic in its linear predictors."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from pymc_chmc.expressions.scale_map import formulas
from pymc_chmc.expressions.scale_map.affine import Affine
from pymc_chmc.expressions.scale_map.formulas import Formula, Leaf
from pymc_chmc.expressions.scale_map.scalars import NoStructureError, Recorder, Scalars
from pymc_chmc.native.jit import Floats

_MOST_PREDICTORS = 8  # of one term; the differences grow with their square
_FEW = 8
_SMALL_STEP = 1e-3  # relative; its second differences keep about ten digits
_GAUSS_HERMITE = 3**0.5  # differences this many deviations wide average over a Gaussian


def predictor_key(leaf: Leaf, shape: tuple[int, ...]) -> tuple[int, bytes]:
    """Return what two leaves share if they are the same predictor."""
    return id(leaf.affine), np.broadcast_to(leaf.rows, shape).tobytes()


class Curve:
    """`Σ weight · formula`, with the formula's latent leaves as its predictors."""

    def __init__(self, weight: Scalars, formula: Formula, recorder: Recorder) -> None:
        self._shape, self._order = weight.shape, list(formulas.nodes(formula))
        self._leaves = [node for node in self._order if isinstance(node, Leaf)]
        alike: dict[Any, list[Leaf]] = {}
        for leaf in self._leaves:
            if leaf.affine.is_latent:
                alike.setdefault(predictor_key(leaf, self._shape), []).append(leaf)
        if len(alike) > _MOST_PREDICTORS:
            raise NoStructureError("a nonlinear term has too many inputs")
        self._copies = [
            sorted(leaves, key=lambda leaf: leaf.rows.size) for leaves in alike.values()
        ]
        self._weight, self._recorder = weight, recorder
        self._pairs = list(itertools.combinations_with_replacement(range(len(alike)), 2))
        self.predictors = [leaves[0] for leaves in self._copies]

    @property
    def is_bilinear(self) -> bool:
        """Whether it joins two groups of latent variables, and not just one and a few numbers."""
        return sum(np.unique(leaf.affine.variables).size > _FEW for leaf in self.predictors) > 1

    def products(self) -> Iterator[tuple[Affine, Affine]]:
        """Yield each predictor alone, and then each pair, in the order of `expand`'s weights."""
        every = np.arange(self._weight.weights.size)
        weight = self._weight.take(every)
        plain, weighted = [], []
        for leaf in self.predictors:
            source = np.broadcast_to(leaf.rows, self._shape).ravel()
            plain.append(leaf.affine.moved(every.shape, every, source, None, self._recorder))
            if weight.is_constant and (weight.weights == 1).all():
                weighted.append(plain[-1])
            else:
                weighted.append(plain[-1].moved(every.shape, every, every, weight, self._recorder))
        one = Affine.of(Scalars.of(np.ones(every.size)))
        yield from ((left, one) for left in weighted)
        yield from ((weighted[a], plain[b]) for a, b in self._pairs)

    def expand(self, slots: Floats, x: Floats, deviations: list[Floats] | None) -> list[Floats]:
        """Return the products' weights near `x`, averaged over the predictors' deviations."""
        values = {id(a): a.values(slots, x) for a in {leaf.affine for leaf in self._leaves}}
        known = {id(leaf): values[id(leaf.affine)][leaf.rows] for leaf in self._leaves}
        centres = [known[id(leaf)] for leaf in self.predictors]
        small = [_SMALL_STEP * (1 + np.abs(centre)) for centre in centres]
        sign = np.sign(self._weight.weights * slots[self._weight.slots]).ravel()
        if deviations is None:
            slope, bend = self._differences(known, centres, small, sign)
        else:
            wide = [_GAUSS_HERMITE * d + 1e-6 * s for d, s in zip(deviations, small, strict=True)]
            slope, bend = self._differences(known, centres, wide, sign)
            outside = ~np.isfinite(slope.sum(axis=0))
            if outside.any():
                narrow = self._differences(known, centres, small, sign)
                slope[:, outside], bend[..., outside] = (part[..., outside] for part in narrow)
        slope[:, ~np.isfinite(slope.sum(axis=0))] = 0.0
        slope -= np.einsum("abr,br->ar", bend, self._flat(centres))
        return [*slope, *(bend[a, b] * (0.5 if a == b else 1.0) for a, b in self._pairs)]

    def _flat(self, arrays: list[Floats]) -> Floats:
        flat = np.empty((len(arrays), *self._shape))
        for row, array in enumerate(arrays):
            flat[row] = array
        return flat.reshape(len(arrays), -1)

    def _differences(
        self, known: dict[int, Any], centres: list[Floats], steps: list[Floats], sign: Floats
    ) -> tuple[Floats, Floats]:
        """Return each row's gradient and Hessian. A row that is not finite has a NaN gradient."""

        def at(*moves: tuple[int, float]) -> Any:
            changed = {a: centres[a] + way * steps[a] for a, way in moves}
            leaves = {id(leaf): value for a, value in changed.items() for leaf in self._copies[a]}
            return formulas.evaluate(self._order, known, leaves)

        count, middle = len(centres), self._flat([at()])[0]
        up, down = (self._flat([at((a, way)) for a in range(count)]) for way in (1.0, -1.0))
        rise, bend = (up - down) / 2, np.empty((count, count, middle.size))
        slope = rise.copy()
        for a, b in self._pairs:
            if a == b:
                bend[a, a] = up[a] + down[a] - 2 * middle
                continue
            corners = [at((a, i), (b, j)) for i in (1.0, -1.0) for j in (1.0, -1.0)]
            both, only_a, only_b, neither = self._flat(corners)
            bend[a, b] = bend[b, a] = (both - only_a - only_b + neither) / 4
            # Each slope is also averaged over the other predictor.
            slope[a] += ((both + only_a - only_b - neither) / 4 - rise[a]) / _GAUSS_HERMITE**2
            slope[b] += ((both - only_a + only_b - neither) / 4 - rise[b]) / _GAUSS_HERMITE**2
        finite = np.isfinite(bend.sum(axis=(0, 1)))
        bend = -sign * _positive_part(np.where(finite, -sign * bend, 0.0))
        step = self._flat(steps)
        return np.where(finite, slope / step, np.nan), bend / (step * step[:, None])


def _positive_part(matrices: Floats) -> Floats:
    """Drop negative eigenvalues, so that the precision is positive at every value of the scales."""
    if len(matrices) == 1:
        return np.maximum(matrices, 0.0)
    if len(matrices) == 2:  # a closed form is far faster than LAPACK on many small matrices
        (a, b), (_, c) = matrices
        gap = np.hypot(a - c, 2 * b)
        high, low = (a + c + gap) / 2, (a + c - gap) / 2
        clipped = (matrices - low * np.eye(2)[..., None]) * (high / gap)
        return np.where(low >= 0, matrices, np.where(high > 0, clipped, 0.0))
    values, vectors = np.linalg.eigh(matrices.T)
    return np.einsum("rak,rk,rbk->abr", vectors, np.maximum(values, 0.0), vectors)
