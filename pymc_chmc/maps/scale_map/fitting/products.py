"""Multiply out a sum of products of affine arrays."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pymc_chmc.maps.scale_map.structure.affine import MOST_TERMS, Affine
from pymc_chmc.maps.scale_map.structure.scalars import NoStructureError, Recorder
from pymc_chmc.native.jit import Floats

# BLAS beats a sparse product on matrices that are this full, or this small.
_DENSE_SHARE, _SMALL = 0.2, 20_000


class Matrix(NamedTuple):
    """An affine array with a column for each distinct pair of variable and slot."""

    entries: Any
    variables: Any
    slots: Any

    @classmethod
    def of(cls, affine: Affine) -> "Matrix":
        """Return the array as a dense or a sparse matrix."""
        variables, slots, columns = affine.distinct()
        shape, cells = (affine.size, variables.size), affine.size * variables.size
        if cells < max(_SMALL, columns.size / _DENSE_SHARE):
            flat = np.bincount(affine.rows * variables.size + columns, affine.weights, cells)
            return cls(flat.reshape(shape), variables, slots)
        entries = sparse.csr_array((affine.weights, (affine.rows, columns)), shape)
        return cls(entries, variables, slots)

    def times(self, slots: Floats, draws: Floats) -> Floats:
        """Return the flat elements, with a column for each column of variables."""
        return np.asarray(self.entries @ (slots[self.slots, None] * draws[self.variables]))


class Product:
    """`Σ weight · left · right`, as terms `value · slot · x[first] · x[second]`."""

    def __init__(self, left: Matrix, right: Matrix, recorder: Recorder) -> None:
        self._left, self._right = left.entries.T, right.entries
        if sparse.issparse(self._left):
            self._left = self._left.tocsr()
        per_row = [(matrix.entries != 0).sum(axis=1) for matrix in (left, right)]
        if min(per_row[0] @ per_row[1], left.slots.size * right.slots.size) > MOST_TERMS:
            raise NoStructureError("the precision has too many entries")
        self._cells = a, b = (abs(self._left) @ abs(self._right)).nonzero()
        self.first, self.second = left.variables[a], right.variables[b]
        self.slots = recorder.product(left.slots[a], right.slots[b])

    def values(self, weights: Floats | None = None) -> Floats:
        """Return each term's value, for these weights of the rows."""
        right = self._right
        if weights is not None and sparse.issparse(right):
            right = right.copy()
            right.data *= np.repeat(weights, np.diff(right.indptr))
        elif weights is not None:
            right = right * weights[:, None]
        full = self._left @ right
        if not self.slots.size:
            return np.zeros(0)
        if sparse.issparse(full):
            full.sort_indices()  # so that a long row is searched by bisection
        return np.asarray(full[self._cells])
