"""Trajectories of many chains at once: one column a chain, one matrix product a step."""

from typing import Any, NamedTuple

import numpy as np

from pymc_chmc.kernels.hmc.integrators import Scheme
from pymc_chmc.kernels.hmc.kinetic import KineticEnergy, pair_velocity
from pymc_chmc.native.jit import Floats, entry
from pymc_chmc.paper.gaussian.precision import Precision, not_positive_definite

_MAX_ENERGY_ERROR = 1000.0


class Path(NamedTuple):
    """`n_steps` counts matrix products, and `step_size` is the time for each."""

    step_size: float
    n_steps: int
    scheme: Scheme


@entry
def _kick_and_drift(
    position: Floats,
    momentum: Floats,
    gradient: Floats,
    scale: Floats,
    kick: float,
    drift: float,
    coupling: float,
) -> None:
    size, chains = position.shape
    for first in range(0, size - 1, 2):
        second = first + 1
        for chain in range(chains):
            u = momentum[first, chain] - kick * scale[first] * gradient[first, chain]
            v = momentum[second, chain] - kick * scale[second] * gradient[second, chain]
            momentum[first, chain], momentum[second, chain] = u, v
            position[first, chain] += drift * scale[first] * pair_velocity(u, v, coupling)
            position[second, chain] += drift * scale[second] * pair_velocity(v, u, coupling)
    for chain in range(chains if size % 2 else 0):
        momentum[-1, chain] -= kick * scale[-1] * gradient[-1, chain]
        position[-1, chain] += drift * scale[-1] * momentum[-1, chain]


class Ensemble:
    """All chains' positions, as deviations from the mean."""

    def __init__(self, precision: Precision, position: Floats, rng: np.random.Generator) -> None:
        self._precision, self._rng = precision, rng
        self.position = np.ascontiguousarray(position)
        self._gradient = precision.times(self.position)
        self._potential = self._potential_at(self.position, self._gradient)
        self._momentum: Floats | None = None

    def transition(self, kinetic: KineticEnergy, path: Path, refresh: float) -> dict[str, Any]:
        """Move every chain, and return each one's statistics."""
        start = self._start_momentum(kinetic, refresh)
        start_energy = self._potential + kinetic.energy(start.T)
        position, momentum, gradient = self.position.copy(), start.copy(), self._gradient
        scale, coupling = self._precision.scale, kinetic.coupling
        kicks, drifts = (
            path.step_size * len(path.scheme.drifts) * np.array(s) for s in path.scheme
        )
        with np.errstate(all="ignore"):
            for index in range(path.n_steps):
                stage = index % len(drifts)
                # A step's last kick merges with the next one's first.
                kick = kicks[stage] + (kicks[-1] if index and not stage else 0.0)
                _kick_and_drift(position, momentum, gradient, scale, kick, drifts[stage], coupling)
                gradient = self._precision.times(position)
            _kick_and_drift(position, momentum, gradient, scale, kicks[-1], 0.0, coupling)
            potential = self._potential_at(position, gradient)
            energy = potential + kinetic.energy(momentum.T)
            error = np.where(np.isfinite(energy), energy - start_energy, np.inf)
        acceptance = np.exp(-np.maximum(error, 0.0))
        rejected = self._rng.random(len(error)) >= acceptance
        position[:, rejected] = self.position[:, rejected]
        gradient[:, rejected] = self._gradient[:, rejected]
        momentum[:, rejected] = -start[:, rejected]
        self.position, self._gradient, self._momentum = position, gradient, momentum
        self._potential = np.where(rejected, self._potential, potential)
        return {
            "lp": -self._potential,
            "energy": np.where(rejected, start_energy, energy),
            "energy_error": error,
            "acceptance_rate": acceptance,
            "diverging": error > _MAX_ENERGY_ERROR,
        }

    def forget_momentum(self) -> None:
        """Have the next transition redraw every momentum."""
        self._momentum = None

    def _start_momentum(self, kinetic: KineticEnergy, refresh: float) -> Floats:
        size, chains = self.position.shape
        if self._momentum is None or refresh == 1:
            return np.ascontiguousarray(kinetic.draw((chains, size), self._rng).T)
        redrawn = np.less(self._rng.random(chains), refresh)
        if redrawn.any():
            self._momentum[:, redrawn] = kinetic.draw((int(redrawn.sum()), size), self._rng).T
        return self._momentum

    @staticmethod
    def _potential_at(position: Floats, gradient: Floats) -> Floats:
        potential: Floats = 0.5 * np.einsum("ij,ij->j", position, gradient)
        # Overflow in a divergent trajectory is no evidence.
        if ((potential < 0) & (potential > -1e100)).any():
            raise not_positive_definite("the sampler reached an x with x @ precision @ x < 0")
        return potential
