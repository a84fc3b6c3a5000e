"""Householder reflections, which turn the normals of constraints onto the last axes.

Row `k` of `vectors` is a constraint's normal, and the last row is carried along. Mirror `k` leaves
the last `k` axes alone, so the other axes span what the constraints leave free.
"""

import math

from pymc_chmc.native.jit import Floats, inner, outlined


@outlined
def _dot(a: Floats, b: Floats, size: int) -> float:
    total = 0.0
    for i in range(size):
        total += a[i] * b[i]
    return total


@outlined
def reflect(mirror: Floats, vector: Floats) -> None:
    """Reflect in place, in the plane that is normal to `mirror`."""
    along = 2.0 * _dot(mirror, vector, vector.size) / _dot(mirror, mirror, vector.size)
    for i in range(vector.size):
        vector[i] -= along * mirror[i]


@inner
def reflect_back(mirror: Floats, vector: Floats, adjoint: Floats, mirror_adjoint: Floats) -> None:
    """Undo a reflection, carry its adjoint back, and add to the gradient in the mirror."""
    reflect(mirror, vector)
    weight = 2.0 / _dot(mirror, mirror, vector.size)
    along = weight * _dot(mirror, vector, vector.size)
    across = weight * _dot(mirror, adjoint, vector.size)
    for i in range(vector.size):
        mirror_adjoint[i] += along * (across * mirror[i] - adjoint[i]) - across * vector[i]
        adjoint[i] -= across * mirror[i]


@inner
def find_mirrors(vectors: Floats, mirrors: Floats) -> float:
    """Fill the mirrors, reflect the later vectors in each, and return the normals' log volume."""
    log_volume = 0.0
    for k in range(len(mirrors)):
        size = vectors.shape[1] - k
        length = math.sqrt(_dot(vectors[k], vectors[k], size))
        for i in range(size):
            mirrors[k, i] = vectors[k, i]
        mirrors[k, size - 1] -= length
        for later in range(k + 1, len(vectors)):
            reflect(mirrors[k], vectors[later])
        log_volume += math.log(length)
    return log_volume


@inner
def find_mirrors_back(
    vectors: Floats, mirrors: Floats, adjoints: Floats, mirror_adjoints: Floats
) -> None:
    """Restore the vectors, and fill in the gradient in them, less that of the log volume."""
    for k in range(len(mirrors) - 1, -1, -1):
        for later in range(k + 1, len(vectors)):
            reflect_back(mirrors[k], vectors[later], adjoints[later], mirror_adjoints[k])
        size = vectors.shape[1] - k
        length = math.sqrt(_dot(vectors[k], vectors[k], size))
        along = (mirror_adjoints[k, size - 1] + 1.0 / length) / length
        for i in range(vectors.shape[1]):
            adjoints[k, i] = mirror_adjoints[k, i] - along * vectors[k, i] if i < size else 0.0
