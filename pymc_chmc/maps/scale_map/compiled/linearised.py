"""The map that follows the scales, to first order in them, which needs no factorisation.

The mean, `L` and `log D` are linear in the scales. That is a bijection for any scales, and as good
as the full map where they are well known.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_chmc.maps.interface import Preimage, Routines, inverse_by
from pymc_chmc.maps.scale_map.compiled import colouring
from pymc_chmc.maps.scale_map.compiled.elimination import Pattern
from pymc_chmc.maps.scale_map.compiled.gaussian import ConditionalGaussian
from pymc_chmc.native.jit import Floats, inner
from pymc_chmc.native.vectors import copy

_COST_PER_SLOPE = 2.5  # a pass each way, through more numbers than the fastest cache holds


class _Scratch(NamedTuple):
    mean: Floats
    log_changes: Floats  # of the pivots
    work: colouring.Work


class LinearisedGaussian(NamedTuple):
    """Row 0 of `factors` and `means` is the value at `centre`; each scale's slopes follow."""

    scales: Any
    latents: Any
    pattern: Pattern
    constraints: Floats
    centre: Floats
    pivots: Floats  # at the centre; `factors` holds the change in their logarithms
    factors: Floats
    means: Floats

    @classmethod
    def of(cls, full: ConditionalGaussian, point: Floats, widths: Floats) -> "LinearisedGaussian":
        """Return the secants of the `full` map over these widths about the point's scales."""
        diagonal = full.pattern.starts[:-1]
        pivots = np.abs(full.factors_and_mean(point)[0][diagonal])

        def at(shift: Any) -> Floats:
            moved = point.copy()
            moved[full.scales] += shift
            factors, mean = full.factors_and_mean(moved)
            factors[diagonal] = np.log(np.abs(factors[diagonal]) / pivots)
            return np.concatenate([factors, mean])

        slopes = [(at(shift) - at(-shift)) / (2 * shift.sum()) for shift in np.diag(widths)]
        parts = np.split(np.array([at(0.0), *slopes]), [full.pattern.rows.size], axis=1)
        layout = full.scales, full.latents, full.pattern, full.constraints
        return cls(*layout, point[full.scales], pivots, *map(np.ascontiguousarray, parts))

    @staticmethod
    def cost_for(gaussian: Any) -> float:
        """Estimate the multiply-adds of a step, for this map or for a full one's first order."""
        slopes = (1 + gaussian.scales.size) * (gaussian.pattern.rows.size + gaussian.latents.size)
        solves = colouring.cost(gaussian.pattern, len(gaussian.constraints))
        return float(_COST_PER_SLOPE * slopes + solves)

    def routines(self) -> Routines:
        """Return what the kernel calls."""
        work = colouring.Work.of(self.pattern.rows.size, self.constraints)
        scratch = _Scratch(np.zeros(self.latents.size), np.zeros(self.pattern.size), work)
        return Routines(_forward, _pull_back, scratch)

    def inverse(self, positions: Floats, gradients: Floats) -> Preimage:
        """Undo the map."""
        return inverse_by(_undo, self, positions, gradients)

    def cost(self) -> float:
        """Estimate the multiply-adds of a step."""
        return self.cost_for(self)

    def stats(self) -> dict[str, Any]:
        """Report how many coordinates follow the scales."""
        return {"metric_latents": self.latents.size}


@inner
def _combine(gaussian: LinearisedGaussian, rows: Floats, point: Floats, total: Floats) -> None:
    copy(rows[0], total)
    for k in range(gaussian.scales.size):
        change = point[gaussian.scales[k]] - gaussian.centre[k]
        for i in range(total.size):
            total[i] += change * rows[k + 1, i]


@inner
def _combine_back(
    gaussian: LinearisedGaussian, rows: Floats, adjoint: Floats, gradient: Floats
) -> None:
    for k in range(gaussian.scales.size):
        total = 0.0
        for i in range(adjoint.size):
            total += rows[k + 1, i] * adjoint[i]
        gradient[gaussian.scales[k]] += total


@inner
def _prepare(gaussian: LinearisedGaussian, scratch: _Scratch, point: Floats) -> float:
    factors, starts = scratch.work.entries[0], gaussian.pattern.starts
    _combine(gaussian, gaussian.means, point, scratch.mean)
    _combine(gaussian, gaussian.factors, point, factors)
    for j in range(gaussian.pivots.size):
        change = scratch.log_changes[j] = factors[starts[j]]
        # The exponential to second order is cheap, and as surely positive.
        factors[starts[j]] = gaussian.pivots[j] * (1.0 + change * (1.0 + 0.5 * change))
    return colouring.prepare(gaussian, scratch.work)


@inner
def _forward(gaussian: LinearisedGaussian, scratch: _Scratch, point: Floats) -> float:
    log_jacobian = _prepare(gaussian, scratch, point)
    colouring.colour(gaussian, scratch.work, point)
    for j in range(gaussian.latents.size):
        point[gaussian.latents[j]] += scratch.mean[j]
    return log_jacobian


@inner
def _pull_back(gaussian: LinearisedGaussian, scratch: _Scratch, gradient: Floats) -> float:
    by_mean, by_factors = scratch.mean, scratch.work.entries[1]
    for j in range(gaussian.latents.size):
        by_mean[j] = gradient[gaussian.latents[j]]
    _combine_back(gaussian, gaussian.means, by_mean, gradient)
    colouring.colour_back(gaussian, scratch.work, gradient)
    for j in range(gaussian.pivots.size):
        slope = gaussian.pivots[j] * (1.0 + scratch.log_changes[j])
        by_factors[gaussian.pattern.starts[j]] *= slope
    _combine_back(gaussian, gaussian.factors, by_factors, gradient)
    return 0.0


@inner
def _undo(gaussian: LinearisedGaussian, scratch: _Scratch, point: Floats) -> float:
    log_jacobian = _prepare(gaussian, scratch, point)
    for j in range(gaussian.latents.size):
        point[gaussian.latents[j]] -= scratch.mean[j]
    colouring.whiten(gaussian, scratch.work, point)
    return log_jacobian
