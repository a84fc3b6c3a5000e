"""The least that Hamiltonian transitions need of a density. It need come from no model."""

from typing import Protocol

from pymc_chmc.compiler.expressions.nodes import Ints
from pymc_chmc.native.evaluator import VectorFunction
from pymc_chmc.native.jit import Floats


class Differentiable(VectorFunction, Protocol):
    """Maps continuous coordinates to their gradient followed by their log density."""

    @property
    def angles(self) -> Ints:
        """The coordinates in which the density is periodic."""

    @property
    def is_mixture(self) -> bool:
        """Whether it adds up alternatives, each of which may make a mode, and is fixed."""

    def cost(self) -> float:
        """Estimate a gradient's work in multiply-adds, without looking at a clock."""

    def bad_start(self, position: Floats) -> Exception:
        """Return the error that says why `position` cannot start a chain."""
