"""What the chains of a run share, and what each one owns."""

import contextlib
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_chmc.compiler.symbolic.layout import Point
from pymc_chmc.kernels.interface import Chain, Kernel, State
from pymc_chmc.kernels.stats import is_optional
from pymc_chmc.kernels.tuning import Tuning
from pymc_chmc.native import blas
from pymc_chmc.native.evaluator import Limits, VectorFunction
from pymc_chmc.native.jit import Floats
from pymc_chmc.target.outputs import Outputs
from pymc_chmc.target.target import Target

# Another processor or release rounds differently. User code, such as a solver, may do worse.
TOLERANCE, LOOSE_TOLERANCE = 1e-9, 1e-5


@dataclass
class Job:
    """What all chains share. Nothing in it is written to while they run."""

    target: Target
    kernel: Kernel
    outputs: Outputs
    tune: int
    total: int  # draws a chain, warm-up included
    keeps_warm_up: bool
    thin: int
    optional_stats: list[str]

    @property
    def runs_user_code(self) -> bool:
        """Whether the density or the recorded values do."""
        return self.target.runs_user_code or self.outputs.runs_user_code

    @property
    def is_vector_code(self) -> bool:
        """Whether the density and the recorded values both are."""
        return self.target.is_vector_code and self.outputs.is_vector_code

    @property
    def cheapest_density(self) -> VectorFunction:
        """A function whose last output is the log density, with no more code than the kernel's."""
        return self.target.values() if self.kernel.is_frugal else self.target

    def keep_stats_of(self, earlier: Iterable[Hashable]) -> None:
        """Report what an earlier run did. Its release may have found other scales."""
        self.optional_stats = [str(name) for name in earlier if is_optional(str(name))]

    @property
    def first_kept(self) -> int:
        """The first draw that goes into the result."""
        return 0 if self.keeps_warm_up else self.tune

    def recorded_at(self, position: Floats) -> Point:
        """Return the values that a draw there would record, each with a leading axis of 1."""
        rows = np.zeros((1, self.outputs.size))
        with blas.one_thread, contextlib.suppress(Exception):  # no chain may ever come here
            rows = self.outputs(position[None])
        return self.outputs.variables(rows)

    def other_value(self, position: Floats, values: Point) -> str | None:
        """Name a variable whose value is not what this model records at the position."""
        now = self.recorded_at(position) if values and not self.outputs.is_random else {}
        for name in now.keys() & values.keys():
            old, new = (
                np.where(np.isfinite(v), v * 1.0, np.nan) for v in (values[name], now[name][0])
            )
            known = ~np.isnan(old)
            largest = np.abs(old[known]).max(initial=0.0)
            if not np.allclose(new[known], old[known], 0.0, LOOSE_TOLERANCE * largest + TOLERANCE):
                return name
        return None


@dataclass
class SeededChain:
    """What one chain owns. It has no `state` before it starts."""

    rng: np.random.Generator
    start: Floats
    earlier: Tuning | None = None  # to start from
    state: State | None = None
    survey: Any = None  # of the posterior around it, by which a store knows its model
    # These two serve one process, from one segment to the next.
    running: Chain | None = None
    limits: Limits = field(default_factory=Limits)

    @property
    def draw(self) -> int:
        """How many it has made, warm-up included."""
        return self.state.draw if self.state else 0

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"running": None, "limits": Limits()}
