"""The sampler's options, checked once for the step and for `sample`."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_chmc.compiler.expressions.nodes import Ints
from pymc_chmc.kernels.hmc.plan import Plan
from pymc_chmc.kernels.hmc.warmup.path_length import unit_length
from pymc_chmc.maps.diagonal import Diagonal
from pymc_chmc.maps.fitting.tuning import Brief, Proposal
from pymc_chmc.maps.interface import Composition
from pymc_chmc.maps.low_rank import LowRank
from pymc_chmc.support import checks

METRICS = ("auto", "static", "diag", "low_rank", "dense")
INTEGRATORS = ("auto", "leapfrog", "split")
DEFAULT_TARGET_ACCEPT = 0.8
MAX_DENSE_SIZE = 5000
_JITTERS = (1.0,) * 11 + tuple(0.3**power for power in range(1, 15)) + (0.0,)


@dataclass
class Options:
    """`ChaoticHMC`'s arguments; see its docstring."""

    coupling: float = 1.0
    step_size: float | None = None
    n_steps: int | None = None
    path_length: float | None = None
    max_steps: int = 1024
    metric: str = "auto"
    integrator: str = "auto"
    scaling: Any = None
    is_cov: bool = False
    refresh: float = 1.0
    jitter: bool = True
    target_accept: float = DEFAULT_TARGET_ACCEPT
    Emax: float = 1000.0
    emulate: bool = True

    def __post_init__(self) -> None:
        self.coupling = checks.coupling(self.coupling)
        self.max_steps = checks.integer("max_steps", self.max_steps, 1)
        self.metric = checks.choice("metric", self.metric, METRICS)
        self.integrator = checks.choice("integrator", self.integrator, INTEGRATORS)
        self.is_cov = checks.flag("is_cov", self.is_cov)
        self.refresh = checks.refresh(self.refresh, stacklevel=5)
        self.jitter = checks.flag("jitter", self.jitter)
        self.emulate = checks.flag("emulate", self.emulate)
        self.target_accept = checks.real("target_accept", self.target_accept, 0, 1)
        self.Emax = checks.real("Emax", self.Emax, 0, ends="(]")
        self._check_path()
        if self.scaling is not None:
            self.scaling = checks.real_array("scaling", self.scaling).copy()
            if self.metric != "auto":
                raise ValueError(
                    f"scaling fixes the metric, so metric={self.metric!r} has nothing to fit. "
                    "Give one of the two."
                )

    def _check_path(self) -> None:
        if self.step_size is not None:
            self.step_size = checks.real("step_size", self.step_size, 0)
        if self.path_length is not None:
            self.path_length = checks.real("path_length", self.path_length, 0)
        if self.n_steps is not None:
            self.n_steps = checks.integer("n_steps", self.n_steps, 1)
        if None not in (self.step_size, self.n_steps, self.path_length):
            raise ValueError(
                "step_size, n_steps and path_length were all given, but any two fix the third. "
                "Leave one out."
            )
        if self.n_steps is not None and self.n_steps > self.max_steps:
            raise ValueError(
                f"n_steps={self.n_steps} exceeds max_steps={self.max_steps}. Raise max_steps."
            )
        if self.step_size and self.path_length:
            needed = self.path_length / self.step_size
            if needed >= self.max_steps + 0.5:
                raise ValueError(
                    f"path_length / step_size is {needed:.0f} steps, which exceeds "
                    f"max_steps={self.max_steps}. Raise max_steps."
                )

    @property
    def follows_scales(self) -> bool:
        """Whether warm-up may use a map that follows the scales."""
        return self.metric == "auto" and self.scaling is None

    @property
    def may_emulate(self) -> bool:
        """Whether an emulator is allowed. It is not where the user has fixed the dynamics."""
        return self.emulate and self.may_repeat and self.scaling is None

    @property
    def may_repeat(self) -> bool:
        """Whether warm-up may make a draw of several transitions."""
        return not (self.step_size or self.n_steps or self.path_length or self.refresh < 1)

    def jitters(self, warms_up: bool) -> tuple[float, ...]:
        """Return how far each try may move a start, until the density is finite."""
        return _JITTERS if warms_up and self.jitter else (0.0,)

    def first_plan(self, size: int, reserved: int) -> Plan:
        """Return the plan that the options ask for, with a guess for all that they leave open."""
        step, unit = self.step_size or 0.0, unit_length(self.coupling, size)
        if self.n_steps and self.path_length:
            step = self.path_length / self.n_steps
        return Plan(
            coupling=self.coupling,
            step_size=step,
            n_steps=self.n_steps or 0,
            length=self.path_length or unit,
            exact_length=self.path_length is not None,
            shortest=unit,
            explore=False,
            repeats=1,
            split=self.integrator == "split",
            trial_every=0,
            retry=self.step_size is None and self.n_steps is None,
            refresh=self.refresh,
            max_steps=self.max_steps,
            reserved=reserved,
            max_energy_error=self.Emax,
            target_accept=self.target_accept,
            adapt=False,
        )

    def brief(
        self, size: int, gradient_cost: float, proposal: Proposal | None, angles: Ints
    ) -> Brief:
        """Return what warm-up is to tune."""
        metric = self.metric.replace("static", "auto") if self.scaling is None else "fixed"
        return Brief(size, gradient_cost, metric, self.integrator == "auto", proposal, angles)

    def fixed_metric(self, size: int) -> Composition | None:
        """Check the options against the dimension, and return the metric that `scaling` fixes."""
        if self.metric == "dense" and size > MAX_DENSE_SIZE:
            raise ValueError(
                f"metric='dense' is limited to {MAX_DENSE_SIZE} dimensions, and the model has "
                f"{size}: fitting it would take about {64 * size**2 / 1e9:.0f} GB of memory a "
                "chain. Use metric='low_rank' or 'auto'."
            )
        if self.scaling is None:
            return None
        return _metric_from_scaling(self.scaling, 0.5 if self.is_cov else -0.5, size)


def _metric_from_scaling(scaling: Any, power: float, size: int) -> Composition:
    if size == 1 and scaling.ndim == 0:
        scaling = scaling.reshape(1)
    if scaling.shape not in ((size,), (size, size)):
        raise ValueError(
            f"scaling must have shape ({size},) or ({size}, {size}), one entry for each "
            f"unconstrained coordinate of vars, got {scaling.shape}."
        )
    if not np.isfinite(scaling).all():
        raise ValueError("scaling must be finite; remove its NaN and infinite entries.")
    diagonal = scaling if scaling.ndim == 1 else scaling.diagonal()
    if (diagonal <= 0).any():
        raise ValueError(
            f"scaling must be positive definite, but diagonal entry {diagonal.argmin()} is "
            f"{diagonal.min():g}. Make every diagonal entry positive."
        )
    rescale = Diagonal(np.zeros(size), diagonal**power)
    if np.count_nonzero(scaling) == size:
        return Composition([rescale])
    correlation = scaling / np.outer(np.sqrt(diagonal), np.sqrt(diagonal))
    if np.abs(correlation - correlation.T).max() > 1e-6:
        raise ValueError("scaling must be symmetric. Pass (scaling + scaling.T) / 2.")
    values, vectors = np.linalg.eigh(correlation)
    if values[0] <= math.ulp(1.0) * size:
        raise ValueError(
            f"scaling must be positive definite, but its correlations have an eigenvalue of "
            f"{values[0]:.3g}. Add a little to its diagonal, or pass the diagonal alone."
        )
    return Composition([LowRank(np.ascontiguousarray(vectors.T), values**power), rescale])
