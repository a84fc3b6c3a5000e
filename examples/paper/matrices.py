"""The paper's three families of random correlation matrices."""

import numpy as np

FAMILIES = ("uniform", "Toeplitz-linear", "Toeplitz-geometric")


def correlation(
    family: str, size: int, rng: np.random.Generator, bound: float = 0.12
) -> np.ndarray:
    """Draw until the matrix is positive definite. `bound` is the uniform family's."""
    lag = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    while True:
        if family == "uniform":
            matrix = rng.uniform(-bound, bound, (size, size))
        else:
            alpha = rng.uniform(-1, 1)
            matrix = alpha / np.maximum(lag, 1) if family == "Toeplitz-linear" else alpha**lag
            matrix = matrix * rng.normal(1, abs(alpha) / 3, (size, size))
        matrix = (matrix + matrix.T) / 2
        np.fill_diagonal(matrix, 1.0)
        if np.linalg.eigvalsh(matrix)[0] > 0:
            return matrix
