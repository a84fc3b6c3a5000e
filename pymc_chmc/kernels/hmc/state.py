"""What a chain of Hamiltonian transitions remembers."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pymc_chmc.kernels.hmc.integrators import MOMENTUM, WHITENED
from pymc_chmc.kernels.hmc.plan import Plan
from pymc_chmc.kernels.hmc.warmup.schedule import WarmUp
from pymc_chmc.kernels.hmc.warmup.step_size import new_tuners
from pymc_chmc.kernels.options import Options
from pymc_chmc.kernels.tuning import Tuning
from pymc_chmc.maps.diagonal import Diagonal
from pymc_chmc.maps.interface import Binding, Composition, through
from pymc_chmc.native.evaluator import Evaluator, Placeholder
from pymc_chmc.native.jit import Floats

_SPREAD_DRAWS = 16


@dataclass(eq=False)
class HmcState:
    """See `State`."""

    maps: Composition
    plan: Plan
    tuners: NDArray[np.void]  # of each integrator's step size
    phase: Floats  # rows for the whitened position, the momentum and the force
    point: Floats  # the position with its whitened log density, and the model's output there
    draw: int = 0
    unbilled: int = 0
    warm_up: WarmUp | None = None

    needs_fixed_density = False

    @classmethod
    def new(cls, options: Options, size: int, shares_model: bool = False) -> Self:
        """Return that of a chain which has not started."""
        maps = options.fixed_metric(size) or Composition([Diagonal(np.zeros(size), np.ones(size))])
        plan, phase = options.first_plan(size, reserved=int(shares_model)), np.zeros((3, size))
        phase[MOMENTUM] = np.nan  # not drawn yet
        return cls(maps, plan, new_tuners(size), phase, np.zeros((2, size + 1)))

    @property
    def position(self) -> Floats:
        return self.point[0, :-1]

    @property
    def output(self) -> Floats:
        """The gradient followed by the log density, as a view."""
        return self.point[1]

    @property
    def lp(self) -> float:
        return float(self.point[1, -1])

    @property
    def gradient(self) -> Floats:
        return self.point[1, :-1]

    @property
    def is_warming_up(self) -> bool:
        return self.warm_up is not None

    @property
    def tuning(self) -> Tuning:
        return Tuning(self.maps, self.plan, self.tuners, self.phase[WHITENED])

    def spread(self) -> Floats | None:
        if self.is_warming_up:
            return None
        size = self.position.size
        # Each coordinate takes every quantile once, since so few draws would misjudge its width.
        quantiles = special.ndtri((np.arange(_SPREAD_DRAWS) + 0.5) / _SPREAD_DRAWS)
        whitened = np.random.default_rng(0).permuted(np.tile(quantiles[:, None], size), axis=0)
        binding = Binding(self.maps, Evaluator(Placeholder(size)))
        points = through(binding, whitened, evaluate=False).positions
        return 1.5 * np.median(np.abs(points - np.median(points, axis=0)), axis=0)
