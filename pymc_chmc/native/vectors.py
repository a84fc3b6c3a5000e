"""Loops over vectors that all compiled code shares."""

import math

from pymc_chmc.native.jit import Floats, outlined


@outlined
def copy(source: Floats, target: Floats) -> None:
    """Fill `target` from the start of `source`; slice assignment is far slower to compile."""
    for i in range(target.size):
        target[i] = source[i]


@outlined
def is_finite(vector: Floats) -> bool:
    """Say whether the sum is finite, which one vectorised pass can tell."""
    total = 0.0
    for i in range(vector.size):
        total += vector[i]
    return math.isfinite(total)


@outlined
def fill(vector: Floats, value: float) -> None:
    """Set every element."""
    for i in range(vector.size):
        vector[i] = value
