"""A program whose numerical breakdowns are NaN, and so rejections."""

from typing import Any

import numpy as np

from pymc_chmc.native.evaluator import VectorFunction
from pymc_chmc.native.jit import Floats


class Guarded:
    """Any other error is raised."""

    def __init__(self, program: VectorFunction) -> None:
        self._program, self.size, self.output_size = program, program.size, program.output_size

    @property
    def address(self) -> int:
        """The C function's address, or 0 if the model runs in Python."""
        return self._program.address

    @property
    def table(self) -> Any:
        """Where the C function finds its data."""
        return self._program.table

    def __call__(self, source: Floats, target: Floats) -> None:
        """Evaluate from Python."""
        try:
            with np.errstate(all="ignore"):
                self._program(source, target)
        except (ValueError, ZeroDivisionError) as error:
            if not self._is_numerical(error):
                raise
            target[:] = np.nan

    def _is_numerical(self, error: Exception) -> bool:
        if isinstance(error, ZeroDivisionError):
            return bool(self.address)  # Numba raises where NumPy would give infinity
        return isinstance(error, np.linalg.LinAlgError) or "infs or nans" in str(error).lower()
