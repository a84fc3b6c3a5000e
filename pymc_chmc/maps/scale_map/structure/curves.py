"""Replace a nonlinear term by a concave quadratic in its linear predictors."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from pymc_chmc.compiler.code.program import Program
from pymc_chmc.compiler.expressions.nodes import Node, gather, new_input
from pymc_chmc.compiler.expressions.rewriting import rewritten
from pymc_chmc.maps.scale_map.structure.affine import Affine
from pymc_chmc.maps.scale_map.structure.scalars import NoStructureError, Recorder, Scalars
from pymc_chmc.native.jit import Floats

_MOST_PREDICTORS = 8  # of one term; the differences grow with their square
_FEW = 8
_SMALL_STEP = 1e-3  # relative; its second differences keep about ten digits
_GAUSS_HERMITE = 3**0.5  # differences this many deviations wide average over a Gaussian


class Curve:
    """`Σ weight · formula`. Those of the formula's `leaves` that are latent are its predictors.

    The quadratic follows the weight's size and keeps the sign that it has at the point of
    expansion. So it is concave at every value of the scales, and `Q` never turns singular.
    """

    def __init__(
        self, weight: Scalars, formula: Node, leaves: dict[Node, Affine], recorder: Recorder
    ) -> None:
        order = sorted(leaves, key=lambda leaf: not leaves[leaf].is_latent)
        self._leaves = [leaves[leaf] for leaf in order]
        self.predictors = [leaf for leaf in self._leaves if leaf.is_latent]
        if len(self.predictors) > _MOST_PREDICTORS:
            raise NoStructureError("a nonlinear term has too many inputs")
        ends = np.cumsum([leaf.size for leaf in order])
        self._spans = [slice(end - leaf.size, end) for leaf, end in zip(order, ends, strict=True)]
        source = new_input(ends[-1] + 1)
        parts = {x: gather(source, np.r_[span]) for x, span in zip(order, self._spans, strict=True)}
        self._program = Program(source, ends[-1], rewritten([formula], parts)[0])
        self._table = self._program.table
        self._weight, self._recorder, self._rows = weight, recorder, weight.weights.size
        self._pairs = list(itertools.combinations_with_replacement(range(len(self.predictors)), 2))

    @property
    def is_bilinear(self) -> bool:
        """Whether it joins two groups of latent variables, and not just one and a few numbers."""
        return sum(np.unique(leaf.variables).size > _FEW for leaf in self.predictors) > 1

    def products(self) -> Iterator[tuple[Affine, Affine]]:
        """Yield each predictor alone, and then each pair, in the order of `expand`'s weights."""
        every, weight = np.arange(self._rows), self._recorder.modulus(self._weight)
        weighted = plain = [leaf.spread(self._rows) for leaf in self.predictors]
        if not (weight.is_constant and (weight.weights == 1).all()):
            weighted = [x.moved(self._rows, every, every, weight, self._recorder) for x in plain]
        one = Affine.of(Scalars.of(np.ones(self._rows)))
        yield from ((left, one) for left in weighted)
        yield from ((weighted[a], plain[b]) for a, b in self._pairs)

    def expand(self, slots: Floats, x: Floats, deviations: list[Floats] | None) -> list[Floats]:
        """Return the products' weights near `x`, averaged over the predictors' deviations."""
        known = np.concatenate([leaf.values(slots, x) for leaf in self._leaves])
        centres = [known[span] for span in self._spans[: len(self.predictors)]]
        small = [_SMALL_STEP * (1 + np.abs(centre)) for centre in centres]
        sign = np.sign(self._weight.weights * slots[self._weight.slots])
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
        flat = np.empty((len(arrays), self._rows))
        for row, array in enumerate(arrays):
            flat[row] = array
        return flat

    def _differences(
        self, known: Floats, centres: list[Floats], steps: list[Floats], sign: Floats
    ) -> tuple[Floats, Floats]:
        """Return each row's gradient and Hessian. A row that is not finite has a NaN gradient."""

        def at(*moves: tuple[int, float]) -> Any:
            source = known.copy()
            for a, way in moves:
                source[self._spans[a]] += way * steps[a]
            return self._program.run(self._table, source)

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
        bend = -_positive_part(np.where(finite, -sign * bend, 0.0))
        step = self._flat(steps)
        return np.where(finite, sign * slope / step, np.nan), bend / (step * step[:, None])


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
