"""Predict from draws and gradients what an independent draw costs in some coordinates."""

import math
from typing import Any

import numpy as np

from pymc_chmc.warmup.linear_fit import divergence
from pymc_chmc.warmup.path_length import widest_spread
from pymc_chmc.warmup.tuning import Fit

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
