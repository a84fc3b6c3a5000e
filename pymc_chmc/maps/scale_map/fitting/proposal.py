"""Offer a map to the chains only if some draws say that it could pay."""

import contextlib
from collections.abc import Callable

import numpy as np

from pymc_chmc.maps.diagonal import Diagonal
from pymc_chmc.maps.fitting.difficulty import predicted_cost, step_cost
from pymc_chmc.maps.fitting.linear_fit import fit_linear
from pymc_chmc.maps.fitting.tuning import Evidence, Proposal
from pymc_chmc.maps.interface import Binding, Composition, through
from pymc_chmc.maps.scale_map.fitting.fit import fit_laplace
from pymc_chmc.maps.scale_map.fitting.limits import limited
from pymc_chmc.maps.scale_map.fitting.surrogate import Surrogate
from pymc_chmc.maps.scale_map.structure.scalars import NoStructureError
from pymc_chmc.maps.scale_map.structure.structure import Structure
from pymc_chmc.native.evaluator import Evaluator
from pymc_chmc.native.jit import Floats

# A factorisation may cost so many gradients, or so many multiply-adds. Gains beyond that are rare.
_BUDGET_GRADIENTS, _SMALL_BUDGET = 8.0, 200_000.0
_LEAN_GRADIENTS = 0.5  # a more expensive one is compared with one that drops terms to cost no more
_UNCERTAIN, _FOR_A_NECK = 0.3, 2.0  # a scale's deviation, and a ratio of costs
_TRIAL_DRAWS = 80  # enough for a rough low-rank fit
_OFF_CENTRE = 4.0  # a typical force of this size shows a fit that is so many deviations off
Draws = tuple[Floats, Floats]  # positions and gradients
Fitted = tuple[Composition, Diagonal, Draws]


def propose(
    structure: Structure,
    evaluator: Evaluator,
    gradient_cost: float,
    start: Floats,
    rng: np.random.Generator,
    pilot: Callable[[], Draws],
) -> Proposal:
    """Return the fitted maps, or raise `NoStructureError`. `pilot` runs a short plain chain."""

    def cost_under(maps: Composition, draws: Draws) -> float:
        unit = Composition([Diagonal(start, np.ones(start.size))])
        evidence = Evidence(*draws, gradient_cost, unit).before(maps)
        return predicted_cost(fit_linear("auto", evidence), structure.scales)

    lean_budget = _LEAN_GRADIENTS * gradient_cost
    if any(curve.is_bilinear for curve in structure.curves):
        # No Gaussian fits a product of latent variables well enough to be worth a costly factor,
        # and an optimiser would let one of them grow while the other vanishes.
        surrogate = Surrogate(structure, lean_budget)
        maps, diagonal, draws = _by_averaging(surrogate, pilot())
    else:
        surrogate = Surrogate(structure, max(_SMALL_BUDGET, _BUDGET_GRADIENTS * gradient_cost))
        try:
            if structure.left_out:
                raise NoStructureError("only draws can show the terms that are left out")
            maps, diagonal, draws = _by_optimising(surrogate, evaluator, start, rng)
        except (NoStructureError, np.linalg.LinAlgError):
            maps, diagonal, draws = _by_averaging(surrogate, pilot())
    if surrogate.factor_cost() > max(_SMALL_BUDGET, lean_budget):
        with contextlib.suppress(NoStructureError):
            lean, lean_diagonal, _ = _by_averaging(surrogate.within(lean_budget), draws)
            if cost_under(lean, draws) < cost_under(maps, draws):
                maps, diagonal = lean, lean_diagonal
    to_beat = cost_under(Composition([]), draws)
    # An uncertain scale may have a neck that these draws miss, and that slows a plain chain.
    doubt = _FOR_A_NECK if diagonal.scale[structure.scales].max() > _UNCERTAIN else 1.0
    if step_cost(gradient_cost + maps.cost(), start.size) > doubt * to_beat:
        raise NoStructureError("even a perfect map would not repay its arithmetic")
    if structure.curves:
        factors = np.concatenate([[], *structure.factors])  # whose entries cannot move alone
        if within := limited(maps, diagonal, np.setdiff1d(structure.scales, factors), evaluator):
            maps, to_beat = within, 0.0  # its draws overshot, so only a chain's own can judge it
    maps.inverse(start, start)  # compiles it here, and not in every forked worker
    return Proposal(maps, diagonal, structure.scales, to_beat)


def _by_optimising(
    surrogate: Surrogate, evaluator: Evaluator, start: Floats, rng: np.random.Generator
) -> Fitted:
    maps, centre, root = fit_laplace(surrogate, evaluator, start, rng)
    scales, deviations = surrogate.structure.scales, np.ones(start.size)
    deviations[scales] = np.linalg.norm(root, axis=1)
    points = rng.standard_normal((_TRIAL_DRAWS, start.size))
    points[:, scales] = points[:, scales] @ root.T
    found = through(Binding(maps, evaluator), centre + points)
    finite = np.isfinite(found.logps)
    if 2 * finite.sum() < _TRIAL_DRAWS:
        raise NoStructureError("most draws from the fit are impossible")
    if np.abs(np.median(found.forces[finite], axis=0) * deviations).max() > _OFF_CENTRE:
        raise NoStructureError("the fit has left the posterior's bulk")
    return maps, Diagonal(centre, deviations), (found.positions[finite], found.outputs[finite, :-1])


def _by_averaging(surrogate: Surrogate, draws: Draws) -> Fitted:
    points, gradients = surrogate.structure.walks().inverse(*draws)[:2]
    mean = points.mean(axis=0)
    # Each draw's predictors must be those at its own scales.
    each = [surrogate.predictors(point, point[None]) for point in points]
    deviations = [
        [np.std(predictor, axis=0)[..., 0] for predictor in zip(*curve, strict=True)]
        for curve in zip(*each, strict=True)
    ]
    if surrogate.structure.left_out:
        surrogate.fit_left_out(points, gradients, deviations)
    maps = surrogate.structure.around(surrogate.expand(mean, deviations))
    whitened = maps.inverse(*draws)[0]
    if not (whitened.std(axis=0) > 0).all():
        raise NoStructureError("the pilot chain did not move")
    return maps, Diagonal(whitened.mean(axis=0), whitened.std(axis=0)), draws
