"""One chain that moves by an emulator. It is tuned as it starts, so its warm-up costs nothing."""

import math
from dataclasses import dataclass

import numpy as np

from pymc_chmc.kernels.interface import Context
from pymc_chmc.kernels.stats import Stats
from pymc_chmc.kernels.surrogate.correction import CorrectedChain, Emulation
from pymc_chmc.kernels.surrogate.latent.density import LatentDensity
from pymc_chmc.native.jit import Floats
from pymc_chmc.target.target import Continuous


@dataclass(eq=False)
class SurrogateState:
    """See `State`."""

    emulation: Emulation
    position: Floats
    whitened: Floats  # the few parameters' `z`, followed by any latent variables' `u`
    lp: float
    deviations: Floats
    draw: int = 0
    unbilled: int = 0
    is_warming_up: bool = False

    gradient, tuning, needs_fixed_density = None, None, True

    def spread(self) -> Floats:
        return self.deviations


@dataclass
class SurrogateChain:
    """See `Chain`."""

    state: SurrogateState
    _density: Continuous
    _corrected: CorrectedChain
    _context: Context

    @classmethod
    def at(
        cls, corrected: CorrectedChain, density: Continuous, context: Context
    ) -> "SurrogateChain":
        """Return a new one, where `corrected` is."""
        emulation, exact = corrected.emulation, corrected.exact
        position, whitened, deviations = np.zeros((3, density.size))
        deviations[emulation.few] = np.linalg.norm(emulation.emulator.peak.root, axis=1)
        if isinstance(exact, LatentDensity):
            deviations[exact.many] = exact.spreads()
        state = SurrogateState(emulation, position, whitened, 0.0, deviations, 0, exact.calls, True)
        chain = cls(state, density, corrected, context)
        chain._note()
        return chain

    def _note(self) -> None:
        state, corrected, few = self.state, self._corrected, self.state.emulation.few
        state.position[few], state.whitened[: few.size] = corrected.point, corrected.z
        state.lp = corrected.lp
        if isinstance(exact := corrected.exact, LatentDensity):
            state.position[exact.many], state.whitened[few.size :] = exact.latents(), exact.whitened

    def advance(self, positions: Floats, stats: Stats) -> int:
        state, count = self.state, 1
        if state.is_warming_up:
            count = len(stats)
            stats["emulated"], stats["acceptance_rate"], stats["energy"] = True, 1.0, np.nan
            stats["n_trajectories"] = 1
        else:
            stats[0] = self._corrected.draw(state.emulation.tries * self._context.thin).record
            self._note()
        stats["n_steps"][0] += state.unbilled
        positions[:count], stats["lp"][:count] = state.position, state.lp
        state.draw, state.unbilled = state.draw + count, 0
        return count

    def freeze(self) -> None:
        self.state.is_warming_up = False

    def move_to(self, position: Floats) -> None:
        state, corrected = self.state, self._corrected
        is_moved, emulation = (position != state.position).any(), state.emulation
        corrected.go_to(
            emulation.emulator.whitened(position[emulation.few]) if is_moved else corrected.z
        )
        if is_moved and isinstance(exact := corrected.exact, LatentDensity):
            exact.whiten(position[exact.many])
            corrected.go_to(corrected.z)
        self._note()
        state.unbilled += 1
        if not math.isfinite(state.lp):
            raise self._density.bad_start(position)

    def is_current(self) -> bool:
        self._corrected.go_to(self._corrected.z)
        return self._corrected.lp == self.state.lp
