"""Bring a far start near the posterior's bulk, and guess each coordinate's scale on the way.

The climb uses only the gradient's signs (Rprop), so no scale, however extreme, can upset it.
"""

from collections import deque
from collections.abc import Callable

import numpy as np

from pymc_chmc.core.jit import Floats

_PATIENCE = 16


def approach(
    evaluate: Callable[[Floats], Floats], position: Floats, output: Floats, max_calls: int
) -> tuple[Floats, Floats, Floats]:
    """Return a position, its output (gradient, then log density) and a scale for each coordinate.

    The position is the first that came near the best one seen. A start that was near already is
    returned as it is, and no chain is left at a mode or in a funnel's neck.
    """
    near = 10.0 * position.size + 30.0
    stride = np.full(position.size, 0.5)
    scale = 1 / np.maximum(np.abs(output[:-1]), 1.0)
    trail = deque([(position, output)], maxlen=_PATIENCE + 1)
    for _ in range(max_calls):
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
                stride = stride * np.where(overshot, 0.4, np.where(direction == 0, 1.0, 2.0))
            else:
                stride = stride * np.where(overshot, 0.25, 0.7)
        else:
            stride = stride * 0.25
        trail.append((position, output))
    position, output = next(pair for pair in trail if output[-1] - pair[1][-1] < near)
    return position, output, np.clip(scale, 1e-30, 1e30)
