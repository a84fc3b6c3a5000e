"""One chain in `pm.sample`'s loop, where others may change its point or its density."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_chmc.compiler.symbolic.layout import Point
from pymc_chmc.kernels.interface import Chain, Context, Start, State
from pymc_chmc.planner import Sampler


def fingerprint(point: Point) -> bytes:
    """Return what shows whether a point has moved."""
    return b"".join([np.asarray(value).tobytes() for value in point.values()])


@dataclass
class Stepping:
    """What the step remembers of the chain that it is serving."""

    tune: int | None = None
    state: State | None = None
    last_point: bytes = b""
    is_fixed: bool = True  # as far as has been seen
    builds: int = 0  # the target's, when `chain` was made
    # These two hold this process's addresses.
    chain: Chain | None = None
    rng: np.random.Generator | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"chain": None, "rng": None}

    def caught_up(
        self, sampler: Sampler, point: Point, rng: np.random.Generator, is_tuning: bool
    ) -> Chain:
        """Return the chain at `point`, with all that it remembers up to date."""
        target, state, builds = sampler.target, self.state, self.builds
        is_moved = fingerprint(point) != self.last_point
        is_stale = target.condition(point, in_mid_chain=state is not None)
        chain = self.chain if target.builds == builds and rng is self.rng else None
        if state is not None and state.needs_fixed_density and is_stale:
            state.unbilled += chain is not None
            is_stale = target.builds != builds or (chain is not None and not chain.is_current())
            if is_stale:
                self.tune = self.tune and max(1, self.tune - state.draw)
                state, self.is_fixed = None, False
        if state is None or chain is None:
            sampler.kernel.prepare([], 1)
        if state is None:
            tune = (self.tune or None) if is_tuning else 0
            start = Start(target.layout.flatten(point), tune, is_fixed=self.is_fixed)
            chain, is_moved, is_stale = sampler.kernel.start(start, Context(rng)), False, False
        elif chain is None:
            chain = sampler.kernel.resume(state, Context(rng))
            is_stale = not chain.is_current()
        if is_moved or is_stale:
            chain.move_to(target.layout.flatten(point))
        self.chain, self.state, self.rng, self.builds = chain, chain.state, rng, target.builds
        return chain
