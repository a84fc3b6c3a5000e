"""Each transition's integrator, step size and step count, which all chains share."""

import math

import numpy as np

from pymc_chmc.kernels.hmc.integrators import FOURTH_ORDER, LEAPFROG
from pymc_chmc.kernels.hmc.plan import JITTER
from pymc_chmc.kernels.hmc.warmup.path_length import unit_length
from pymc_chmc.kernels.options import Options
from pymc_chmc.paper.gaussian.ensemble import Path
from pymc_chmc.paper.gaussian.precision import Precision

# About the largest squared momentum that a long run meets in one pair.
_RARE_SQUARED_MOMENTUM = 24.0
_STABLE_STEP = 1.2  # over the highest frequency; leapfrog blows up at 2
# For each product, the fourth-order scheme goes this share of leapfrog's way at the same
# stability, and its step shrinks only as D^(-1/8), against D^(-1/4).
_FOURTH_ORDER_SHARE = 0.35
_FEWEST_CORRELATION_TIMES = 10


class Paths:
    """Aims for a quarter period of the widest direction, in steps that the narrowest can bear."""

    def __init__(self, precision: Precision, options: Options, fewest_steps: int | None) -> None:
        self._options, self._fewest_steps = options, fewest_steps or 1
        coupling = options.coupling
        self._length = unit_length(coupling, precision.size) / math.sqrt(precision.smallest)
        stiffness = precision.largest * (1 + coupling)
        # The mean acceptance does not show the rare, fast pair that makes a chain stick.
        stable = _STABLE_STEP / math.sqrt(stiffness + coupling * _RARE_SQUARED_MOMENTUM)
        accurate, self._scheme = precision.size**-0.25, LEAPFROG
        fourth = _FOURTH_ORDER_SHARE * precision.size**-0.125, _FOURTH_ORDER_SHARE * stable
        fixed = options.step_size or options.n_steps
        fits = options.max_steps >= len(FOURTH_ORDER.drifts)
        if fits and not fixed and min(fourth) > 1.2 * min(accurate, stable):
            (accurate, stable), self._scheme = fourth, FOURTH_ORDER
        self._largest = stable / (1 + JITTER) if options.n_steps else stable
        self.step_size = options.step_size or min(accurate / math.sqrt(stiffness), self._largest)
        self._updates = 0

    def choose(self, rng: np.random.Generator) -> Path:
        """Return the next path."""
        options, jitter = self._options, rng.uniform(1 - JITTER, 1 + JITTER)
        if options.n_steps:
            n_steps = int(rng.integers(self._fewest_steps, options.n_steps + 1))
            tuned = jitter * min(self.step_size, self._length / n_steps)
            return Path(options.step_size or tuned, n_steps, LEAPFROG)
        length = jitter * self._length
        if options.step_size:
            n_steps = min(max(1, round(length / self.step_size)), options.max_steps)
            return Path(self.step_size, n_steps, LEAPFROG)
        stages = len(self._scheme.drifts)
        n_steps = stages * math.ceil(length / self.step_size / stages)
        most = options.max_steps - options.max_steps % stages
        return Path(length / n_steps, min(n_steps, most), self._scheme)

    def tune(self, acceptance: float, *, may_grow: bool) -> None:
        """Move a step size that the user left open toward the target acceptance."""
        if not self._options.step_size:
            self._updates += 1
            miss = acceptance - self._options.target_accept
            gain = 1.5 * (self._updates + 2) ** -0.7
            change = math.exp(gain * (miss if may_grow else min(miss, 0.0)))
            self.step_size = min(self.step_size * change, self._largest)

    def shortfall(self, transitions: int) -> str | None:
        """Explain why paths are too short for a run of this many transitions, if they are."""
        options, needed = self._options, self._length / self.step_size
        need = f"The widest direction needs about {needed:.0f} steps a draw"
        if not options.n_steps:
            capped = f"{need}, but max_steps={options.max_steps}, so it mixes slowly."
            return f"{capped} Raise max_steps." if needed > options.max_steps else None
        # Shorter paths make a random walk.
        correlation_time = (2 * needed / (self._fewest_steps + options.n_steps)) ** 2
        if correlation_time > max(4, transitions / _FEWEST_CORRELATION_TIMES):
            return f"{need}, so this run is too short to explore it. Raise n_steps or leave it out."
        return None
