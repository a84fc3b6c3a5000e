"""Whiten the latent variables by a Gaussian that depends on the scales.

With scales `θ`, `x = Q(θ)⁻¹·b(θ) + L⁻ᵀ·D^-½·u`, where `Q = L·D·Lᵀ`. A sum of many latent variables
would make `Q` dense, so it is one more variable, which a constraint ties to the rest.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_chmc.maps.conditional import factor, reflections
from pymc_chmc.maps.conditional.elimination import Pattern
from pymc_chmc.maps.interface import Preimage, Routines
from pymc_chmc.native import tape
from pymc_chmc.native.jit import Floats, entry, inner
from pymc_chmc.native.vectors import copy, fill

# Timed against the multiply-adds of the low-rank map.
COST_PER_UPDATE, _COST_PER_LOOK_UP = 2.0, 5.0
_COST_PER_ENTRY, _COST_PER_COLUMN, _COST_PER_TERM, _COST_PER_INSTRUCTION = 25.0, 70.0, 6.0, 20.0
_SAFE_PRODUCT = 1e100  # one logarithm serves a product of pivots while it stays within this factor


class Terms(NamedTuple):
    """`Q`'s entries, then `b`'s: constants, plus weights times slots of the tape, by slot."""

    constants: Floats
    starts: Any
    targets: Any
    weights: Floats


class _Scratch(NamedTuple):
    """Arrays with a leading axis of two hold values, and then their adjoints."""

    slots: Floats
    slopes: Floats
    entries: Floats  # of Q or its factors, then of b
    vectors: Floats  # the constraints' normals, then the mean, all whitened
    mirrors: Floats
    whitened: Floats
    latent: Floats
    spreads: Floats  # D^-½


class ConditionalGaussian(NamedTuple):
    """`scales` and `latents` are coordinates; `latents` and `constraints` are in `Q`'s order."""

    scales: Any
    latents: Any
    tape: tape.Tape
    terms: Terms
    pattern: Pattern
    constraints: Floats  # row `k` has -1 for the `k`th variable from the end, which is the sum

    def routines(self) -> Routines:
        """Return what the kernel calls."""
        count, size = self.constraints.shape
        steps = self.tape.numbers.size
        shapes = [(2, 1 + self.scales.size + steps), (steps, 2), (2, self.terms.constants.size)]
        shapes += [(2, count + 1, size), (2, count, size), (2, size), (size,), (2, size)]
        return Routines(_forward, _pull_back, _Scratch(*map(np.zeros, shapes)))

    def inverse(self, positions: Floats, gradients: Floats) -> Preimage:
        """Undo the map."""
        points, forces = (np.array(rows, order="C", ndmin=2) for rows in (positions, gradients))
        log_jacobians = np.empty(len(points))
        _inverse(self, self.routines().scratch, points, forces, log_jacobians)
        rows = 0 if positions.ndim == 1 else slice(None)
        return points[rows], forces[rows], log_jacobians[rows]

    def cost(self) -> float:
        """Estimate the multiply-adds of a step."""
        solves = _COST_PER_ENTRY * self.pattern.rows.size + _COST_PER_COLUMN * self.pattern.size
        return (
            COST_PER_UPDATE * self.pattern.updates()
            + _COST_PER_LOOK_UP * self.pattern.targets.size
            + solves * (1 + len(self.constraints) / 2)
            + _COST_PER_TERM * self.terms.weights.size
            + _COST_PER_INSTRUCTION * self.tape.numbers.size
        )

    def stats(self) -> dict[str, Any]:
        """Report how many coordinates follow the scales."""
        return {"metric_latents": self.latents.size}


@inner
def _assemble(gaussian: ConditionalGaussian, scratch: _Scratch, point: Floats) -> None:
    terms, slots, entries = gaussian.terms, scratch.slots[0], scratch.entries[0]
    slots[0] = 1.0
    for k in range(gaussian.scales.size):
        slots[1 + k] = point[gaussian.scales[k]]
    tape.run(gaussian.tape, slots, scratch.slopes)
    copy(terms.constants, entries)
    for slot in range(slots.size):
        value = slots[slot]
        for t in range(terms.starts[slot], terms.starts[slot + 1]):
            entries[terms.targets[t]] += terms.weights[t] * value


@inner
def _assemble_back(gaussian: ConditionalGaussian, scratch: _Scratch, gradient: Floats) -> None:
    terms, slots, entries = gaussian.terms, scratch.slots[1], scratch.entries[1]
    for slot in range(slots.size):
        total = 0.0
        for t in range(terms.starts[slot], terms.starts[slot + 1]):
            total += terms.weights[t] * entries[terms.targets[t]]
        slots[slot] = total
    tape.run_back(gaussian.tape, scratch.slopes, slots)
    for k in range(gaussian.scales.size):
        gradient[gaussian.scales[k]] += slots[1 + k]


@inner
def _prepare(gaussian: ConditionalGaussian, scratch: _Scratch, point: Floats) -> float:
    """Do all that depends on the scales alone, and return the log-Jacobian."""
    pattern, entries, vectors = gaussian.pattern, scratch.entries[0], scratch.vectors[0]
    spreads = scratch.spreads[0]
    _assemble(gaussian, scratch, point)
    factor.factorise(pattern, entries)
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
    for k in range(len(vectors)):
        last, vector = k == len(vectors) - 1, vectors[k]
        copy(entries[pattern.rows.size :] if last else gaussian.constraints[k], vector)
        factor.solve(pattern, entries, vector)
        for j in range(spreads.size):
            vector[j] *= spreads[j]
    return log_jacobian + math.log(product) - reflections.find_mirrors(vectors, scratch.mirrors[0])


@inner
def _prepare_back(gaussian: ConditionalGaussian, scratch: _Scratch, gradient: Floats) -> None:
    pattern, factors, adjoints = gaussian.pattern, scratch.entries[0], scratch.entries[1]
    spreads, by_log_spread = scratch.spreads[0], scratch.spreads[1]
    vectors, mirrors = scratch.vectors, scratch.mirrors
    reflections.find_mirrors_back(vectors[0], mirrors[0], vectors[1], mirrors[1])
    for k in range(vectors.shape[1]):
        vector, adjoint = vectors[0, k], vectors[1, k]
        for j in range(spreads.size):
            by_log_spread[j] += vector[j] * adjoint[j]
            adjoint[j] *= spreads[j]
            vector[j] /= spreads[j]
        factor.solve_back(pattern, factors, vector, adjoint, adjoints)
    copy(vectors[1, -1], adjoints[pattern.rows.size :])
    for j in range(spreads.size):
        adjoints[pattern.starts[j]] = -0.5 * (1.0 + by_log_spread[j]) / factors[pattern.starts[j]]
    factor.factorise_back(pattern, factors, adjoints, by_log_spread)
    _assemble_back(gaussian, scratch, gradient)


@inner
def _forward(gaussian: ConditionalGaussian, scratch: _Scratch, point: Floats) -> float:
    log_jacobian = _prepare(gaussian, scratch, point)
    latents, whitened, latent = gaussian.latents, scratch.whitened[0], scratch.latent
    mean, mirrors = scratch.vectors[0, -1], scratch.mirrors[0]
    fill(whitened[latents.size :], 0.0)
    for j in range(latents.size):
        whitened[j] = mean[j] + point[latents[j]]
    for k in range(len(mirrors) - 1, -1, -1):
        reflections.reflect(mirrors[k], whitened)
    for j in range(latent.size):
        latent[j] = scratch.spreads[0, j] * whitened[j]
    factor.solve_transposed(gaussian.pattern, scratch.entries[0], latent, -1.0)
    for j in range(latents.size):
        point[latents[j]] = latent[j]
    return log_jacobian


@inner
def _pull_back(gaussian: ConditionalGaussian, scratch: _Scratch, gradient: Floats) -> float:
    latents, whitened, adjoint = gaussian.latents, scratch.whitened[0], scratch.vectors[1, -1]
    fill(adjoint[latents.size :], 0.0)
    for j in range(latents.size):
        adjoint[j] = gradient[latents[j]]
    factors, adjoints = scratch.entries[0], scratch.entries[1]
    factor.solve_transposed_back(gaussian.pattern, factors, scratch.latent, adjoint, adjoints)
    for j in range(adjoint.size):
        adjoint[j] *= scratch.spreads[0, j]
        scratch.spreads[1, j] = whitened[j] * adjoint[j]
    for k in range(scratch.mirrors.shape[1]):
        fill(scratch.mirrors[1, k], 0.0)
        reflections.reflect_back(scratch.mirrors[0, k], whitened, adjoint, scratch.mirrors[1, k])
    fill(adjoint[latents.size :], 0.0)
    for j in range(latents.size):
        gradient[latents[j]] = adjoint[j]
    _prepare_back(gaussian, scratch, gradient)
    return 0.0


@entry
def _inverse(
    gaussian: ConditionalGaussian,
    scratch: _Scratch,
    points: Floats,
    gradients: Floats,
    log_jacobians: Floats,
) -> None:
    latents, whitened, latent = gaussian.latents, scratch.whitened[0], scratch.latent
    free = scratch.whitened[1]
    for row in range(len(points)):
        log_jacobians[row] = _prepare(gaussian, scratch, points[row])
        for j in range(latents.size):
            latent[j] = points[row, latents[j]]
        for k in range(len(gaussian.constraints)):
            total = 0.0
            for j in range(latents.size):
                total += gaussian.constraints[k, j] * latent[j]
            latent[latent.size - 1 - k] = total
        copy(latent, whitened)
        factor.solve_transposed(gaussian.pattern, scratch.entries[0], whitened, 1.0)
        for j in range(whitened.size):
            free[j] = whitened[j] = whitened[j] / scratch.spreads[0, j]
        for k in range(len(gaussian.constraints)):
            reflections.reflect(scratch.mirrors[0, k], free)
        for j in range(latents.size):
            points[row, latents[j]] = free[j] - scratch.vectors[0, -1, j]
        _pull_back(gaussian, scratch, gradients[row])
