"""How named arrays lie side by side in one vector."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_chmc.native.jit import Floats

Point = dict[str, Any]


class Layout:
    """The names, shapes and dtypes of some variables, in order."""

    def __init__(self, variables: Sequence[Any], point: Mapping[str, Any]) -> None:
        self.entries: list[tuple[str, slice, tuple[int, ...], str]] = []
        self.size = 0
        for variable in variables:
            shape = np.shape(point[variable.name])
            span = slice(self.size, self.size + math.prod(shape))
            self.entries.append((variable.name, span, shape, variable.dtype))
            self.size = span.stop

    def fits(self, point: Mapping[str, Any]) -> bool:
        """Say whether the point's variables have these shapes."""
        return all(np.shape(point[name]) == shape for name, _, shape, _ in self.entries)

    def flatten(self, point: Mapping[str, Any]) -> Floats:
        """Return the point as one vector."""
        vector = np.empty(self.size)
        for name, span, _, _ in self.entries:
            vector[span] = np.ravel(point[name])
        return vector

    def unflatten(self, vectors: Floats) -> Point:
        """Return each variable's part of the last axis, as a view where the dtype allows."""
        leading = vectors.shape[:-1]
        return {
            name: vectors[..., span].reshape(leading + shape).astype(dtype, copy=False)
            for name, span, shape, dtype in self.entries
        }

    def labels(self) -> tuple[str, ...]:
        """Name each coordinate."""
        each = (element_labels(name, shape) for name, _, shape, _ in self.entries)
        return tuple(label for labels in each for label in labels)

    def names_at(self, mask: Any) -> list[str]:
        """Name the variables that own the marked coordinates."""
        return [name for name, span, _, _ in self.entries if mask[span].any()]

    def symbolic(self, variables: Sequence[Any]) -> tuple[Any, dict[Any, Any]]:
        """Return a symbolic vector, and the part of it that stands for each variable."""
        vector = pt.tensor("position", dtype="float64", shape=(self.size,))
        return vector, self.parts(vector, variables)

    def parts(self, vector: Any, variables: Sequence[Any]) -> dict[Any, Any]:
        """Return the part of a symbolic vector that stands for each variable."""
        parts = {}
        for variable, (_, span, shape, dtype) in zip(variables, self.entries, strict=True):
            part = vector[span].reshape(shape) if shape else vector[span.start]
            parts[variable] = variable.type.filter_variable(part.astype(dtype))
        return parts


def element_labels(name: str, shape: tuple[int, ...]) -> list[str]:
    """Name each element of an array, in C order."""
    return [f"{name}{list(index)}" if index else name for index in np.ndindex(shape)]


def join(tensors: Iterable[Any]) -> Any:
    """Return symbolic tensors as one float64 vector."""
    plain = (pt.as_tensor(tensor, allow_xtensor_conversion=True) for tensor in tensors)
    return pt.concatenate([tensor.ravel().astype("float64") for tensor in plain])
