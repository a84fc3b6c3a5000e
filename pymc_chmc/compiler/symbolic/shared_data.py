"""Notice any change to a shared variable, whether it was replaced or written in place."""

from typing import Any

import numpy as np
from scipy import sparse


def _arrays(value: Any) -> list[Any]:
    if sparse.issparse(value):
        return [value.data, value.indices, value.indptr]
    if isinstance(value, np.ndarray):
        return [value.T if value.flags.f_contiguous else value]
    return []


class Snapshot:
    """A copy of a value's bytes. Comparing them costs less than the gradient that reads them."""

    def __init__(self, value: Any) -> None:
        self._value = value
        self.shape = getattr(value, "shape", None)
        self._contents = [array.tobytes() for array in _arrays(value)]

    def matches(self, value: Any) -> bool:
        """Say whether `value` is the same object, and still holds the same."""
        if value is not self._value or getattr(value, "shape", None) != self.shape:
            return False
        return all(
            # `startswith` compares a buffer without copying it.
            len(content) == array.nbytes and content.startswith(np.ascontiguousarray(array).data)
            for content, array in zip(self._contents, _arrays(value), strict=True)
        )
