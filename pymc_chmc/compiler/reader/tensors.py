"""A tensor that depends on the position, beside the plain arrays that do not."""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_chmc.compiler.expressions.nodes import Node, constant, gather, numbered

Shape = tuple[int, ...]


class Live(NamedTuple):
    """The node holds the elements in C order, or one scalar for them all."""

    node: Node
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        """The number of elements."""
        return math.prod(self.shape)

    def numbers(self) -> Any:
        """Return each element's place in the node, in the tensor's shape."""
        return numbered(self.shape)

    def at(self, numbers: Any) -> "Live":
        """Return the elements with these numbers."""
        return Live(gather(self.node, numbers), np.shape(numbers))

    def broadcast(self, shape: tuple[int, ...]) -> Node:
        """Return the elements of the tensor, broadcast to `shape`."""
        if self.node.size == 1 or self.shape == shape:
            return self.node
        return gather(self.node, np.broadcast_to(self.numbers(), shape))


Value = Live | Any  # or else an array


def live(value: Any) -> Live:
    """Return a live tensor as it is, and an array as a constant one."""
    return (
        value
        if isinstance(value, Live)
        else Live(constant(value if np.size(value) else 0), np.shape(value))
    )


def shape_of(value: Any) -> tuple[int, ...]:
    """Return the shape of a live tensor or an array."""
    return value.shape if isinstance(value, Live) else np.shape(value)
