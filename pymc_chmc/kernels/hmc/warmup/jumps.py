"""How fast the slowest parameters mix, at each path length that warm-up tried."""

import math
from typing import Any

import numpy as np

from pymc_chmc.native.jit import Floats

_WATCHED = 32  # parameters; the rest are faster
_BANDWIDTH = 0.3  # in the logarithm of the length
_JUMP_POWER = 0.7  # jumps grow a little slower than lengths do
_COST_POWER = 0.85  # below 1, because a draw costs more than its gradients
# How strongly to lean to the guess. A path that is too short loses more than one that is too long.
_PULL_FROM_BELOW, _PULL_FROM_ABOVE = 1.0, 0.15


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
        # Nearby lengths stand in for this one.
        jumps = (
            weights
            @ self._jumps
            / (weights * np.exp(_JUMP_POWER * offsets)).sum(axis=1, keepdims=True)
        )
        times = 2 / np.clip(jumps, 1e-4, 1.0) - 1  # antithetic draws earn nothing extra
        # A soft maximum, since the largest of many noisy estimates is mostly noise.
        return (times**4).sum(axis=1) / (times**3).sum(axis=1)

    def best_length(self, guess: float) -> float:
        """Return the length with the most independent draws a gradient, leaning to `guess`."""
        low, high = np.quantile(self._log_lengths, [0.1, 0.9])
        candidates = np.linspace(low, high, 9)
        cost = np.log(self.correlation_times(np.exp(candidates))) + _COST_POWER * candidates
        distance = candidates - math.log(guess)
        cost += np.where(distance < 0, _PULL_FROM_BELOW, _PULL_FROM_ABOVE) * distance**2
        return math.exp(candidates[np.argmin(cost)])


def _slowest(positions: Floats) -> Any:
    """Return the indices of the parameters whose draws are most alike from one to the next."""
    if positions.shape[1] <= _WATCHED:
        return np.arange(positions.shape[1])
    steps = np.diff(positions, axis=0)
    speed = np.einsum("ij,ij->j", steps, steps) / positions.var(axis=0)
    return np.argsort(speed)[:_WATCHED]
