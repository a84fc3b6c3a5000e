"""What tuners are told, and what the tuner of a map must offer."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from pymc_chmc.maps.interface import Composition, Map
from pymc_chmc.native.jit import Floats


class Brief(NamedTuple):
    """What one warm-up is asked to tune, beyond what its plan leaves open."""

    size: int
    gradient_cost: float  # in multiply-adds
    metric: str  # the kind to fit, or "fixed"
    choose_integrator: bool


class Evidence(NamedTuple):
    """The remembered draws, in the coordinates that a map is to be fitted in."""

    positions: Floats
    gradients: Floats
    step_cost: float  # of the gradient and the maps already undone
    current: Composition  # the maps that made the latest draws
    settled: bool  # whether the chain has reached the posterior's bulk
    final: bool  # whether no other fit will follow

    def before(self, outer: Map) -> "Evidence":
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

    def then(self, outer: Map) -> "Fit":
        """Return this fit, followed by one more map."""
        return self._replace(curved=(*self.curved, outer))


FitInner = Callable[[Evidence], Fit]


class MapTuner(Protocol):
    """Fits one kind of map. It is built from a `Brief`, and may keep state that pickles."""

    def fit(self, evidence: Evidence, fit_inner: FitInner) -> Fit:
        """Return its map, if it wants one, around those that `fit_inner` gives."""
