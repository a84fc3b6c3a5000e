"""What tuners are told, and what the tuner of a map must offer."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from pymc_chmc.compiler.expressions.nodes import Ints
from pymc_chmc.maps.diagonal import Diagonal
from pymc_chmc.maps.interface import Composition, Map
from pymc_chmc.native.jit import Floats


class Proposal(NamedTuple):
    """Maps that follow these scales, and a first guess at the linear map before them."""

    maps: Composition
    diagonal: Diagonal
    scales: Any
    to_beat: float  # the predicted cost of a draw without them


class Brief(NamedTuple):
    """What one warm-up is asked to tune, beyond what its plan leaves open."""

    size: int
    gradient_cost: float  # in multiply-adds
    metric: str  # the kind to fit, or "fixed"
    choose_integrator: bool
    proposal: Proposal | None
    angles: Ints
    earlier: Composition | None = None  # the maps that a fit to other data ended with


class Evidence(NamedTuple):
    """The remembered draws, in the coordinates that a map is to be fitted in."""

    positions: Floats
    gradients: Floats
    step_cost: float  # of the gradient and the maps already undone
    current: Composition  # the maps that made the latest draws
    settled: bool = True  # whether the chain has reached the posterior's bulk
    final: bool = True  # whether no other fit will follow

    def before(self, outer: Map | Composition) -> "Evidence":
        """Return the same draws with one map undone."""
        positions, gradients, _ = outer.inverse(self.positions, self.gradients)
        cost = self.step_cost + outer.cost()
        return self._replace(positions=positions, gradients=gradients, step_cost=cost)


class Fit(NamedTuple):
    """Fitted maps, and the draws in which only the linear ones are left to undo."""

    linear: Composition
    straight: Evidence
    curved: tuple[Map, ...] = ()

    @property
    def maps(self) -> Composition:
        """All the maps."""
        return Composition([*self.linear.maps, *self.curved])

    def then(self, *outer: Map) -> "Fit":
        """Return this fit, followed by more maps."""
        return self._replace(curved=(*self.curved, *outer))

    def whitened(self) -> tuple[Floats, Floats]:
        """Return the draws and their forces with every map undone, less their means."""
        draws, forces, _ = self.linear.inverse(self.straight.positions, self.straight.gradients)
        draws -= draws.mean(axis=0)
        forces -= forces.mean(axis=0)
        return draws, forces


FitInner = Callable[[Evidence], Fit]


class MapTuner(Protocol):
    """Fits one kind of map. It is built from a `Brief`, and may keep state that pickles."""

    def fit(self, evidence: Evidence, fit_inner: FitInner) -> Fit:
        """Return its map, if it wants one, around those that `fit_inner` gives."""
