"""Fit an emulator in rounds: draw from it, pay for the exact density there, and fit it again."""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_chmc.kernels.peak import Peak, Values, root_of
from pymc_chmc.kernels.surrogate import scouts
from pymc_chmc.kernels.surrogate.emulator.emulator import Emulator
from pymc_chmc.kernels.surrogate.emulator.regression import FARTHEST, Problem, Settings
from pymc_chmc.kernels.surrogate.emulator.warp import Warp
from pymc_chmc.kernels.surrogate.inner import InnerChain, Moves
from pymc_chmc.kernels.surrogate.leaps import Leaps
from pymc_chmc.native.jit import Floats
from pymc_chmc.support.log import log

_MOST_ROUNDS = 7
_TUNE, _DRAWS, _TRANSITIONS = 80, 360, 4
# Scouts are draws that are pushed outward, to find mass that the emulator lacks.
_PUSHES, _SHARES = np.array([1.0, 1.4, 2.1]), np.array([0.64, 0.24, 0.12])
# A hole this far below the mode, in log density, is let be; one this near rules the emulator out.
_FAR_DOWN, _TOO_HIGH = 7.0, 4.0
# Points that are no further below the top, besides ½ a dimension, show a ridge's curve.
_RIDGE_DEPTH = 3.0
_MOST_LOWERINGS, _STRAYED = 4, 2.0
_GOOD, _FAIR = 0.87, 0.3  # acceptance rates
_STICKY, _STICKY_MASS = 0.1, 0.01  # a chain leaves such a point with no more than this chance


class Fitted(NamedTuple):
    """An emulator, the kernel that runs on it, and the acceptance rate to expect at least."""

    emulator: Emulator
    moves: Moves
    acceptance: float
    leaps: Leaps


class _Rounds:
    """The emulator so far, with a tuned chain on it, and every exact value that was paid for."""

    def __init__(
        self, values: Values, peak: Peak, rng: np.random.Generator, coupling: float
    ) -> None:
        self._values, self._rng, self._coupling = values, rng, coupling
        self.positions, self.logps = peak.centre[None], np.array([peak.level])
        self._settings, self.highest_hole = Settings(), -np.inf
        self._use(Emulator.at(peak))

    def _use(self, emulator: Emulator) -> None:
        """The draws leave the floor out: a chain would linger in it, and spoil their moments."""
        self.emulator = emulator
        self._inner = InnerChain(emulator.program(has_floor=False), self._rng, self._coupling)
        self.moves = self._inner.tune(np.zeros(emulator.centre.size), _TUNE, _TRANSITIONS)
        self._draws = self._inner.draws(_DRAWS)

    def compare(self, points: Floats) -> tuple[Floats, Floats]:
        """Pay for the exact log density of some `z`, and return it beside the emulator's."""
        found = self._values(positions := self.emulator.positions(points))
        self.positions = np.vstack([self.positions, positions])
        self.logps = np.r_[self.logps, found]
        return self._beside(points, found)

    def seen(self) -> tuple[Floats, Floats, Floats]:
        """Return every `z` that was paid for, and both log densities there."""
        points = self.emulator.whitened(self.positions)
        return points, *self._beside(points, self.logps)

    def _beside(self, points: Floats, logps: Floats) -> tuple[Floats, Floats]:
        emulator = self.emulator
        true = logps + emulator.log_jacobians(points) - emulator.level
        return true, emulator.above_floor(points, self._inner.outputs(points)[:, -1])

    def judge(self, follows_axes: bool) -> tuple[float, float]:
        """Pay for new values. Return the acceptance rate, and the mass where chains would stick."""
        counts = np.round(_SHARES * max(70, 24 + 10 * self._draws.shape[1])).astype(int)
        points = (
            self._rng.permutation(self._draws)[: counts.sum()] * _PUSHES.repeat(counts)[:, None]
        )
        true, emulated = self.compare(points)
        verdict = _judged(self._inner, points, true, emulated, counts[0])
        if follows_axes:
            scouts.along_axes(self.compare, self.emulator)
        if np.isfinite(offset := np.median((true - emulated)[: counts[0]])):
            points, true, emulated = self.seen()
            self.highest_hole = scouts.chase(
                self.compare, points, true - offset, emulated, self._rng
            )
        return verdict

    def refit(self) -> bool:
        """Fit all the values, unless the draws have run away from them.

        Bumps that pull the draws far out of the base are lowered.
        """
        old, size = self.emulator, self._draws.shape[1]
        on_ridge = self.positions[self.logps > self.logps.max() - _RIDGE_DEPTH - size / 2]
        if (shear := old.shear.refined(on_ridge, self._values)) is old.shear:
            base = _recentred(old, self._draws, self._inner.outputs(self._draws)[:, :-1])
        else:
            straight = shear.inverse(on_ridge)
            root = root_of(np.atleast_2d(np.cov(straight.T)))
            base, self._settings = Emulator.at(Peak(straight.mean(axis=0), 0.0, root)), Settings()
        base = base._replace(shear=shear)
        if not np.linalg.norm(base.whitened(on_ridge), axis=1).min() < FARTHEST:
            return False
        problem = Problem(base, self.positions, self.logps)
        settings = self._settings = problem.tuned(self._settings)
        for _ in range(_MOST_LOWERINGS):
            self._use(problem.fitted(settings))
            if np.quantile(np.square(self._draws).sum(axis=1), 0.75) < _STRAYED * (
                base.centre.size + 3
            ):
                break
            settings = settings.lowered()
        return True


def fitted(values: Values, peak: Peak, rng: np.random.Generator, coupling: float) -> Fitted | None:
    """Return None if the last round still finds the emulator poor, or lacking somewhere."""
    rounds, size = _Rounds(values, peak, rng, coupling), peak.centre.size
    for number in range(_MOST_ROUNDS):
        acceptance, sticky_mass = rounds.judge(follows_axes=number == 1)
        log.debug("Emulator: acceptance %.2f, sticky mass %.3f", acceptance, sticky_mass)
        if not rounds.refit():
            return None
        is_safe = sticky_mass < _STICKY_MASS / 4 and rounds.highest_hole < -_FAR_DOWN - size / 2
        if number and acceptance > _GOOD - 0.02 * number and is_safe:
            break
    else:
        # Fits that never settled can change much with each refit, so the last is judged too.
        if not _is_fair(rounds, acceptance, sticky_mass):
            return None
        acceptance, sticky_mass = rounds.judge(follows_axes=True)
        if not _is_fair(rounds, acceptance, sticky_mass):
            return None
    if scouts.has_heavy_tail(rounds.compare, rounds.emulator):
        return None
    leaps = Leaps.toward(*scouts.far_masses(rounds.compare, *rounds.seen()[:2], rng), size)
    return Fitted(rounds.emulator, rounds.moves, acceptance, leaps)


def _is_fair(rounds: _Rounds, acceptance: float, sticky_mass: float) -> bool:
    has_hole = rounds.highest_hole > -_TOO_HIGH - rounds.emulator.centre.size / 4
    return acceptance > _FAIR and sticky_mass < _STICKY_MASS and not has_hole


def _judged(
    inner: InnerChain, points: Floats, logps: Floats, emulated: Floats, plain: int
) -> tuple[float, float]:
    """A chain at x accepts a draw y with the chance min(1, w(y) / w(x)), where w = p / q."""
    if not np.isfinite(logps[:plain]).any():
        return 0.0, 1.0
    pushed = np.array([inner.outputs(points / push)[:, -1] for push in _PUSHES])
    sampled = np.logaddexp.reduce(pushed + np.log(_SHARES / _PUSHES ** points.shape[1])[:, None])
    masses, misfits = special.softmax(logps - sampled), logps - emulated
    seen = masses > 0
    chances = np.exp(np.minimum(misfits[:plain] - misfits[seen, None], 0.0)).mean(axis=1)
    return float(masses[seen] @ chances), float(masses[seen] @ (chances < _STICKY))


def _recentred(emulator: Emulator, draws: Floats, slopes: Floats) -> Emulator:
    """Return a new warp, and the base behind it whose Σ solves Σ·cov(slopes)·Σ = cov(draws)."""
    positions = emulator.warp.forward(old := emulator.centre + draws @ emulator.root.T)
    slopes = np.linalg.solve(emulator.root.T, slopes.T).T - emulator.warp.turns(old)
    draws = (warp := Warp.fitted(positions)).inverse(positions)
    slopes *= np.exp(warp.log_slopes(draws) - emulator.warp.log_slopes(old))
    slopes += warp.turns(draws)
    spread, stiffness = (np.atleast_2d(np.cov(rows.T)) for rows in (draws, slopes))
    half = np.linalg.cholesky(spread + 1e-9 * np.eye(len(spread)))
    values, axes = np.linalg.eigh(half.T @ stiffness @ half)
    root = half @ axes * np.maximum(values, 0.1) ** -0.25
    centre = draws.mean(axis=0) + root @ root.T @ slopes.mean(axis=0)
    return Emulator.plain(warp, centre, root)
