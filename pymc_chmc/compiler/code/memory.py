"""Where a program's numbers live: constants that threads share, and each thread's own arena."""

from typing import Any, NamedTuple

import numpy as np

from pymc_chmc.compiler.expressions.nodes import Ints
from pymc_chmc.compiler.machine.frame import BYTES
from pymc_chmc.compiler.machine.instructions import CONSECUTIVE, SAME
from pymc_chmc.compiler.machine.lanes import WIDTH
from pymc_chmc.native.jit import Floats

LINE = WIDTH * BYTES  # arrays start on a cache line, and are padded to fill their last one
CONSTANTS, SUMS, VALUES = "constants", "sums", "values"


class Address(NamedTuple):
    """Bytes from the start of a region, or a function by what `addresses.find` takes."""

    region: str | tuple[str, str]
    offset: int = 0

    def plus(self, rows: int) -> "Address":
        """Return the address so many doubles on."""
        return Address(self.region, self.offset + BYTES * rows)


def whole_lines(size: int) -> int:
    """Round a number of bytes up."""
    return -(-size // LINE) * LINE


def aligned(size: int) -> Any:
    """Return zeroed bytes that start on a line, with a spare line for reads that run over."""
    buffer = np.zeros(size + 2 * LINE, np.uint8)
    return buffer[-buffer.ctypes.data % LINE :][: size + LINE]


class Memory:
    """Hands out addresses."""

    def __init__(self) -> None:
        self.sizes = dict.fromkeys((CONSTANTS, SUMS, VALUES), 0)
        self._constants: list[tuple[Address, Any]] = []
        self._panels: dict[int, Address] = {}

    def reserve(self, region: str, size: int, itemsize: int = BYTES) -> Address:
        """Return room for an array."""
        address = Address(region, self.sizes[region])
        self.sizes[region] += whole_lines(size * itemsize)
        return address

    def constant(self, array: Any) -> Address:
        """Keep an array, and return its address."""
        array = np.ascontiguousarray(array).ravel()
        self._constants.append((self.reserve(CONSTANTS, array.size, array.itemsize), array))
        return self._constants[-1][0]

    def rows(self, values: Any) -> Address:
        """Keep a vector. Its last value pads it, since a zero could take a function's slow way."""
        return self.constant(np.pad(values, (0, -values.size % WIDTH), "edge"))

    def indices(self, index: Ints, mark_last: bool) -> Address:
        """Keep indices, with each group's pattern marked. A partial last one may stay plain."""
        groups = np.pad(index, (0, -index.size % WIDTH), "edge").astype(np.int32).reshape(-1, WIDTH)
        marked = groups if mark_last else groups[: index.size // WIDTH]
        steps = np.diff(marked, axis=1)
        marked[(steps == 0).all(axis=1), 1] = SAME
        marked[(steps == 1).all(axis=1), 1] = CONSECUTIVE
        return self.constant(groups)

    def panels(self, matrix: Floats) -> Address:
        """Keep one copy of a matrix for its product and its transposed product."""
        if id(matrix) not in self._panels:
            padded = np.pad(matrix, ((0, -len(matrix) % WIDTH), (0, 0)), "edge")
            panels = padded.reshape(-1, WIDTH, matrix.shape[1]).transpose(0, 2, 1)
            self._panels[id(matrix)] = self.constant(panels)
        return self._panels[id(matrix)]

    def constants(self) -> Any:
        """Return the constants' region."""
        region = aligned(self.sizes[CONSTANTS])
        for address, array in self._constants:
            region[address.offset :][: array.nbytes] = array.view(np.uint8)
        return region
