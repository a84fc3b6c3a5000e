"""How far a draw should travel, judged from whitened warm-up draws."""

import math
from typing import Any

import numpy as np

from pymc_chmc.core.jit import Floats

_WATCHED = 32
_BANDWIDTH = 0.3  # in the logarithm of the length
_COST_POWER = 0.85  # below 1, because a draw costs more than its gradients
_QUARTER_PERIOD = 1.55


def unit_length(coupling: float, size: int) -> float:
    """Return the time that decorrelates a unit Gaussian's draws and their squares.

    That is a quarter period. Twice as long would mirror the draws and leave the squares alone.
    """
    paired = _QUARTER_PERIOD * (1 + coupling) ** -0.2  # measured: the quartic term speeds pairs up
    if size == 1:
        return _QUARTER_PERIOD
    return paired * (_QUARTER_PERIOD / paired) ** 0.4 if size % 2 else paired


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
    virial = -np.einsum("ij,ij->j", draws, forces) / len(draws)
    explained = virial**2 / (variance * np.einsum("ij,ij->j", forces, forces) / len(draws))
    estimate = variance / virial ** np.where((virial > 0) & (explained < 1.01), explained, 0.0)
    return np.where(np.isfinite(estimate), estimate, 0.0)


class Jumps:
    """How far each warm-up draw moved the slowest parameters and their distances from centre."""

    def __init__(self, positions: Floats, lengths: Floats) -> None:
        centred = positions[:, _slowest(positions)]
        centred -= centred.mean(axis=0)
        features = np.hstack([centred, np.abs(centred)])
        variance = features.var(axis=0)
        varies = variance > 0
        # One minus the lag-one autocorrelation, on average.
        self._jumps = np.square(np.diff(features[:, varies], axis=0)) / (2 * variance[varies])
        self._log_lengths = np.log(lengths[1:])

    def correlation_times(self, lengths: Floats) -> Floats:
        """Estimate, for each length, the draws that the slowest feature needs to forget."""
        if not self._jumps.size:
            return np.ones(len(lengths))
        offsets = self._log_lengths - np.log(lengths)[:, None]
        weights = np.exp(-0.5 * np.square(offsets / _BANDWIDTH))
        # Nearby lengths stand in for this one, with jumps that grow a little slower than they do.
        jumps = weights @ self._jumps / (weights * np.exp(0.7 * offsets)).sum(axis=1, keepdims=True)
        times = 2 / np.clip(jumps, 1e-4, 1.0) - 1  # antithetic draws earn nothing extra
        # A soft maximum, since the largest of many noisy estimates is mostly noise.
        return (times**4).sum(axis=1) / (times**3).sum(axis=1)

    def best_length(self, guess: float) -> float:
        """Return the length with the most independent draws a gradient, leaning to `guess`."""
        low, high = np.quantile(self._log_lengths, [0.1, 0.9])
        candidates = np.linspace(low, high, 9)
        cost = np.log(self.correlation_times(np.exp(candidates))) + _COST_POWER * candidates
        distance = candidates - math.log(guess)
        # A path that is too short loses more than one that is too long.
        cost += np.where(distance < 0, 1.0, 0.15) * distance**2
        return math.exp(candidates[np.argmin(cost)])


def _slowest(positions: Floats) -> Any:
    """Return the indices of the parameters whose draws are most alike from one to the next."""
    if positions.shape[1] <= _WATCHED:
        return np.arange(positions.shape[1])
    steps = np.diff(positions, axis=0)
    speed = np.einsum("ij,ij->j", steps, steps) / positions.var(axis=0)
    return np.argsort(speed)[:_WATCHED]
