"""Loops over vectors that all compiled code shares."""

import math

from pymc_chmc.native.jit import Floats, inner


@inner
def copy(source: Floats, target: Floats) -> None:
    """Fill `target` from the start of `source`; slice assignment is far slower to compile."""
    for i in range(target.size):
        target[i] = source[i]


@inner
def is_finite(vector: Floats) -> bool:
    """Say whether the sum is finite, which one vectorised pass can tell."""
    total = 0.0
    for i in range(vector.size):
        total += vector[i]
    return math.isfinite(total)


@inner
def fill(vector: Floats, value: float) -> None:
    """Set every element."""
    for i in range(vector.size):
        vector[i] = value
