"""Recorded variables as vector code, which spares PyTensor's compiler."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_chmc.expressions.code.listing import Listing
from pymc_chmc.expressions.nodes import UnsupportedError, join
from pymc_chmc.model import reference
from pymc_chmc.model.layout import Layout
from pymc_chmc.model.reading.tensors import live
from pymc_chmc.model.reading.tracer import Tracer
from pymc_chmc.model.vector_program import traced_inputs
from pymc_chmc.native.jit import Floats

_TOLERANCE = 1e-12


class VectorOutputs:
    """A `VectorFunction`. Building it raises unless it gives what NumPy gives near `example`."""

    runs_user_code = is_random = False

    def __init__(
        self,
        variables: Sequence[Any],
        layout: Layout,
        graphs: Sequence[Any],
        example: Floats,
        check_bounds: bool,
    ) -> None:
        if any(graph.dtype != "float64" for graph in (*variables, *graphs)):
            raise UnsupportedError("a variable is not of doubles")
        position, inputs = traced_inputs(variables, layout)
        traced = Tracer(check_bounds, (), {}).trace(graphs, inputs)
        for error in (value for value in traced if isinstance(value, Exception)):
            raise error
        values = [live(value) for value in traced]
        self.shapes = [value.shape for value in values]
        sizes = [int(np.prod(shape)) for shape in self.shapes]
        self.size, self.output_size = layout.size, sum(sizes)
        self._listing = Listing(position, self.size, join([value.node for value in values], sizes))

        near = reference.near(example)
        point = layout.unflatten(near)
        expected = reference.evaluate(graphs, {v: point[v.name] for v in variables})
        flat = np.concatenate([np.ravel(value) for value in expected])
        found = self._listing.run(self.table, near)
        if found.shape != flat.shape or not np.allclose(found, flat, _TOLERANCE, _TOLERANCE):
            raise ArithmeticError("the vector code disagrees with NumPy")

    @property
    def address(self) -> int:
        """The C function's address."""
        return self._listing.address

    @property
    def table(self) -> Any:
        """A table for one thread."""
        return self._listing.table

    def __call__(self, source: Floats, target: Floats) -> None:
        """Evaluate from Python."""
        target[:] = self._listing.run(self.table, source)
