"""Given the factors of a precision, turn white noise into latent variables, and back.

`x = L⁻ᵀ·D^-½·u`, plus `Q⁻¹·b` if the factors are followed by a `b`. The functions take any map
with `latents`, a `pattern` and `constraints`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_chmc.maps.scale_map.compiled import factor, reflections
from pymc_chmc.maps.scale_map.compiled.elimination import Pattern
from pymc_chmc.native.jit import Floats, inner
from pymc_chmc.native.vectors import copy, fill

_COST_PER_ENTRY, _COST_PER_COLUMN = 10.0, 40.0  # of a solve and its adjoint
_SAFE_PRODUCT = 1e100  # one logarithm serves a product of pivots while it stays within this factor


class Work(NamedTuple):
    """Arrays with a leading axis of two hold values, and then their adjoints."""

    entries: Floats  # of the factors, then of any b
    vectors: Floats  # the constraints' normals, then the mean, all whitened
    mirrors: Floats
    whitened: Floats
    latent: Floats
    spreads: Floats  # D^-½

    @classmethod
    def of(cls, entries: int, constraints: Floats) -> "Work":
        """Return new arrays."""
        count, size = constraints.shape
        shapes = (2, entries), (2, count + 1, size), (2, count, size), (2, size), size, (2, size)
        return cls(*map(np.zeros, shapes))


def cost(pattern: Pattern, solves: int) -> float:
    """Estimate the multiply-adds of a step that solves for so many vectors besides the noise."""
    return (1 + solves) * (_COST_PER_ENTRY * pattern.rows.size + _COST_PER_COLUMN * pattern.size)


@inner
def _solved_vectors(gaussian: Any, work: Work) -> int:
    return len(gaussian.constraints) + int(work.entries.shape[1] > gaussian.pattern.rows.size)


@inner
def prepare(gaussian: Any, work: Work) -> float:
    """Do all that depends on the factors alone, and return the log-Jacobian."""
    pattern, entries, vectors = gaussian.pattern, work.entries[0], work.vectors[0]
    spreads = work.spreads[0]
    for j in range(spreads.size):
        spreads[j] = entries[pattern.starts[j]]
    for j in range(spreads.size):
        # Any pivot but zero gives a bijection, so the density stays whole where Q is indefinite.
        spreads[j] = 1.0 / math.sqrt(abs(spreads[j]))
    log_jacobian, product = 0.0, 1.0
    for j in range(spreads.size):
        product *= spreads[j]
        if not 1.0 / _SAFE_PRODUCT < product < _SAFE_PRODUCT:
            log_jacobian, product = log_jacobian + math.log(product), 1.0
    fill(vectors[-1], 0.0)
    for k in range(_solved_vectors(gaussian, work)):
        last, vector = k == len(vectors) - 1, vectors[k]
        copy(entries[pattern.rows.size :] if last else gaussian.constraints[k], vector)
        factor.solve(pattern, entries, vector)
        for j in range(spreads.size):
            vector[j] *= spreads[j]
    return log_jacobian + math.log(product) - reflections.find_mirrors(vectors, work.mirrors[0])


@inner
def _prepare_back(gaussian: Any, work: Work) -> None:
    pattern, factors, adjoints = gaussian.pattern, work.entries[0], work.entries[1]
    spreads, by_log_spread = work.spreads[0], work.spreads[1]
    vectors, mirrors = work.vectors, work.mirrors
    reflections.find_mirrors_back(vectors[0], mirrors[0], vectors[1], mirrors[1])
    for k in range(_solved_vectors(gaussian, work)):
        vector, adjoint = vectors[0, k], vectors[1, k]
        for j in range(spreads.size):
            by_log_spread[j] += vector[j] * adjoint[j]
            adjoint[j] *= spreads[j]
            vector[j] /= spreads[j]
        factor.solve_back(pattern, factors, vector, adjoint, adjoints)
    copy(vectors[1, -1], adjoints[pattern.rows.size :])
    for j in range(spreads.size):
        adjoints[pattern.starts[j]] = -0.5 * (1.0 + by_log_spread[j]) / factors[pattern.starts[j]]


@inner
def colour(gaussian: Any, work: Work, point: Floats) -> None:
    """Replace the point's noise by latent variables."""
    latents, whitened, latent = gaussian.latents, work.whitened[0], work.latent
    mean, mirrors = work.vectors[0, -1], work.mirrors[0]
    fill(whitened[latents.size :], 0.0)
    for j in range(latents.size):
        whitened[j] = mean[j] + point[latents[j]]
    for k in range(len(mirrors) - 1, -1, -1):
        reflections.reflect(mirrors[k], whitened)
    for j in range(latent.size):
        latent[j] = work.spreads[0, j] * whitened[j]
    factor.solve_transposed(gaussian.pattern, work.entries[0], latent, -1.0)
    for j in range(latents.size):
        point[latents[j]] = latent[j]


@inner
def colour_back(gaussian: Any, work: Work, gradient: Floats) -> None:
    """Carry a gradient back to the noise, and fill in the one in the entries."""
    latents, whitened, adjoint = gaussian.latents, work.whitened[0], work.vectors[1, -1]
    fill(adjoint[latents.size :], 0.0)
    for j in range(latents.size):
        adjoint[j] = gradient[latents[j]]
    factors, adjoints = work.entries[0], work.entries[1]
    factor.solve_transposed_back(gaussian.pattern, factors, work.latent, adjoint, adjoints)
    for j in range(adjoint.size):
        adjoint[j] *= work.spreads[0, j]
        work.spreads[1, j] = whitened[j] * adjoint[j]
    for k in range(work.mirrors.shape[1]):
        fill(work.mirrors[1, k], 0.0)
        reflections.reflect_back(work.mirrors[0, k], whitened, adjoint, work.mirrors[1, k])
    fill(adjoint[latents.size :], 0.0)
    for j in range(latents.size):
        gradient[latents[j]] = adjoint[j]
    _prepare_back(gaussian, work)


@inner
def whiten(gaussian: Any, work: Work, point: Floats) -> None:
    """Undo `colour`, and leave the arrays as it would have."""
    latents, whitened, latent = gaussian.latents, work.whitened[0], work.latent
    free = work.whitened[1]
    for j in range(latents.size):
        latent[j] = point[latents[j]]
    for k in range(len(gaussian.constraints)):
        total = 0.0
        for j in range(latents.size):
            total += gaussian.constraints[k, j] * latent[j]
        latent[latent.size - 1 - k] = total
    copy(latent, whitened)
    factor.solve_transposed(gaussian.pattern, work.entries[0], whitened, 1.0)
    for j in range(whitened.size):
        free[j] = whitened[j] = whitened[j] / work.spreads[0, j]
    for k in range(len(gaussian.constraints)):
        reflections.reflect(work.mirrors[0, k], free)
    for j in range(latents.size):
        point[latents[j]] = free[j] - work.vectors[0, -1, j]
