"""An emulated kernel: how it is fitted, and the exact move that it makes."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pymc_chmc.kernels.exact import ExactDensity
from pymc_chmc.kernels.peak import climbed, shaped, unshaped
from pymc_chmc.kernels.stats import STATS
from pymc_chmc.kernels.surrogate import rounds
from pymc_chmc.kernels.surrogate.emulator.emulator import Emulator
from pymc_chmc.kernels.surrogate.inner import InnerChain, Moves
from pymc_chmc.kernels.surrogate.latent.density import LatentDensity
from pymc_chmc.kernels.surrogate.leaps import Leaps
from pymc_chmc.native.jit import Floats

# A move may be a random walk: seldom, unless the emulator has far too little density there.
_FEWEST_WALKS, _MOST_WALKS, _WALKING_MISFIT = 0.001, 0.7, 2.0
_MOVED_A_DRAW = 0.6  # the chance for which a draw makes enough tries
_MOST_TRIES = 4
_NEAR, _COVERED_MISFIT = 2.0, 2.0


class Emulation(NamedTuple):
    """All that is fixed after warm-up."""

    few: Any  # the coordinates that are emulated
    emulator: Emulator
    moves: Moves
    tries: int  # exact evaluations a draw
    sites: Floats | None = None  # these two, if there are latent variables
    latent_moves: Moves | None = None
    leaps: Leaps = Leaps()


def fitted(
    densities: list[ExactDensity],
    in_parallel: Callable[[list[ExactDensity], Floats], Floats],
    start: Floats,
    rng: np.random.Generator,
    coupling: float,
) -> Emulation | None:
    """Return the emulation of the mode above `start`, if a fair one is found."""
    first = densities[0]
    few = first.few if isinstance(first, LatentDensity) else np.arange(start.size)

    def values(points: Floats) -> Floats:
        for other in densities[1:] if isinstance(first, LatentDensity) else ():
            other.sites[:] = first.sites  # type: ignore[attr-defined]
        return in_parallel(densities, points)

    peak = None
    for _ in range(2 if isinstance(first, LatentDensity) else 1):
        here = start if peak is None else peak.centre
        if isinstance(first, LatentDensity):
            first.fit_sites(here)
        if not math.isfinite(level := values(here[None])[0]):
            return None
        peak = climbed(
            values, peak._replace(level=level) if peak else unshaped(values, here, level)
        )
    assert peak is not None
    for exact in densities:
        exact.middle = peak.centre
    if (found := rounds.fitted(values, shaped(values, peak), rng, coupling)) is None:
        return None
    tries = tries_for(found.acceptance) * (1 + round(3 * found.leaps.share))
    emulation = Emulation(few, found.emulator, found.moves, tries, leaps=found.leaps)
    if not isinstance(first, LatentDensity):
        return emulation
    if not math.isfinite(first.try_at(found.emulator.peak.centre)):
        return None
    first.keep()
    return emulation._replace(sites=first.sites.copy(), latent_moves=first.tuned(rng, coupling))


def tries_for(acceptance: float) -> int:
    """Return the exact evaluations that a draw is to cost."""
    needed = math.log1p(-_MOVED_A_DRAW) / math.log1p(-min(max(acceptance, 0.01), 0.99))
    return min(math.ceil(needed - 0.25), _MOST_TRIES) or 1


def _chance_of_a_walk(misfit: float) -> float:
    rise = (1 + math.tanh(2 * (misfit - _WALKING_MISFIT))) / 2
    return _FEWEST_WALKS + (_MOST_WALKS - _FEWEST_WALKS) * rise


class Draw(NamedTuple):
    """The mean chance with which its proposals were accepted, and its statistics."""

    acceptance: float
    record: Any


class CorrectedChain:
    """The few parameters of one chain, as `z`, with their exact log density."""

    def __init__(self, emulation: Emulation, exact: ExactDensity, rng: np.random.Generator) -> None:
        self.emulation, self.exact, self._rng = emulation, exact, rng
        self._inner = InnerChain.with_moves(emulation.emulator.program(), rng, emulation.moves)
        self.z, self.logp = np.zeros(emulation.emulator.centre.size), -math.inf
        self.point, self._stretch = self.z, 0.0  # as the model has them, and the log-Jacobian there
        self._bulk = special.chdtri(self.z.size, 1e-3)  # nearly all draws have a smaller |z|²
        self._has_failed = False
        exact.middle = emulation.emulator.peak.centre

    @property
    def lp(self) -> float:
        """The model's own log density."""
        return self.logp + (
            self.exact.log_determinant if isinstance(self.exact, LatentDensity) else 0.0
        )

    def covers(self, point: Floats, logp: float) -> bool:
        """Say whether a point lies on the slopes of the emulator's mode, and of no other."""
        z = (emulator := self.emulation.emulator).whitened(point[None])
        misfit = (
            logp + emulator.log_jacobians(z)[0] - emulator.level - self._inner.outputs(z)[0, -1]
        )
        squares = np.square(z).sum()
        is_near = squares < _NEAR * self._bulk
        return bool(is_near and -_COVERED_MISFIT - squares / 4 < misfit < _COVERED_MISFIT)

    def go_to(self, z: Floats) -> bool:
        """Say whether the density is finite there."""
        emulator = self.emulation.emulator
        self.z, self.point, self._stretch = (
            z,
            emulator.positions(z),
            float(emulator.log_jacobians(z)),
        )
        self.logp = self.exact.try_at(self.point)
        self.exact.keep()
        return math.isfinite(self.logp)

    def draw(self, tries: int) -> "Draw":
        """Move the few parameters so many times, and any latent variables after each."""
        chances, inner, calls, self._has_failed = 0.0, self._inner.stats[0], self.exact.calls, False
        inner["energy"] = inner["lp"] = 0.0  # leaps and walks have no momentum
        for _ in range(tries):
            log_ratio = self._move()
            chances += math.exp(min(log_ratio, 0.0))
            if isinstance(self.exact, LatentDensity) and (moves := self.emulation.latent_moves):
                self.logp, (inner,) = self.exact.move(moves, self._rng)
                self._has_failed |= inner["diverging"]
        record = np.zeros((), STATS)
        record["energy"] = inner["energy"] + inner["lp"] - self.lp
        plan, tuners = self.emulation.latent_moves or self.emulation.moves
        record["step_size"], record["path_length"] = tuners["step"][int(plan.split)], plan.length
        record["n_trajectories"], record["split_integrator"] = plan.repeats, plan.split
        record["energy_error"], record["acceptance_rate"] = -log_ratio, chances / tries
        record["diverging"], record["emulated"] = self._has_failed, True
        record["n_steps"] = self.exact.calls - calls
        record["metric_latents"] = len(getattr(self.exact, "many", ()))
        return Draw(chances / tries, record)

    def _move(self) -> float:
        """Make one exact move, and return the logarithm of the ratio that decided it.

        A fixed share are leaps, which Metropolis and Hastings's test keeps in balance. Of the rest,
        with the chance s(x) it is a run of random-walk steps that are reversible for p·s.
        Otherwise it is transitions that are reversible for q, whose end y is kept with
        min(1, w(y) / w(x)), where w = p·(1 - s) / q. Either way, p is in balance.
        """
        rng, size = self._rng, self.z.size
        if rng.random() < (leaps := self.emulation.leaps).share:
            z = leaps.draw(size, rng)
            there = self._evaluated(z)
            log_ratio = sum(there[1:]) - self.logp - self._stretch
            log_ratio += leaps.log_density(self.z) - leaps.log_density(z)
            self._is_accepted(z, *there, log_ratio)
            return log_ratio
        level = self.emulation.emulator.level + self.exact.surplus()
        misfit = self.logp + self._stretch - level - self._inner.place(self.z)
        if rng.random() >= _chance_of_a_walk(misfit):
            return self._try(*self._inner.move(), level, misfit, walks=False)[0]
        for _ in range(4 + 2 * size):
            stride = 2.4 * math.exp(rng.uniform(-1.5, 0.3)) / math.sqrt(size)
            z = self.z + stride * rng.standard_normal(size)
            log_ratio, misfit = self._try(z, self._inner.place(z), level, misfit, walks=True)
        return log_ratio

    def _try(
        self, z: Floats, emulated: float, level: float, misfit: float, walks: bool
    ) -> tuple[float, float]:
        """Pay for one exact evaluation. Return the log ratio, and log p/q at the chain."""
        point, logp, stretch = self._evaluated(z)
        if not math.isfinite(new_misfit := logp + stretch - level - emulated):
            return -math.inf, misfit
        there, here = _chance_of_a_walk(new_misfit), _chance_of_a_walk(misfit)
        if walks:
            log_ratio = (logp + stretch) - (self.logp + self._stretch) + math.log(there / here)
        else:
            log_ratio = new_misfit - misfit + math.log((1 - there) / (1 - here))
        has_moved = self._is_accepted(z, point, logp, stretch, log_ratio)
        return log_ratio, new_misfit if has_moved else misfit

    def _evaluated(self, z: Floats) -> tuple[Floats, float, float]:
        """Return the point in the model's coordinates, its log density and the log-Jacobian."""
        emulator, failures = self.emulation.emulator, self.exact.failures
        logp = self.exact.try_at(point := emulator.positions(z))
        # Far out, a solver may overflow and cut nothing off.
        self._has_failed |= self.exact.failures > failures and bool(z @ z < self._bulk)
        return point, logp, float(emulator.log_jacobians(z))

    def _is_accepted(
        self, z: Floats, point: Floats, logp: float, stretch: float, log_ratio: float
    ) -> bool:
        if not math.log1p(-self._rng.random()) <= log_ratio:
            return False
        self.z, self.point, self.logp, self._stretch = z, point, logp, stretch
        self.exact.keep()
        return True
