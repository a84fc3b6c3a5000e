"""An emulated kernel: how it is fitted, and the exact move that it makes."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pymc_chmc.chain.dear import rounds
from pymc_chmc.chain.dear.inner import InnerChain, Moves
from pymc_chmc.chain.dear.truth import Latent, Truth
from pymc_chmc.core.stats import STATS
from pymc_chmc.native.jit import Floats
from pymc_chmc.warmup.emulator.emulator import Emulator
from pymc_chmc.warmup.emulator.peak import Peak, Values, climbed, shaped

# Now and then a move is a random walk's, which leaves a place that the emulator takes for empty.
_WALKS = 0.03
_MOVED_A_DRAW = 0.6  # the chance for which a draw makes enough tries
_MOST_TRIES = 4
_COVERED_MISFIT = 2.0


class Emulation(NamedTuple):
    """All that is fixed after warm-up."""

    few: Any  # the coordinates that are emulated
    emulator: Emulator
    moves: Moves
    tries: int  # true evaluations a draw
    sites: Floats | None = None  # these two, if there are latent variables
    latent_moves: Moves | None = None


def fitted(
    truths: list[Truth],
    in_parallel: Callable[[list[Truth], Floats], Floats],
    start: Floats,
    rng: np.random.Generator,
    coupling: float,
) -> Emulation | None:
    """Return the emulation of the mode above `start`, if a fair one is found."""
    first = truths[0]
    few = first.few if isinstance(first, Latent) else np.arange(start.size)

    def values(points: Floats) -> Floats:
        for other in truths[1:] if isinstance(first, Latent) else ():
            other.sites[:] = first.sites  # type: ignore[attr-defined]
        return in_parallel(truths, points)

    peak = Peak(start, -math.inf, np.eye(start.size))
    for _ in range(2 if isinstance(first, Latent) else 1):
        if isinstance(first, Latent):
            first.fit_sites(peak.centre)
        if not math.isfinite(level := values(peak.centre[None])[0]):
            return None
        peak = climbed(values, peak._replace(level=level))
    if (found := rounds.fitted(values, shaped(values, peak), rng, coupling)) is None:
        return None
    emulation = Emulation(few, found.emulator, found.moves, tries_for(found.acceptance))
    if not isinstance(first, Latent):
        return emulation
    if not math.isfinite(first.try_at(found.emulator.centre)):
        return None
    first.keep()
    return emulation._replace(sites=first.sites.copy(), latent_moves=first.tuned(rng, coupling))


def tries_for(acceptance: float) -> int:
    """Return the true evaluations that a draw is to cost."""
    needed = math.log1p(-_MOVED_A_DRAW) / math.log1p(-min(max(acceptance, 0.01), 0.99))
    return min(math.ceil(needed - 0.25), _MOST_TRIES) or 1


class Draw(NamedTuple):
    """The mean chance with which its proposals were accepted, and its statistics."""

    acceptance: float
    record: Any


class Walker:
    """The few parameters of one chain, as `z`, with their true log density."""

    def __init__(self, emulation: Emulation, truth: Truth, rng: np.random.Generator) -> None:
        self.emulation, self.truth, self._rng = emulation, truth, rng
        self._inner = InnerChain.with_moves(emulation.emulator.listing(), rng, emulation.moves)
        self.z, self.logp = np.zeros(emulation.emulator.centre.size), -math.inf

    @property
    def point(self) -> Floats:
        """The parameters, as the model has them."""
        return self.emulation.emulator.positions(self.z)

    @property
    def lp(self) -> float:
        """The model's own log density."""
        return self.logp + (self.truth.log_determinant if isinstance(self.truth, Latent) else 0.0)

    def covers(self, point: Floats, logp: float) -> bool:
        """Say whether a point lies in the emulator's bulk, and has about its density."""
        z = self.emulation.emulator.whitened(point[None])
        misfit = logp - self.emulation.emulator.level - self._inner.values(z)[0]
        return bool(
            np.square(z).sum() < special.chdtri(z.size, 1e-3) and abs(misfit) < _COVERED_MISFIT
        )

    def climb(self, values: Values, start: Floats, level: float) -> Peak:
        """Go up the true density, until the emulator covers the point or there is no way up."""
        root = self.emulation.emulator.root
        return climbed(values, Peak(start, level, root), self.covers)

    def go_to(self, z: Floats) -> bool:
        """Say whether the density is finite there."""
        self.z, self.logp = z, self.truth.try_at(self.emulation.emulator.positions(z))
        self.truth.keep()
        return math.isfinite(self.logp)

    def draw(self, tries: int) -> "Draw":
        """Move the few parameters so many times, and any latent variables after each."""
        chances, diverging, inner = 0.0, False, self._inner.stats[0]
        for _ in range(tries):
            log_ratio = self._move()
            chances += math.exp(min(log_ratio, 0.0))
            if isinstance(self.truth, Latent) and (moves := self.emulation.latent_moves):
                self.logp, (inner,) = self.truth.move(moves, self._rng)
                diverging |= inner["diverging"]
        record = np.zeros((), STATS)
        record["energy"] = inner["energy"] + inner["lp"] - self.lp
        for name in ("step_size", "path_length", "n_trajectories", "split_integrator"):
            record[name] = inner[name]
        record["energy_error"], record["acceptance_rate"] = -log_ratio, chances / tries
        record["n_steps"], record["diverging"], record["emulated"] = tries, diverging, True
        record["metric_latents"] = len(getattr(self.truth, "many", ()))
        return Draw(chances / tries, record)

    def _move(self) -> float:
        """Pay for one true evaluation, and return the logarithm of the ratio that decided.

        The transitions are reversible for q, so y is kept with min(1, p(y)·q(x) / (p(x)·q(y))).
        """
        rng, correction = self._rng, 0.0
        if rng.random() < _WALKS or not math.isfinite(before := self._inner.place(self.z)):
            stride = 2.4 * math.exp(rng.uniform(-1.5, 1.5)) / math.sqrt(self.z.size)
            z = self.z + stride * rng.standard_normal(self.z.size)
        else:
            z, after = self._inner.move()
            correction = before - after
        logp = self.truth.try_at(self.emulation.emulator.positions(z))
        log_ratio = logp - self.logp + correction
        if math.log1p(-rng.random()) <= log_ratio:
            self.z, self.logp = z, logp
            self.truth.keep()
        return log_ratio
