"""The dynamics itself: trace a trajectory, and measure how chaotic it is."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq

from pymc_chmc.bridge import compat
from pymc_chmc.kernels.hmc.chain import HmcChain
from pymc_chmc.kernels.hmc.integrators import FORCE, MOMENTUM
from pymc_chmc.kernels.hmc.kinetic import KineticEnergy
from pymc_chmc.kernels.hmc.starting import begin
from pymc_chmc.kernels.hmc.state import HmcState
from pymc_chmc.kernels.interface import Context, Start, draws_of
from pymc_chmc.kernels.options import Options
from pymc_chmc.native import blas
from pymc_chmc.native.jit import Floats
from pymc_chmc.paper.flow import flow
from pymc_chmc.report import plots
from pymc_chmc.support import checks
from pymc_chmc.target.density import Density
from pymc_chmc.target.variables import continuous_variables, model_in_use

_WARM_UP_DRAWS = 400
_LARGEST_DEFAULT_STEP = 0.02
_STEPS_BETWEEN_RENORMALISING = 10


@dataclass(frozen=True)
class Trajectory:
    """One row for each time. Positions are unconstrained; momenta are whitened."""

    time: Floats
    position: Floats
    momentum: Floats
    energy: Floats
    labels: tuple[str, ...]

    def plot(self, coordinates: tuple[int, int] = (0, 1)) -> Any:
        """Draw the phase plot of two coordinates and the first one's spectrum."""
        return plots.trajectory(self, coordinates)


@dataclass(frozen=True)
class LyapunovSpectrum:
    """Exponents, largest first, and their running estimates with one row for each time."""

    exponents: Floats
    time: Floats
    history: Floats

    def plot(self) -> Any:
        """Draw the spectrum and how its estimate settles."""
        return plots.lyapunov(self)


class _Dynamics:
    """A model's Hamiltonian flow, and a state to start it from."""

    def __init__(
        self,
        model: Any,
        coupling: float,
        duration: float,
        step_size: float | None,
        scaling: Any,
        position: Any,
        momentum: Any,
        energy: float | None,
        random_seed: Any,
    ) -> None:
        self.kinetic = KineticEnergy(coupling)
        duration = checks.real("duration", duration, 0)
        step = None if step_size is None else checks.real("step_size", step_size, 0)
        energy = None if energy is None else checks.real("energy", energy, 0)
        self.rng = compat.get_random_generator(checks.generator("random_seed", random_seed))
        model = model_in_use(model)
        point = model.initial_point(0)
        self.density = Density(model, continuous_variables(model), point, {})
        size = self.density.size
        if position is not None:
            position = checks.finite_vector("position", position, size)
        if momentum is not None:
            momentum = checks.finite_vector("momentum", momentum, size)

        # Warm-up ignores `coupling`, so that one seed gives every coupling the same start.
        metric = "diag" if scaling is None else "auto"
        options = Options(coupling=0.0, integrator="leapfrog", metric=metric, scaling=scaling)
        chain = HmcChain(HmcState.new(options, size), self.density, Context(self.rng))
        tune = _WARM_UP_DRAWS if position is None or scaling is None or step is None else 0
        begin(chain, options, Start(self.density.example if position is None else position, tune))
        stats = draws_of(chain, tune)[1]
        if position is not None:
            chain.move_to(position)

        self.binding = chain.binding
        self.step = step or min(_LARGEST_DEFAULT_STEP, float(stats["step_size"][-1]) / 8)
        self.n_steps = max(1, round(duration / self.step))
        self.start = chain.state.phase.copy()
        momentum = self.kinetic.draw(size, self.rng) if momentum is None else momentum
        self.start[MOMENTUM] = momentum if energy is None else self._with_energy(momentum, energy)

    def _with_energy(self, momentum: Floats, energy: float) -> Floats:
        if not momentum.any():
            raise ValueError("momentum is zero, so it cannot be scaled to energy. Leave one out.")
        reach = 2 * math.sqrt(2 * energy) / float(np.linalg.norm(momentum))
        factor = brentq(lambda f: self.kinetic.energy(f * momentum) - energy, 0.0, reach)
        return np.asarray(factor * momentum)

    def advance(self, states: Floats, n_steps: int) -> Floats:
        """Move the states in place, and return their log densities."""
        system, logps = self.binding.system, np.empty(len(states))
        flow(system, states, self.step, n_steps, self.kinetic.coupling, False, logps)
        if not np.isfinite(logps).all():
            raise ValueError(
                f"The trajectory left the region where the density is finite, at step_size="
                f"{self.step:.3g}. Pass a smaller step_size or a lower energy."
            )
        return logps


def trace_trajectory(
    model: Any = None,
    *,
    coupling: float = 1.0,
    duration: float = 100.0,
    step_size: float | None = None,
    scaling: Any = None,
    position: Any = None,
    momentum: Any = None,
    energy: float | None = None,
    random_seed: Any = None,
) -> Trajectory:
    """Follow one leapfrog trajectory for `duration`, without redrawing the momentum.

    A short warm-up supplies any of `position` (a flat, unconstrained vector), `scaling` (a
    precision, as for `ChaoticHMC`) and `step_size` that is left out. `momentum` is whitened, and
    is drawn if left out; `energy` rescales it to that kinetic energy.
    """
    with blas.one_thread:
        dynamics = _Dynamics(
            model, coupling, duration, step_size, scaling, position, momentum, energy, random_seed
        )
        state = dynamics.start[None]
        positions, momenta = np.empty((2, dynamics.n_steps + 1, dynamics.density.size))
        logps = np.empty(len(positions))
        for index in range(len(logps)):
            logps[index] = dynamics.advance(state, min(index, 1))[0]
            positions[index], momenta[index] = dynamics.binding.system.position, state[0, MOMENTUM]
    return Trajectory(
        time=dynamics.step * np.arange(len(logps), dtype=np.float64),
        position=positions,
        momentum=momenta,
        energy=dynamics.kinetic.energy(momenta) - logps,
        labels=dynamics.density.layout.labels(),
    )


def lyapunov_spectrum(
    model: Any = None,
    *,
    coupling: float = 1.0,
    duration: float = 1000.0,
    n_exponents: int | None = None,
    step_size: float | None = None,
    scaling: Any = None,
    position: Any = None,
    momentum: Any = None,
    energy: float | None = None,
    random_seed: Any = None,
) -> LyapunovSpectrum:
    """Estimate the largest `n_exponents` Lyapunov exponents (by default all 2·D) of a trajectory.

    The other arguments are those of `trace_trajectory`. A step costs `2·n_exponents + 1`
    gradients. Regular motion gives about `log(duration) / duration` rather than zero.
    """
    count = 0 if n_exponents is None else checks.integer("n_exponents", n_exponents, 1)
    with blas.one_thread:
        dynamics = _Dynamics(
            model, coupling, duration, step_size, scaling, position, momentum, energy, random_seed
        )
        dimension = 2 * dynamics.density.size
        if count > dimension:
            raise ValueError(f"n_exponents must be at most 2·D = {dimension}, got {count}.")
        growth = _log_growth(dynamics, count or dimension)
    time = np.cumsum(np.full(len(growth), dynamics.step * _STEPS_BETWEEN_RENORMALISING))
    history = np.cumsum(growth, axis=0) / time[:, None]
    history = history[:, np.argsort(-history[-1])]
    return LyapunovSpectrum(exponents=history[-1], time=time, history=history)


def _log_growth(dynamics: _Dynamics, count: int) -> Floats:
    """Benettin's method. Central differences move the tangents, so no Hessian is needed."""
    size, entries = dynamics.density.size, dynamics.density.layout.entries
    offset = max(float(np.finfo(dtype).eps) for *_, dtype in entries) ** 0.4
    tangents = np.linalg.qr(dynamics.rng.standard_normal((2 * size, count)))[0]
    states = np.repeat(dynamics.start[None], 2 * count + 1, axis=0)
    phase = states[:, :FORCE]
    growth = np.empty((max(1, dynamics.n_steps // _STEPS_BETWEEN_RENORMALISING), count))
    for row in growth:
        shifts = offset * tangents.T.reshape(count, 2, size)
        phase[1::2], phase[2::2] = phase[0] + shifts, phase[0] - shifts
        dynamics.advance(states, _STEPS_BETWEEN_RENORMALISING)
        moved = (phase[1::2] - phase[2::2]).reshape(count, -1).T / (2 * offset)
        tangents, triangle = np.linalg.qr(moved)
        row[:] = np.log(np.abs(triangle.diagonal()))
    return growth
