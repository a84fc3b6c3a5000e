"""A precision matrix, known only through its products: checks, diagonal and extreme eigenvalues."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import eigvalsh_tridiagonal
from scipy.sparse.linalg import LinearOperator

from pymc_chmc.native.jit import Floats
from pymc_chmc.paper.gaussian.operators import block_product
from pymc_chmc.support import checks

_PROBES = 4
_MAX_LANCZOS_STEPS = 4096


def not_positive_definite(evidence: str) -> ValueError:
    """Return the error for a precision that has no Gaussian."""
    return ValueError(
        f"precision is not positive definite: {evidence}. Check its signs, or add a small "
        "multiple of the identity."
    )


class Precision:
    """A checked precision `P`, and the `scale` that gives `scale·P·scale` a unit diagonal."""

    def __init__(self, matrix: Any, diagonal: Any, rng: np.random.Generator) -> None:
        is_operator = isinstance(matrix, LinearOperator)
        single = getattr(matrix, "dtype", None) == np.float32
        if not (is_operator or sparse.issparse(matrix)):
            matrix = checks.real_array("precision", matrix)
        elif np.dtype(matrix.dtype).kind not in "iuf":
            raise TypeError(f"precision must be real, got dtype {matrix.dtype}.")
        shape = matrix.shape
        if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
            raise ValueError(f"precision must be a square matrix, got shape {shape}.")
        if sparse.issparse(matrix):
            matrix = sparse.csr_array(matrix, dtype=np.float64)
        elif not is_operator and not matrix.flags.forc:
            matrix = np.ascontiguousarray(matrix)
        self._product = block_product(matrix) if is_operator else matrix.dot
        self.size = int(shape[0])
        self.scale = np.ones(self.size)
        self._scaled(rng.standard_normal((self.size, 1)))  # raises if not finite

        if diagonal is not None:
            diagonal = checks.finite_vector("diagonal", diagonal, self.size)
        elif is_operator:
            diagonal = self._estimate_diagonal(rng)
        else:
            diagonal = matrix.diagonal()
        self.scale = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
        self._check_symmetry(rng, 1e-3 if single else 1e-6)
        if (diagonal <= 0).any():
            raise not_positive_definite(f"diagonal entry {diagonal.argmin()} is {diagonal.min():g}")
        self.smallest, self.largest = self._extreme_eigenvalues(rng)

    def times(self, columns: Floats) -> Floats:
        """Return `P @ columns`."""
        return np.ascontiguousarray(self._product(columns))

    def _scaled(self, columns: Floats) -> Floats:
        scale = self.scale[:, None]
        with np.errstate(all="ignore"):
            product = scale * self.times(scale * columns)
        if not np.isfinite(product).all():
            raise ValueError("precision is not finite. Remove its NaN and infinite entries.")
        return product

    def _signs(self, rng: np.random.Generator) -> Floats:
        return rng.integers(2, size=(self.size, _PROBES)) * 2.0 - 1.0

    def _estimate_diagonal(self, rng: np.random.Generator) -> Floats:
        """Even out the rows' norms, then probe. An error here costs speed, not exactness."""
        for _ in range(10):
            norms = np.sqrt(np.square(self._scaled(self._signs(rng))).mean(axis=1))
            self.scale /= np.sqrt(np.where(norms > 1e-8 * np.median(norms), norms, 1.0))
        diagonal, power, rounds = np.zeros(self.size), np.zeros(self.size), 16
        for _ in range(rounds):
            signs = self._signs(rng)
            product = self._scaled(signs)
            diagonal += (signs * product).mean(axis=1) / rounds
            power += np.square(product).mean(axis=1) / rounds
        return np.maximum(diagonal, 0.25 * np.sqrt(power)) / self.scale**2

    def _check_symmetry(self, rng: np.random.Generator, tolerance: float) -> None:
        probes = rng.standard_normal((self.size, _PROBES))
        products = self._scaled(probes)
        forms = probes.T @ products
        if np.abs(forms - forms.T).max() > tolerance * np.linalg.norm(products):
            raise ValueError(
                "precision is not symmetric. Pass (precision + precision.T) / 2, or fill in the "
                "missing triangle."
            )

    def _extreme_eigenvalues(self, rng: np.random.Generator) -> tuple[float, float]:
        """Run Lanczos until the smallest settles. ARPACK would insist on far more digits."""
        vector = rng.standard_normal((self.size, 1))
        vector /= np.linalg.norm(vector)
        previous = np.zeros_like(vector)
        diagonal: list[float] = []
        couplings = [0.0]
        smallest, checkpoint = np.inf, 16
        while True:
            residual = self._scaled(vector) - couplings[-1] * previous
            diagonal.append(float(np.vdot(vector, residual)))
            residual -= diagonal[-1] * vector
            norm = float(np.linalg.norm(residual))
            exhausted = norm <= 1e-13 * abs(diagonal[0])
            if exhausted or len(diagonal) == checkpoint:
                values = eigvalsh_tridiagonal(np.array(diagonal), np.array(couplings[1:]))
                if values[0] <= 1e-13 * abs(values[-1]):
                    raise not_positive_definite("it has an eigenvalue that is negative or zero")
                if exhausted or values[0] > 0.95 * smallest or checkpoint == _MAX_LANCZOS_STEPS:
                    return float(values[0]), float(values[-1])
                smallest, checkpoint = values[0], 2 * checkpoint
            couplings.append(norm)
            previous, vector = vector, residual / norm
