"""The posterior that is sampled, as kernels, runs and stores see it."""

import abc
import functools
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import pytensor
from numpy.typing import NDArray
from pymc import Model
from pytensor.graph.basic import Variable

from pymc_chmc.bridge import compat
from pymc_chmc.compiler.expressions.nodes import Ints
from pymc_chmc.compiler.reader.terms import Reading
from pymc_chmc.compiler.symbolic.layout import Layout, Point
from pymc_chmc.native.evaluator import VectorFunction
from pymc_chmc.native.jit import Floats
from pymc_chmc.target import recent
from pymc_chmc.target.angles import NO_ANGLES
from pymc_chmc.target.coverage import Coverage
from pymc_chmc.target.differentiable import Differentiable
from pymc_chmc.target.variables import continuous_first


class Target(abc.ABC):
    """A model's log density over some of its variables, which lie in one vector, the position.

    The continuous coordinates come first. As a function, it maps a position to a gradient
    followed by the log density. The model's other variables are inputs like its data.
    """

    has_gradient = True
    version = 0  # rises when the data or the other variables change, which outdates any fit
    builds = 0  # rises when the code is replaced, which voids every `Evaluator`

    def __init__(
        self, model: Model, variables: Sequence[Variable], point: Point, is_refit: bool
    ) -> None:
        self.model, self.variables = model, continuous_first(model, variables)
        self.continuous_variables = [v for v in self.variables if v in model.continuous_value_vars]
        self.layout = Layout(self.variables, point)
        self.size, self.output_size = self.layout.size, self.layout.size + 1
        self.continuous_size = Layout(self.continuous_variables, point).size
        self.example = self.layout.flatten(point)
        self.graph = recent.log_density(model, is_refit)
        self.others = {
            v.name: pytensor.shared(np.array(point[v.name], dtype=v.dtype), shape=v.type.shape)
            for v in model.value_vars
            if v not in variables
        }

    @property
    @abc.abstractmethod
    def address(self) -> int:
        """The C function's address, or 0 if the model runs in Python."""

    @property
    @abc.abstractmethod
    def table(self) -> NDArray[np.int64]:
        """Where the C function finds its data, for one thread."""

    @abc.abstractmethod
    def __call__(self, source: Floats, target: Floats) -> None:
        """Evaluate from Python."""

    @property
    @abc.abstractmethod
    def coverage(self) -> Coverage:
        """Which terms run as vector code."""

    @property
    @abc.abstractmethod
    def is_vector_code(self) -> bool:
        """Whether it is safe at any position. PyTensor's code checks no index, and may loop."""

    @property
    @abc.abstractmethod
    def runs_user_code(self) -> bool:
        """Whether an evaluation may read or write state that the graph does not show."""

    @abc.abstractmethod
    def notice_changes(self, in_mid_chain: bool = False) -> None:
        """Follow any change of the data."""

    def values(self) -> VectorFunction:
        """Return a function like this one that spends nothing on a gradient."""
        return self

    @functools.cached_property
    def angles(self) -> Ints:
        """The coordinates in which the density repeats every turn."""
        pairs = zip(self.continuous_variables, self.layout.entries, strict=False)
        spans = [np.r_[span] for v, (_, span, _, _) in pairs if compat.is_angle(self.model, v)]
        return np.concatenate([NO_ANGLES, *spans])

    @property
    def is_in_doubles(self) -> bool:
        """Whether no variable is in single precision."""
        return all(variable.dtype == "float64" for variable in self.continuous_variables)

    def names(self, coordinates: Ints) -> list[str]:
        """Name the variables that own these coordinates, as the model's author did."""
        plain = {value.name: self.model.values_to_rvs[value].name for value in self.variables}
        marked = np.isin(np.arange(self.size), coordinates)
        return [plain[name] for name in self.layout.names_at(marked)]

    def condition(self, point: Point, in_mid_chain: bool = False) -> bool:
        """Take the other variables from `point`, and say whether the density may have changed."""
        for name, shared in self.others.items():
            held, value = shared.container.storage[0], np.asarray(point[name])
            if held.shape != value.shape or held.tobytes() != value.tobytes():
                shared.set_value(value.astype(shared.dtype), borrow=True)
        version = self.version
        self.notice_changes(in_mid_chain)
        return self.version != version or self.runs_user_code

    def rest(self) -> Point:
        """Return the model's other variables, as last set."""
        return {name: shared.get_value() for name, shared in self.others.items()}

    def __getstate__(self) -> dict[str, Any]:
        self.notice_changes()  # a copy would take the data that it finds as checked and fitted
        return vars(self)


class Continuous(Differentiable, Protocol):
    """The density of a target's continuous coordinates, with any others summed out or given."""

    @property
    def target(self) -> Target:
        """Whose it is."""

    @property
    def is_fixed(self) -> bool:
        """Whether it stays the same from one draw to the next."""

    @property
    def has_no_price(self) -> bool:
        """Whether it runs an Op whose work cannot be counted, and so is taken to be expensive."""

    def values(self) -> VectorFunction:
        """Return a function like this one that spends nothing on a gradient."""

    def read(self) -> Reading:
        """Return it as an expression, with the data and the other variables as they are now."""
