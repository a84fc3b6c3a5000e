"""Find where to expand the nonlinear terms: at likely scales, about the latent variables' mean."""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from pymc_chmc.maps.fitting.difficulty import wander
from pymc_chmc.maps.interface import Binding, Composition, through
from pymc_chmc.maps.scale_map.fitting.surrogate import Deviations, Surrogate
from pymc_chmc.maps.scale_map.structure.scalars import NoStructureError
from pymc_chmc.native.evaluator import Evaluator
from pymc_chmc.native.jit import Floats

_MOST_ROUNDS = 40  # Newton's method needs one for each unit that an exponent is too high
_MOST_AVERAGED_ROUNDS = 10  # later ones change the map by less than its own error
_MOST_HALVINGS = 30
_FIRST_REACH, _LARGEST_REACH = 0.5, 4.0  # of a scale in one round, since the expansion is local
_MOST_CLIMBING_STEPS = 30
_CLIMBING_GAIN = 0.01  # of log density; a step that gains less ends the climb
_SPREAD_DRAWS = 24  # give a predictor's deviation to 15%
_SETTLED = 0.15  # deviations by which the predictors may still move
_PROBE, _WIDEST = 0.03, 1.5  # of a scale: the step for its curvature, and a cap on its deviation


class Laplace(NamedTuple):
    """Maps under which the posterior is roughly `centre + root · z`, for a unit Gaussian `z`."""

    maps: Composition
    centre: Floats
    root: Floats  # for the scales; the rest have a deviation of 1


class _Search:
    """A point of expansion, in the coordinates of the structure, and its map."""

    def __init__(self, surrogate: Surrogate, evaluator: Evaluator, start: Floats) -> None:
        structure = surrogate.structure
        self.surrogate, self.evaluator, self.scales = surrogate, evaluator, structure.scales
        self._walks = structure.walks()
        self._plain = Binding(self._walks, evaluator)
        self.point = self._coordinates(start)
        self._sampled = structure.rows().inverse(start, start)[0][self.scales]
        self.deviations: Deviations | None = None
        self._reach = np.full(
            self.scales.size, _FIRST_REACH if surrogate.curves else _LARGEST_REACH
        )
        self._move = np.zeros(self.scales.size)

    def _coordinates(self, positions: Floats) -> Floats:
        return self._walks.inverse(positions, positions)[0]

    def expand(self) -> None:
        """Make the map for the current point."""
        gaussian = self.surrogate.expand(self.point, self.deviations)
        self.maps = self.surrogate.structure.around(gaussian)
        self.binding = Binding(self.maps, self.evaluator)

    def centre(self, scales: Floats | None = None) -> Floats:
        """Return the point that maps to the latent variables' mean."""
        centre = np.zeros(self.point.size)
        centre[self.scales] = self._sampled if scales is None else scales
        return centre

    def mean(self) -> Floats:
        """Return the latent variables' mean, with the scales."""
        return self._coordinates(through(self.binding, self.centre()[None], False).positions[0])

    def step_to_mean(self) -> bool:
        """Take a Newton step, shortened if need be, and say whether the point was close."""
        step, before = self.mean() - self.point, through(self._plain, self.point[None]).logps[0]
        # The mean of a skewed density lies below its mode.
        slack = 0.0 if self.deviations is None else wander(step.size)
        for halvings in range(_MOST_HALVINGS):
            trial = self.point + step / 2**halvings
            gain = through(self._plain, trial[None]).logps[0] - before
            if gain >= -slack - _CLIMBING_GAIN:
                self.point = trial
                return bool(gain * 2**halvings < wander(step.size) + slack**2)
        return True

    def climb(self, noise: Floats) -> bool:
        """Move the scales up their approximate marginal density; say whether they got there."""
        start, highest = self._sampled, -np.inf

        # At the mean alone, a product of latent variables would drive a scale to zero.
        offsets = np.vstack([noise[:1], -noise[:1]]) if noise.size else np.zeros((1, 1))

        def loss(scales: Floats) -> tuple[float, Floats]:
            nonlocal highest
            found = through(self.binding, self.centre(scales) + offsets)
            if np.isnan(logp := found.logps.mean()):
                return 1.0 + abs(highest) - highest, np.zeros(scales.size)
            if logp > highest:
                highest, self._sampled = logp, scales.copy()
            return -logp, -found.forces[:, self.scales].mean(axis=0)

        size = max(abs(loss(start)[0]), 1.0)
        if not np.isfinite(highest):
            return False
        options = {"maxiter": _MOST_CLIMBING_STEPS, "ftol": _CLIMBING_GAIN / size}
        box = optimize.Bounds(start - self._reach, start + self._reach)
        optimize.minimize(loss, start, jac=True, method="L-BFGS-B", bounds=box, options=options)
        self.point = self.mean()
        move = self._sampled - start
        stopped, turned = np.abs(move) > 0.99 * self._reach, move * self._move < 0
        self._reach[stopped] *= np.where(turned[stopped], 0.5, 1.5)
        self._reach, self._move = np.minimum(self._reach, _LARGEST_REACH), move
        return not stopped.any()

    def measure_spread(self, noise: Floats, before: Floats) -> float:
        """Update the predictors' deviations, and return by how many of them the mean has moved."""
        draws = through(self.binding, self.centre() + noise, evaluate=False).positions
        draws = np.vstack([self.point, self._coordinates(draws)])
        earlier = self.surrogate.predictors(before, before[None])
        deviations, moves = [], [0.0]
        for index, curve in enumerate(self.surrogate.predictors(self.point, draws)):
            found = [np.sqrt(np.square(p[..., 1:] - p[..., :1]).mean(axis=-1)) for p in curve]
            for now, then, deviation in zip(curve, earlier[index], found, strict=True):
                change = np.nan_to_num((now[..., 0] - then[..., 0]) / deviation)
                moves.append(float(np.sqrt(np.square(change).mean())))
            if self.deviations is not None:  # wider averages and narrower spreads would alternate
                found = [np.sqrt(a * b) for a, b in zip(found, self.deviations[index], strict=True)]
            deviations.append(found)
        self.deviations = deviations
        return max(moves)

    def scales_root(self) -> Floats:
        """Return a root of the scales' covariance, from their marginal density's curvature."""
        centre, shifts = self.centre(), np.zeros((self.scales.size, self.point.size))
        shifts[np.arange(self.scales.size), self.scales] = _PROBE
        up, down = (through(self.binding, centre + way * shifts).forces for way in (1, -1))
        curvature = (down - up)[:, self.scales] / (2 * _PROBE)
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        return np.asarray(vectors / np.sqrt(np.maximum(values, _WIDEST**-2)))


def fit_laplace(
    surrogate: Surrogate, evaluator: Evaluator, start: Floats, rng: np.random.Generator
) -> Laplace:
    """Alternate between the latent variables and the scales until neither moves."""
    search = _Search(surrogate, evaluator, start)
    noise = rng.standard_normal((_SPREAD_DRAWS if surrogate.curves else 0, start.size))
    noise[:, search.scales] = 0.0
    averaged = 0
    for _ in range(_MOST_ROUNDS):
        search.expand()
        before = search.point
        if not surrogate.curves:
            if search.climb(noise):
                break
        elif search.step_to_mean():
            arrived = search.deviations is not None and search.climb(noise)
            averaged += arrived
            moved = search.measure_spread(noise, before)
            if averaged >= _MOST_AVERAGED_ROUNDS or (arrived and moved < _SETTLED):
                break
    else:
        raise NoStructureError("the fit did not settle")
    search.expand()
    return Laplace(search.maps, search.centre(), search.scales_root())
