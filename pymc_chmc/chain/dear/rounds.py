"""Fit an emulator in rounds: draw from it, pay for the true density there, and fit it again."""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_chmc.chain.dear.inner import InnerChain, Moves
from pymc_chmc.native.jit import Floats
from pymc_chmc.support.log import log
from pymc_chmc.warmup.emulator.emulator import Emulator
from pymc_chmc.warmup.emulator.peak import Peak, Values
from pymc_chmc.warmup.emulator.regression import Settings, regressed

_MOST_ROUNDS = 7
_FREEDOM = 40.0
_TUNE, _DRAWS, _TRANSITIONS = 80, 400, 3
# Scouts are draws that are pushed outward, to find mass that the emulator lacks.
_PUSHES, _SHARES = np.array([1.0, 1.4, 2.2]), np.array([0.72, 0.2, 0.08])
_GOOD, _FAIR = 0.8, 0.3  # acceptance rates
_STICKY, _STICKY_MASS = 0.1, 0.01  # a chain leaves such a point with no more than this chance


class Fitted(NamedTuple):
    """An emulator, the kernel that runs on it, and the acceptance rate to expect at least."""

    emulator: Emulator
    moves: Moves
    acceptance: float


def fitted(values: Values, peak: Peak, rng: np.random.Generator, coupling: float) -> Fitted | None:
    """Return None if the last round still finds the emulator poor, or lacking somewhere."""
    size, settings = peak.centre.size, Settings()
    emulator = Emulator.plain(*peak, _FREEDOM)
    positions, logps = peak.centre[None], np.array([peak.level])
    acceptance, sticky_mass, is_done = 0.0, 1.0, False
    for number in range(_MOST_ROUNDS + 1):
        inner = InnerChain(emulator.listing(), rng, coupling)
        moves = inner.tune(emulator.whitened(positions[[logps.argmax()]])[0], _TUNE, _TRANSITIONS)
        if is_done or number == _MOST_ROUNDS:
            break
        draws = inner.draws(_DRAWS)
        counts = np.round(_SHARES * (30 + 12 * size)).astype(int)
        points = draws[rng.permutation(_DRAWS)[: counts.sum()]] * _PUSHES.repeat(counts)[:, None]
        found = values(emulator.positions(points))
        acceptance, sticky_mass = _judged(inner, points, found, counts[0])
        log.debug("Emulator: acceptance %.2f, sticky mass %.3f", acceptance, sticky_mass)
        positions, logps = np.vstack([positions, emulator.positions(points)]), np.r_[logps, found]
        is_done = acceptance > _GOOD - 0.02 * number and sticky_mass < _STICKY_MASS / 4
        emulator, settings = regressed(_recentred(emulator, draws), positions, logps, settings)
    is_fair = acceptance > _FAIR and sticky_mass < _STICKY_MASS
    return Fitted(emulator, moves, acceptance) if is_fair else None


def _judged(inner: InnerChain, points: Floats, logps: Floats, plain: int) -> tuple[float, float]:
    """Return the acceptance rate, and the posterior's mass where a chain would stick.

    A chain at x accepts a draw y with the chance min(1, w(y) / w(x)), where w = p / q.
    """
    if not np.isfinite(logps[:plain]).any():
        return 0.0, 1.0
    pushed = np.array([inner.values(points / push) for push in _PUSHES])
    sampled = special.logsumexp(pushed, 0, (_SHARES / _PUSHES ** points.shape[1])[:, None])
    masses, misfits = special.softmax(logps - sampled), logps - pushed[0]
    seen = masses > 0
    chances = np.exp(np.minimum(misfits[:plain] - misfits[seen, None], 0.0)).mean(axis=1)
    return float(masses[seen] @ chances), float(masses[seen] @ (chances < _STICKY))


def _recentred(emulator: Emulator, draws: Floats) -> Emulator:
    """Return a base with the moments of the draws, without those far out in the floor."""
    squares = np.square(draws - np.median(draws, axis=0)).sum(axis=1)
    bulk = draws[squares <= np.quantile(squares, 0.97)]
    covariance = np.atleast_2d(np.cov(bulk.T))
    root = np.linalg.cholesky(0.8 * covariance + 0.2 * np.eye(len(covariance)))
    return Emulator.plain(
        emulator.positions(bulk.mean(axis=0)), 0.0, emulator.root @ root, _FREEDOM
    )
