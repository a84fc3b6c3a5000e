"""Surrogate transitions as a kernel, around another for the chains that no emulator suits."""

from collections.abc import Collection, Sequence

import numpy as np

from pymc_chmc.kernels.exact import ExactDensity
from pymc_chmc.kernels.interface import Chain, Columns, Context, Kernel, Sections, Start, State
from pymc_chmc.kernels.options import Options
from pymc_chmc.kernels.surrogate.chain import SurrogateChain, SurrogateState
from pymc_chmc.kernels.surrogate.choice import emulators_of
from pymc_chmc.kernels.surrogate.correction import CorrectedChain, Emulation
from pymc_chmc.kernels.surrogate.joining import joined
from pymc_chmc.kernels.surrogate.latent.density import LatentDensity
from pymc_chmc.kernels.surrogate.shared import Emulators
from pymc_chmc.support.wording import in_some, listed
from pymc_chmc.target.target import Continuous

LEAST_TUNE = 100  # a shorter warm-up costs less than the fit would


class SurrogateKernel:
    """See `Kernel`. With no `emulators`, it only serves stored chains that have one."""

    def __init__(
        self, density: Continuous, options: Options, emulators: Emulators | None, other: Kernel
    ) -> None:
        self._density, self._options = density, options
        self._emulators, self._other = emulators, other
        self.stats = list(dict.fromkeys([*other.stats, *["emulated"] * bool(emulators)]))
        self.is_frugal = bool(emulators) or other.is_frugal
        self.never_stuck: Collection[str] = other.never_stuck

    def _emulation(self, start: Start, threads: int = 1) -> Emulation | None:
        is_long = start.tune is None or start.tune >= LEAST_TUNE
        if self._emulators and is_long and start.is_fixed and start.earlier is None:
            return self._emulators.emulation(start.position, self._options.coupling, threads)
        return None

    def prepare(self, starts: Sequence[Start], threads: int) -> None:
        own = 1 if self._density.target.runs_user_code else threads
        self._other.prepare([x for x in starts if not self._emulation(x, own)], threads)

    def _exact(self, emulation: Emulation, context: Context) -> ExactDensity:
        if not (self._emulators and np.array_equal(self._emulators.few, emulation.few)):
            self._emulators = emulators_of(self._density, emulation.few)
        given = context.conditional
        exact = self._emulators.exact(emulation.sites, given.values if given else None)
        exact.limits = context.limits
        return exact

    def start(self, start: Start, context: Context) -> Chain:
        if shared := self._emulation(start):
            exact, jitters = self._exact(shared, context), self._options.jitters(warms_up=True)
            found = exact.finite_start(start.position[shared.few], jitters, context.rng)
            if found and (corrected := joined(shared, exact, *found, context.rng)):
                return SurrogateChain.at(corrected, self._density, context)
            start = start._replace(spent=exact.calls)
        return self._other.start(start, context)

    def resume(self, state: State, context: Context) -> Chain:
        if not isinstance(state, SurrogateState):
            return self._other.resume(state, context)
        exact, count = self._exact(state.emulation, context), state.emulation.few.size
        if isinstance(exact, LatentDensity):
            exact.whitened = state.whitened[count:].copy()
        corrected = CorrectedChain(state.emulation, exact, context.rng)
        corrected.go_to(state.whitened[:count].copy())
        return SurrogateChain(state, self._density, corrected, context)

    def explain(self, states: Sequence[State], stats: Columns) -> Sections:
        sections = self._other.explain(states, stats)
        if "emulated" not in stats:
            return sections
        used, lines = np.asarray(stats["emulated"]).any(axis=1), []
        if used.any() and self._emulators:
            chance, cost = (
                np.asarray(stats[n])[used].mean() for n in ("acceptance_rate", "n_steps")
            )
            names = listed(self._density.target.names(self._emulators.few), 8)
            lines.append(
                f"{names}: {chance:.0%} of its proposals accepted, for {cost:.1f} true "
                f"evaluations a draw{in_some(int(used.sum()), used.size)}"
            )
            if latents := self._density.size - self._emulators.few.size:
                lines.append(f"{latents} latent coordinates are whitened given those")
        if not used.all():
            instead = "slice sampling" if "nstep_in" in stats else "ordinary transitions"
            lines.append(
                f"none paid, so {instead} took over{in_some(int((~used).sum()), used.size)}"
            )
        return sections | {"Emulator": lines}
