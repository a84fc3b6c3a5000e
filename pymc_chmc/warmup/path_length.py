"""How far a draw should travel, judged from whitened warm-up draws."""

import math

import numpy as np

from pymc_chmc.core.jit import Floats
from pymc_chmc.warmup import knobs as K


def unit_length(coupling: float) -> float:
    """Return the time that decorrelates a unit Gaussian's draws and their squares.

    That is a quarter period. Twice as long would mirror the draws and leave the squares alone.
    """
    return 1.5 * (1 + 1.9 * coupling) ** -0.25 * K.LENGTH / 1.15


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
    for _ in range(4):
        direction = (draws @ direction) @ draws
        direction /= math.sqrt(direction @ direction)
    return direction


def _variances(draws: Floats, forces: Floats) -> Floats:
    """Estimate each column's variance, with `E[z·force] = -1` as a control variate."""
    variance = np.einsum("ij,ij->j", draws, draws) / len(draws)
    virial = np.maximum(-np.einsum("ij,ij->j", draws, forces) / len(draws), 1e-300)
    explained = virial**2 / (variance * np.einsum("ij,ij->j", forces, forces) / len(draws))
    estimate = variance / virial ** np.where(explained <= 1 + 1e-9, explained, 0.0)
    return np.where(np.isfinite(estimate), estimate, 0.0)


def autocorrelation_time(values: Floats) -> float:
    """Estimate the draws for one independent value, from the mean squared jump."""
    jump = np.square(np.diff(values)).mean()
    return float(4 * values.var() / jump - 1) if jump > 0 else 1.0
