"""Bring a far start near the posterior's bulk, and guess each coordinate's scale on the way.

The climb uses only the gradient's signs (Rprop), so no scale, however extreme, can upset it.
"""

from collections import deque
from collections.abc import Callable

import numpy as np

from pymc_chmc.native.jit import Floats

# NUTS's jitter eleven times, then ever smaller, then none.
_MOST_CALLS = 400  # strides double, so this crosses any distance
_PATIENCE = 16  # calls without a gain worth having
# Hamiltonian steps soon climb this much log density: so much a dimension, and this besides.
_NEAR_EACH, _NEAR_BESIDES = 10.0, 30.0
_SCALE_SLACK = 10.0
_FIRST_STRIDE = 0.5  # of the jitter's order
# What a stride is multiplied by, after a step that gained or lost, for a coordinate that overshot
# its best or did not.
_GAINED_BEYOND, _GAINED, _LOST_BEYOND, _LOST = 0.4, 2.0, 0.25, 0.7


def approach(
    evaluate: Callable[[Floats], Floats], position: Floats, output: Floats, max_calls: int
) -> tuple[Floats, Floats, Floats]:
    """Return a position, its output (gradient, then log density) and a scale for each coordinate.

    The position is the first that came near the best one seen. A start that was near already is
    returned as it is, and no chain is left at a mode or in a funnel's neck.
    """
    near = _NEAR_EACH * position.size + _NEAR_BESIDES
    stride = np.full(position.size, _FIRST_STRIDE)
    scale = 1 / np.maximum(np.abs(output[:-1]), 1.0)
    trail = deque([(position, output)], maxlen=_PATIENCE + 1)
    for _ in range(min(max_calls, _MOST_CALLS)):
        if len(trail) > _PATIENCE and output[-1] - trail[0][1][-1] < near:
            break
        direction = np.sign(output[:-1])
        trial = position + stride * direction
        found = evaluate(trial)
        if np.isfinite(found).all():
            overshot = found[:-1] * direction < 0
            secant = np.sqrt(stride / np.abs(found[:-1] - output[:-1]))
            scale = np.where(overshot, secant, scale)
            if found[-1] >= output[-1]:
                position, output = trial, found
                growth = np.where(direction == 0, 1.0, _GAINED)
                stride = stride * np.where(overshot, _GAINED_BEYOND, growth)
            else:
                stride = stride * np.where(overshot, _LOST_BEYOND, _LOST)
        else:
            stride = stride * _LOST_BEYOND
        trail.append((position, output))
    position, output = next(pair for pair in trail if output[-1] - pair[1][-1] < near)
    # A scale from a plateau further on may not suit this place, where |gradient|·scale ≲ √(2·near).
    scale = np.minimum(scale, _SCALE_SLACK * np.sqrt(2 * near) / np.abs(output[:-1]))
    return position, output, np.clip(scale, 1e-30, 1e30)
