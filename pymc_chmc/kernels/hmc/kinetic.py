"""The kinetic energy that couples momenta in pairs: its value, its velocity and its draw."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_chmc.native.calls import Stream, uniform
from pymc_chmc.native.jit import Floats, entry, inner, outlined
from pymc_chmc.support import checks


@inner
def pair_energy(u: float, v: float, coupling: float) -> float:
    """Return one pair's energy. With `v = 0` it is that of an odd last coordinate."""
    return 0.5 * (u * u + v * v + coupling * (u * u) * (v * v))


@inner
def pair_velocity(u: float, v: float, coupling: float) -> float:
    """Return the derivative of `pair_energy` with respect to `u`."""
    return u * (1.0 + coupling * v * v)


@inner
def draw_pair(stream: Stream, coupling: float) -> tuple[float, float]:
    """Draw two standard normals (by the polar method) until the quartic term accepts them."""
    while True:
        u, v = 2.0 * uniform(stream) - 1.0, 2.0 * uniform(stream) - 1.0
        radius = u * u + v * v
        if 0.0 < radius < 1.0:
            factor = math.sqrt(-2.0 * math.log(radius) / radius)
            u, v = u * factor, v * factor
            quartic, chance = pair_energy(u, v, coupling) - pair_energy(u, v, 0.0), uniform(stream)
            if chance < 1.0 - quartic or chance < math.exp(-quartic):  # the first spares an exp
                return u, v


@outlined
def kinetic_energy(momentum: Floats, coupling: float) -> float:
    """Return the energy of a vector of whitened momenta."""
    total = pair_energy(momentum[-1], 0.0, coupling) if momentum.size % 2 else 0.0
    for pair in range(momentum.size // 2):
        total += pair_energy(momentum[2 * pair], momentum[2 * pair + 1], coupling)
    return total


@inner
def drift(position: Floats, momentum: Floats, time: float, coupling: float) -> None:
    """Move `position` for `time` at the velocity of `momentum`."""
    for pair in range(momentum.size // 2):
        u, v = momentum[2 * pair], momentum[2 * pair + 1]
        position[2 * pair] += time * pair_velocity(u, v, coupling)
        position[2 * pair + 1] += time * pair_velocity(v, u, coupling)
    if momentum.size % 2:
        position[-1] += time * momentum[-1]


@outlined
def draw_momentum(momentum: Floats, stream: Stream, coupling: float) -> None:
    """Fill `momentum` with an exact draw from `exp(-energy)`."""
    for pair in range(momentum.size // 2):
        momentum[2 * pair], momentum[2 * pair + 1] = draw_pair(stream, coupling)
    if momentum.size % 2:
        momentum[-1] = draw_pair(stream, 0.0)[0]


@entry
def _energies(momenta: Floats, coupling: float, energies: Floats) -> None:
    for row in range(len(momenta)):
        energies[row] = kinetic_energy(momenta[row], coupling)


@entry
def _velocities(momenta: Floats, coupling: float, velocities: Floats) -> None:
    for row in range(len(momenta)):
        drift(velocities[row], momenta[row], 1.0, coupling)


@entry
def _draws(momenta: Floats, coupling: float, stream: Stream) -> None:
    for row in range(len(momenta)):
        draw_momentum(momenta[row], stream, coupling)


def _rows(momentum: ArrayLike) -> tuple[Floats, tuple[int, ...]]:
    array = checks.real_array("momentum", momentum)
    if array.ndim == 0 or array.shape[-1] == 0:
        raise ValueError(f"momentum needs a last axis of coordinates, got shape {array.shape}.")
    return np.array(array.reshape(-1, array.shape[-1]), order="C"), array.shape


@dataclass(frozen=True)
class KineticEnergy:
    """`K = (u² + v² + coupling·u²v²) / 2`, summed over neighbouring pairs of whitened momenta.

    Coordinates run along the last axis, and an odd last one is Gaussian.
    """

    coupling: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "coupling", checks.coupling(self.coupling))

    def energy(self, momentum: ArrayLike) -> Any:
        """Return `K`: a number for one vector, an array for a stack of them."""
        rows, shape = _rows(momentum)
        energies = np.empty(len(rows))
        _energies(rows, self.coupling, energies)
        return energies.reshape(shape[:-1])[()]

    def velocity(self, momentum: ArrayLike) -> Floats:
        """Return the gradient of `K`."""
        rows, shape = _rows(momentum)
        velocities = np.zeros_like(rows)
        _velocities(rows, self.coupling, velocities)
        return velocities.reshape(shape)

    def draw(self, shape: int | tuple[int, ...], rng: Any = None) -> Floats:
        """Draw momenta from `exp(-K)` by rejection. `rng` is a seed or a NumPy generator."""
        lengths = [checks.integer("shape", length, 1) for length in np.atleast_1d(shape)]
        generator = checks.generator("rng", rng)
        momenta = np.empty(lengths)
        with generator.bit_generator.lock:
            _draws(momenta.reshape(-1, lengths[-1]), self.coupling, Stream.of(generator))
        return momenta
