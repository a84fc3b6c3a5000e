"""Move a chain by an emulator, or else by slices or by ordinary transitions."""

import functools
import math
import threading
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Protocol

import numpy as np

from pymc_chmc.chain.dear.emulation import Emulation, Walker
from pymc_chmc.chain.dear.joining import joined
from pymc_chmc.chain.dear.offer import LEAST_TUNE, Offer
from pymc_chmc.chain.dear.truth import Latent, Truth, Whole
from pymc_chmc.chain.driver import Driver, Target
from pymc_chmc.chain.state import Chain
from pymc_chmc.core.integrators import WHITENED
from pymc_chmc.maps.diagonal import Diagonal
from pymc_chmc.maps.interface import Composition
from pymc_chmc.native.jit import Floats
from pymc_chmc.warmup.approach import JITTERS
from pymc_chmc.warmup.earlier import Tuning
from pymc_chmc.warmup.peak import near_the_bulk, unshaped
from pymc_chmc.warmup.slicing import SliceTuner, Slicing, sweep

_FIRST_AXES = 0.3
_NEAR_AXES = 1.0  # a failure within so many deviations of the last draw cuts off some mass


class DearTarget(Target, Protocol):
    """A target that may be dear, or have no gradient."""

    has_gradient: bool

    def offer(self) -> Offer | None:
        """Return None if ordinary transitions are all that it needs."""

    def offer_for(self, mover: Emulation | Slicing | None) -> Offer:
        """Return one on which a chain can go on, whatever it would be given today."""


class Resting:
    """An emulated chain is tuned as it starts, so the rest of its warm-up costs nothing."""


class DearDriver:
    """Has the interface of `Driver`, to which it leaves a chain that has no `mover`.

    The chain's whitened state is `z` followed by `u`. It remembers no gradient.
    """

    def __init__(
        self, chain: Chain, target: DearTarget, rng: np.random.Generator, thin: int, emulates: bool
    ) -> None:
        self._emulates = emulates
        self.chain, self.target, self.rng, self._thin = chain, target, rng, thin
        self.refit_turn: AbstractContextManager[Any] = nullcontext()
        self._offer = target.offer_for(chain.mover)
        self._limits: tuple[threading.Event | None, float] = None, math.inf
        self._truth: Truth | None = None
        self._walker: Walker | None = None

    @functools.cached_property
    def _plain(self) -> Driver:
        return Driver(self.chain, self.target, self.rng, self._thin)

    def limit(self, stop: threading.Event | None, deadline: float) -> None:
        """Have a draw stop at that event, and `advance` return soon after that time."""
        self._limits = stop, deadline
        if self._truth is not None:
            self._truth.stop = stop

    def _ordinary(self) -> Driver:
        self._plain.limit(*self._limits)
        return self._plain

    def _using(self, truth: Truth) -> Truth:
        self._truth, truth.stop = truth, self._limits[0]
        return truth

    def start(self, position: Floats, *, warm_up: bool, tune: int | None) -> None:
        """Place a new chain, and choose how it moves."""
        chain, offer = self.chain, self._offer
        jitters = JITTERS if warm_up and chain.options.jitter else (0.0,)
        is_long = self._emulates and warm_up and (tune is None or tune >= LEAST_TUNE)
        if is_long and (shared := offer.emulation(position, chain.options.coupling)):
            truth = self._using(offer.truth(shared.sites))
            found = self._finite_start(truth, position[offer.few], jitters)
            if found and (walker := joined(shared, truth, *found, self.rng)):
                chain.mover, chain.settling, self._walker = walker.emulation, Resting(), walker
                chain.unbilled = truth.calls
                self._note(walker)
                self._mark_bulk(walker)
                return
            chain.unbilled = truth.calls
        self._truth = None
        if self.target.has_gradient:
            self._ordinary().start(position, warm_up=warm_up, tune=tune)
        elif found := self._finite_start(self._whole(), position, jitters):
            truth = self._whole()
            peak = unshaped(truth.values, *found)
            if warm_up:
                peak = near_the_bulk(truth.values, peak)
            chain.position[:], chain.output[:-1], chain.output[-1] = peak.centre, np.nan, peak.level
            chain.mover = Slicing(_FIRST_AXES * peak.root, self.target.angles)
            chain.settling = SliceTuner() if warm_up else None
            chain.unbilled += truth.calls
        else:
            raise self.target.bad_start(position)

    def _finite_start(
        self, truth: Truth, centre: Floats, jitters: tuple[float, ...]
    ) -> tuple[Floats, float] | None:
        for jitter in jitters:
            point = centre + self.rng.uniform(-jitter, jitter, centre.size)
            if math.isfinite(level := truth.values(point[None])[0]):
                return point, level
        return None

    def _whole(self) -> Truth:
        return self._truth or self._using(Whole(self._offer.whole(), self.target.angles))

    def _mark_bulk(self, walker: Walker) -> None:
        """Let the chain's maps say where the posterior lies, for whoever surveys it."""
        centre, spread = self.chain.position.copy(), np.zeros(self.target.size)
        peak, few = walker.emulation.emulator.peak, self._offer.few
        centre[few], spread[few] = peak.centre, np.linalg.norm(peak.root, axis=1)
        if isinstance(walker.truth, Latent):
            spread[walker.truth.many] = walker.truth.spreads()
        self.chain.maps = Composition([Diagonal(centre, spread)])

    def inherit(self, earlier: Tuning | None, start: Floats, tune: int) -> bool:
        """Place a new chain at an earlier one's whitened position, if that is possible."""
        return earlier is not None and self._ordinary().inherit(earlier, start, tune)

    def _walking(self, emulation: Emulation) -> Walker:
        """Return the walker, where the chain's whitened state says."""
        if self._walker is None:
            truth, count = self._using(self._offer.truth(emulation.sites)), self._offer.few.size
            self._walker, whitened = (
                Walker(emulation, truth, self.rng),
                self.chain.states[0, WHITENED],
            )
            if isinstance(truth, Latent):
                truth.whitened = whitened[count:].copy()
            self._walker.go_to(whitened[:count].copy())
        return self._walker

    def _note(self, walker: Walker) -> None:
        chain, truth, few = self.chain, walker.truth, self._offer.few
        chain.position[few], chain.states[0, WHITENED, : few.size] = walker.point, walker.z
        chain.output[:-1], chain.output[-1] = np.nan, walker.lp
        if isinstance(truth, Latent):
            chain.position[truth.many] = truth.latents()
            chain.states[0, WHITENED, few.size :] = truth.whitened

    def is_current(self) -> bool:
        """Say whether the remembered log density still belongs to this density."""
        chain = self.chain
        if chain.mover is None:
            return self._ordinary().is_current()
        if isinstance(chain.mover, Slicing):
            return bool(self._whole().try_at(chain.position) == chain.output[-1])
        if self._walker is not None:
            self._walker.go_to(self._walker.z)
        return bool(self._walking(chain.mover).lp == chain.output[-1])

    def move_to(self, position: Floats) -> None:
        """Go on from `position`, because it or the density was changed from outside."""
        chain = self.chain
        if chain.mover is None:
            return self._ordinary().move_to(position)
        chain.unbilled += 1
        if isinstance(chain.mover, Slicing):
            chain.position[:], chain.output[-1] = position, self._whole().try_at(position)
        else:
            walker, is_moved = self._walking(chain.mover), (position != chain.position).any()
            point = position[self._offer.few]
            walker.go_to(walker.emulation.emulator.whitened(point) if is_moved else walker.z)
            if is_moved and isinstance(walker.truth, Latent):
                walker.truth.whiten(position[walker.truth.many])
                walker.go_to(walker.z)
            self._note(walker)
        if not math.isfinite(chain.output[-1]):
            raise self.target.bad_start(position)
        return None

    def end_warm_up(self) -> None:
        """Fix the kernel."""
        self.chain.settling = None
        if self.chain.mover is None:
            self._ordinary().end_warm_up()

    def advance(self, positions: Floats, stats: Any) -> int:
        """Fill some of the rows, at least one, with new draws. Return how many."""
        chain, count = self.chain, 1
        if chain.mover is None:
            return self._ordinary().advance(positions, stats)
        if isinstance(chain.settling, Resting):
            count = len(stats)
            stats["emulated"], stats["acceptance_rate"], stats["energy"] = True, 1.0, np.nan
            stats["n_steps"] = 0
        elif isinstance(chain.mover, Slicing):
            self._slice(chain.mover, stats[0])
        else:
            walker = self._walking(chain.mover)
            stats[0] = walker.draw(chain.mover.tries * self._thin).record
            self._note(walker)
        stats["n_steps"][0] += chain.unbilled
        positions[:count], stats["lp"][:count] = chain.position, chain.output[-1]
        stats["n_trajectories"][:count] = np.maximum(stats["n_trajectories"][0], 1)
        chain.draw, chain.unbilled = chain.draw + count, 0
        return count

    def _slice(self, slicing: Slicing, record: Any) -> None:
        chain, truth = self.chain, self._whole()
        position, logp, calls, counts = chain.position, chain.output[-1], truth.calls, np.zeros(2)

        def log_density(point: Floats) -> float:
            failures, found = truth.failures, truth.try_at(point)
            if truth.failures > failures:  # which matters unless the slice has stepped far out
                steps = np.linalg.solve(slicing.axes.T, point - position)
                record["diverging"] |= np.abs(steps).max() < _NEAR_AXES
            return found

        for _ in range(1 if chain.settling else self._thin):
            position, logp, *steps = sweep(slicing, log_density, position, logp, self.rng)
            counts += steps
        chain.position[:], chain.output[-1] = position, logp
        record["nstep_out"], record["nstep_in"] = counts
        record["n_steps"], record["acceptance_rate"] = truth.calls - calls, 1.0
        record["energy"] = np.nan
        if isinstance(chain.settling, SliceTuner):
            chain.mover = chain.settling.update(slicing, position, logp)
        spread = np.linalg.norm(slicing.axes, axis=0)
        chain.maps = Composition([Diagonal(position.copy(), spread)])
