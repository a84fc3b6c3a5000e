"""`Q = L·D·Lᵀ` on a fixed pattern, solves with `L`, and the adjoints of both.

`L` has a unit diagonal, in whose place `D` is stored.
"""

import numpy as np

from pymc_chmc.maps.scale_map.compiled.elimination import Pattern
from pymc_chmc.native.jit import Floats, inner

_ZERO, _ONE = np.uint64(0), np.uint64(1)  # a signed number would make an index a float


@inner
def factorise(pattern: Pattern, matrix: Floats) -> None:
    """Overwrite the matrix with its factors."""
    starts, targets, cursor = pattern.starts, pattern.targets, _ZERO
    for j in range(starts.size - 1):
        end, inverse = starts[j + 1], 1.0 / matrix[starts[j]]
        for b in range(starts[j] + _ONE, end):
            multiplier = matrix[b] * inverse
            if pattern.in_a_run[b]:
                target = np.uint64(targets[cursor])
                for k in range(end - b):
                    matrix[target + k] -= multiplier * matrix[b + k]
                cursor += _ONE
            else:
                for k in range(end - b):
                    matrix[targets[cursor + k]] -= multiplier * matrix[b + k]
                cursor += end - b
            matrix[b] = multiplier


@inner
def factorise_back(pattern: Pattern, factors: Floats, adjoints: Floats, sums: Floats) -> None:
    """Turn a gradient in the factors into one in the matrix. `sums` is scratch."""
    starts, targets, cursor = pattern.starts, pattern.targets, np.uint64(pattern.targets.size)
    for j in range(starts.size - 2, -1, -1):
        start, end = starts[j], starts[j + 1]
        for back in range(_ONE, end - start):
            b, total = end - back, 0.0
            multiplier = factors[b]
            # The tail of `sums` gathers the symmetric adjoint times the column.
            first = np.uint64(sums.size) - back
            sums[first] = 0.0
            if pattern.in_a_run[b]:
                cursor -= _ONE
                target = np.uint64(targets[cursor])
                for k in range(back):
                    adjoint = adjoints[target + k]
                    sums[first + k] += adjoint * multiplier
                    total += adjoint * factors[b + k]
            else:
                cursor -= back
                for k in range(back):
                    adjoint = adjoints[targets[cursor + k]]
                    sums[first + k] += adjoint * multiplier
                    total += adjoint * factors[b + k]
            sums[first] += total
        inverse, pivot = 1.0 / factors[start], adjoints[start]
        for a in range(start + _ONE, end):
            product = sums[np.uint64(sums.size) - (end - a)]
            adjoints[a] = adjoints[a] * inverse - product
            pivot -= factors[a] * (adjoints[a] + 0.5 * product)
        adjoints[start] = pivot


@inner
def solve(pattern: Pattern, factors: Floats, vector: Floats) -> None:
    """Multiply by `L⁻¹` in place."""
    for j in range(vector.size):
        value = vector[j]
        for e in range(pattern.starts[j] + _ONE, pattern.starts[j + 1]):
            vector[pattern.rows[e]] -= factors[e] * value


@inner
def solve_transposed(pattern: Pattern, factors: Floats, vector: Floats, sign: float) -> None:
    """Multiply in place by `L⁻ᵀ` if `sign` is -1, and by `Lᵀ` if it is 1."""
    for step in range(vector.size):
        j, total = np.uint64(step if sign > 0.0 else vector.size - 1 - step), 0.0
        for e in range(pattern.starts[j] + _ONE, pattern.starts[j + _ONE]):
            total += factors[e] * vector[pattern.rows[e]]
        vector[j] += sign * total


@inner
def solve_back(
    pattern: Pattern, factors: Floats, solved: Floats, adjoint: Floats, adjoints: Floats
) -> None:
    """Carry a gradient back through `solve`, and add to the one in the factors."""
    for back in range(adjoint.size):
        j = np.uint64(adjoint.size - 1 - back)
        total, value = 0.0, solved[j]
        for e in range(pattern.starts[j] + _ONE, pattern.starts[j + _ONE]):
            later = adjoint[pattern.rows[e]]
            total += factors[e] * later
            adjoints[e] -= value * later
        adjoint[j] -= total


@inner
def solve_transposed_back(
    pattern: Pattern, factors: Floats, solved: Floats, adjoint: Floats, adjoints: Floats
) -> None:
    """Carry a gradient back through a solve with `Lᵀ`, and start the one in the factors."""
    for j in range(adjoint.size):
        value = adjoint[j]
        for e in range(pattern.starts[j] + _ONE, pattern.starts[j + 1]):
            adjoints[e] = -value * solved[pattern.rows[e]]
            adjoint[pattern.rows[e]] -= factors[e] * value
