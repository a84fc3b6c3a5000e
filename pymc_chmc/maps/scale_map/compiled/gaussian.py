"""Whiten the latent variables by a Gaussian that depends on the scales.

With scales `θ`, `x = Q(θ)⁻¹·b(θ) + L⁻ᵀ·D^-½·u`, where `Q = L·D·Lᵀ`. A sum of many latent variables
would make `Q` dense, so it is one more variable, which a constraint ties to the rest.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_chmc.maps.interface import Preimage, Routines, inverse_by
from pymc_chmc.maps.scale_map.compiled import colouring, factor, tape
from pymc_chmc.maps.scale_map.compiled.elimination import Pattern
from pymc_chmc.native import routines
from pymc_chmc.native.jit import Floats, inner
from pymc_chmc.native.vectors import copy

# Timed against the multiply-adds of the low-rank map.
COST_PER_UPDATE, _COST_PER_LOOK_UP = 2.0, 7.0
_COST_PER_ROW, _COST_PER_TERM, _COST_PER_INSTRUCTION = 40.0, 9.0, 20.0


class Terms(NamedTuple):
    """`Q`'s entries, then `b`'s: constants, plus weights times slots of the tape, by slot."""

    constants: Floats
    starts: Any
    targets: Any
    weights: Floats


class _Scratch(NamedTuple):
    slots: Floats  # values, and then their adjoints
    slopes: Floats
    work: colouring.Work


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
        steps = self.tape.numbers.size
        slots, slopes = np.zeros((2, 1 + self.scales.size + steps)), np.zeros((steps, 2))
        work = colouring.Work.of(self.terms.constants.size, self.constraints)
        return Routines(_forward, _pull_back, _Scratch(slots, slopes, work))

    def inverse(self, positions: Floats, gradients: Floats) -> Preimage:
        """Undo the map."""
        return inverse_by(_undo, self, positions, gradients)

    def factors_and_mean(self, point: Floats) -> tuple[Floats, Floats]:
        """Return the factors and the latent variables' mean at the scales of this point."""
        point, scratch = point.copy(), self.routines().scratch
        point[self.latents] = 0.0
        routines.Bound(_forward, self, scratch, point.size)(point)
        return scratch.work.entries[0, : self.pattern.rows.size], point[self.latents]

    def within(self, lows: Floats, highs: Floats) -> "ConditionalGaussian":
        """Return the map that follows each scale between these limits, and stands still beyond."""
        limited, shift = self.tape.behind_limits(lows, highs)
        starts = np.insert(self.terms.starts, 1, np.repeat(self.terms.starts[1], shift))
        return self._replace(tape=limited, terms=self.terms._replace(starts=starts))

    def cost(self) -> float:
        """Estimate the multiply-adds of a step."""
        return (
            COST_PER_UPDATE * self.pattern.updates()
            + _COST_PER_LOOK_UP * self.pattern.targets.size
            + _COST_PER_ROW * self.pattern.rows.size
            + colouring.cost(self.pattern, 1 + len(self.constraints))
            + _COST_PER_TERM * self.terms.weights.size
            + _COST_PER_INSTRUCTION * self.tape.numbers.size
        )

    def stats(self) -> dict[str, Any]:
        """Report how many coordinates follow the scales."""
        return {"metric_latents": self.latents.size}


@inner
def _assemble(gaussian: ConditionalGaussian, scratch: _Scratch, point: Floats) -> None:
    terms, slots, entries = gaussian.terms, scratch.slots[0], scratch.work.entries[0]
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
    terms, slots, entries = gaussian.terms, scratch.slots[1], scratch.work.entries[1]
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
    _assemble(gaussian, scratch, point)
    factor.factorise(gaussian.pattern, scratch.work.entries[0])
    return colouring.prepare(gaussian, scratch.work)


@inner
def _forward(gaussian: ConditionalGaussian, scratch: _Scratch, point: Floats) -> float:
    log_jacobian = _prepare(gaussian, scratch, point)
    colouring.colour(gaussian, scratch.work, point)
    return log_jacobian


@inner
def _pull_back(gaussian: ConditionalGaussian, scratch: _Scratch, gradient: Floats) -> float:
    work = scratch.work
    colouring.colour_back(gaussian, work, gradient)
    factor.factorise_back(gaussian.pattern, work.entries[0], work.entries[1], work.spreads[1])
    _assemble_back(gaussian, scratch, gradient)
    return 0.0


@inner
def _undo(gaussian: ConditionalGaussian, scratch: _Scratch, point: Floats) -> float:
    log_jacobian = _prepare(gaussian, scratch, point)
    colouring.whiten(gaussian, scratch.work, point)
    return log_jacobian
