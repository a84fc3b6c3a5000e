"""A log density as kernels without a gradient call it: counted, and with failures as -inf."""

import math

import numpy as np

from pymc_chmc.compiler.expressions.nodes import Ints
from pymc_chmc.native.evaluator import Evaluator, Limits, VectorFunction
from pymc_chmc.native.jit import Floats
from pymc_chmc.target.angles import NO_ANGLES


class ExactDensity:
    """One thread's function of the few parameters. It remembers the last point that was kept."""

    calls = failures = 0
    angles = NO_ANGLES
    middle: Floats | None = None  # an emulator knows only the turn of each angle around it
    limits = Limits()

    def _count(self) -> None:
        self.limits.check()
        self.calls += 1

    def _possible(self, logp: float) -> float:
        self.failures += not math.isfinite(logp)
        return float(logp) if math.isfinite(logp) else -math.inf

    def values(self, points: Floats) -> Floats:
        """Return the log density that the emulator is fitted to."""
        return np.array([self.try_at(point) for point in points], float)

    def try_at(self, point: Floats) -> float:
        """Return the log density that a move of the few parameters is judged by."""
        raise NotImplementedError

    def keep(self) -> None:
        """Accept the last point that was tried."""

    def surplus(self) -> float:
        """Return about what `try_at` gives beyond `values`, at any point."""
        return 0.0

    def finite_start(
        self, centre: Floats, jitters: tuple[float, ...], rng: np.random.Generator
    ) -> tuple[Floats, float] | None:
        """Return a point near `centre` and its log density, if one of the tries is possible."""
        for jitter in jitters:
            point = centre + rng.uniform(-jitter, jitter, centre.size)
            if math.isfinite(level := self.values(point[None])[0]):
                return point, level
        return None

    def in_its_turn(self, point: Floats) -> Floats:
        """Return the same point, with each angle within half a turn of the middle."""
        if self.middle is None or not self.angles.size:
            return point
        turns = np.zeros(point.size)
        turns[self.angles] = np.round((point - self.middle)[self.angles] / (2 * np.pi))
        return point - 2 * np.pi * turns


class WholeDensity(ExactDensity):
    """The density itself, as a function of all its coordinates."""

    def __init__(self, function: VectorFunction, angles: Ints) -> None:
        self._evaluator, self.angles = Evaluator(function), angles

    def try_at(self, point: Floats) -> float:
        """Return the log density."""
        if not np.isfinite(point).all() or (self.in_its_turn(point) != point).any():
            return -math.inf
        self._count()
        return self._possible(self._evaluator.map(point[None])[0, -1])
