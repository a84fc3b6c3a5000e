"""What one Markov chain remembers."""

from typing import TYPE_CHECKING

import numpy as np

from pymc_chmc.chain.options import Options
from pymc_chmc.core.integrators import MOMENTUM
from pymc_chmc.maps.diagonal import Diagonal
from pymc_chmc.maps.interface import Composition
from pymc_chmc.native.jit import Floats
from pymc_chmc.warmup.schedule import WarmUp
from pymc_chmc.warmup.step_size import new_tuners
from pymc_chmc.warmup.sweeps import SweepTuner

if TYPE_CHECKING:
    from pymc_chmc.chain.dear.driver import Resting
    from pymc_chmc.chain.dear.emulation import Emulation
    from pymc_chmc.warmup.slicing import SliceTuner, Slicing


class Chain:
    """All of a chain but its generator. It pickles, and holds no model."""

    def __init__(
        self,
        options: Options,
        size: int,
        fixed_metric: Composition | None,
        *,
        shares_model: bool = False,
    ) -> None:
        self.options = options
        self.maps = fixed_metric or Composition([Diagonal(np.zeros(size), np.ones(size))])
        self.plan = options.first_plan(size, reserved=int(shares_model))
        self.tuners = new_tuners(size)
        self.warm_up: WarmUp | None = None
        # In place of the plan and its warm-up, on a dear density.
        self.mover: Emulation | Slicing | None = None
        self.settling: Resting | SliceTuner | SweepTuner | None = None
        self.discrete, self.key = np.zeros(0), 0  # their last values, and the draw-back's seed
        self.in_model: Floats | None = None  # the position, where a transport makes it another
        self.states = np.zeros((3, 3, size))
        self.points = np.zeros((2, 2, size + 1))
        self.states[0, MOMENTUM] = np.nan  # not drawn yet
        self.draw = 0
        self.unbilled = 0

    @property
    def is_warming_up(self) -> bool:
        """Whether the kernel may still change."""
        return self.warm_up is not None or self.settling is not None

    @property
    def position(self) -> Floats:
        """The current position, as a view."""
        return self.points[0, 0, :-1]

    @property
    def whole_position(self) -> Floats:
        """The position in the model's coordinates, followed by any discrete values."""
        position = self.position if self.in_model is None else self.in_model
        return np.concatenate([position, self.discrete])

    @property
    def output(self) -> Floats:
        """The gradient at the current position followed by the log density, as a view."""
        return self.points[0, 1]
