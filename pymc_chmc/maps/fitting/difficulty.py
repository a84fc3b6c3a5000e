"""Predict from draws and gradients what an independent draw costs in some coordinates."""

import math
from typing import Any

import numpy as np

from pymc_chmc.maps.fitting.linear_fit import divergence
from pymc_chmc.maps.fitting.tuning import Fit
from pymc_chmc.native.jit import Floats

_POWER_ITERATIONS = 4  # find a direction that stands out; one that does not is of no account
_DIVERGENCE_WEIGHT = 4.0  # how fast a force that is not linear shortens the step; measured
_KERNEL_COST = 40.0  # multiply-adds for one coordinate in a step, its share of the redraw included


def step_cost(gradient_cost: float, size: int) -> float:
    """Return the multiply-adds of a step whose gradient, with its maps, costs so many."""
    return gradient_cost + _KERNEL_COST * size


def predicted_cost(fit: Fit, scales: Any) -> float:
    """Return the multiply-adds for an independent draw. A unit Gaussian's is one step.

    A path needs as many steps as the widest direction is wider than the narrowest, and more if
    its errors add up. A scale that is much narrower given the latent variables than alone also
    moves by a random walk.
    """
    draws, forces = fit.whitened()
    steps = widest_spread(draws, forces) * widest_spread(forces, draws)
    steps *= (1 + _DIVERGENCE_WEIGHT * divergence(draws, forces)) ** 0.25
    paths = np.sqrt(draws[:, scales].var(axis=0) * forces[:, scales].var(axis=0)).max()
    each = step_cost(fit.straight.step_cost + fit.linear.cost(), draws.shape[1])
    cost = float(steps * max(paths, 1.0) * each)
    return cost if cost > 0 else math.inf


def wander(size: int) -> float:
    """Return how far the log density strays: three standard deviations, for a Gaussian."""
    return 3 * math.sqrt(size / 2) + 2


def widest_spread(draws: Floats, forces: Floats) -> float:
    """Return the largest standard deviation of centred, whitened draws in any direction."""
    half = len(draws) // 2
    widest = _variances(draws, forces).max()
    # A direction is found in one half and measured in the other, or noise would look wide.
    held_out = []
    for seen, unseen in ((slice(half), slice(half, None)), (slice(half, None), slice(half))):
        direction = _principal_direction(draws[seen])[:, None]
        held_out.append(_variances(draws[unseen] @ direction, forces[unseen] @ direction)[0])
    return math.sqrt(max(widest, float(np.mean(held_out))))


def _principal_direction(draws: Floats) -> Floats:
    direction = draws[np.einsum("ij,ij->i", draws, draws).argmax()]
    for _ in range(_POWER_ITERATIONS):
        direction = (draws @ direction) @ draws
        direction /= math.sqrt(direction @ direction)
    return direction


def _variances(draws: Floats, forces: Floats) -> Floats:
    """Estimate each column's variance, with `E[z·force] = -1` as a control variate."""
    variance = np.einsum("ij,ij->j", draws, draws) / len(draws)
    virial = -np.einsum("ij,ij->j", draws, forces) / len(draws)
    explained = virial**2 / (variance * np.einsum("ij,ij->j", forces, forces) / len(draws))
    estimate = variance / virial ** np.where((virial > 0) & (explained < 1.01), explained, 0.0)
    return np.where(np.isfinite(estimate), estimate, 0.0)
