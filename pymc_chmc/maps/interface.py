"""What a change of coordinates offers, and how several compose."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from pymc_chmc.maps.system import MAP, System, evaluate_rows
from pymc_chmc.native import routines
from pymc_chmc.native.evaluator import Evaluator
from pymc_chmc.native.jit import Floats

Kind = TypeVar("Kind")
# Points, the gradients of their log density, and the log-Jacobian at each.
Preimage = tuple[Floats, Floats, Any]


class Routines(NamedTuple):
    """A map's compiled functions. Both take `(map, scratch, vector)`, and work in place."""

    forward: routines.Routine  # moves a point toward the model, and returns the log-Jacobian
    pull_back: routines.Routine  # turns the gradient there into the one before the last `forward`
    scratch: Any = np.zeros(0)  # new arrays for one thread


class Map(Protocol):
    """A bijection, held as a named tuple of arrays. Log-Jacobians may leave out a constant."""

    def routines(self) -> Routines:
        """Return what the kernel calls."""

    def inverse(self, positions: Floats, gradients: Floats) -> Preimage:
        """Undo the map in a point and its gradient, or in rows of them."""

    def cost(self) -> float:
        """Estimate the multiply-adds that it adds to a step."""

    def stats(self) -> dict[str, Any]:
        """Return what `sample_stats` says about it."""


def inverse_by(
    undo: routines.Routine, member: Map, positions: Floats, gradients: Floats
) -> Preimage:
    """Undo a map by a routine that returns the log-Jacobian and prepares for the pull-back."""
    _, pull_back, scratch = member.routines()
    points, forces = (np.array(rows, float, order="C", ndmin=2) for rows in (positions, gradients))
    move, pull = (routines.Bound(r, member, scratch, points.shape[1]) for r in (undo, pull_back))
    log_jacobians = np.empty(len(points))
    for row in range(len(points)):
        log_jacobians[row] = move(points[row])
        pull(forces[row])
    rows = 0 if positions.ndim == 1 else slice(None)
    return points[rows], forces[rows], log_jacobians[rows]


class Composition:
    """Maps applied in turn, from whitened to model coordinates."""

    def __init__(self, maps: Iterable[Map]) -> None:
        self.maps = tuple(maps)

    def find(self, kind: type[Kind]) -> Kind | None:
        """Return the map of this kind, if there is one."""
        return next((member for member in self.maps if isinstance(member, kind)), None)

    def inverse(self, positions: Floats, gradients: Floats) -> Preimage:
        """Undo every map."""
        total = 0.0
        for member in reversed(self.maps):
            positions, gradients, log_jacobian = member.inverse(positions, gradients)
            total += log_jacobian
        return positions, gradients, total

    def cost(self) -> float:
        """Estimate the multiply-adds that the maps add to a step."""
        return sum(member.cost() for member in self.maps)

    def stats(self) -> dict[str, Any]:
        """Return what `sample_stats` says about the maps."""
        return {name: value for member in self.maps for name, value in member.stats().items()}


class Binding:
    """A density behind some maps, for one thread. It keeps alive what `system` points to."""

    def __init__(self, composition: Composition, evaluator: Evaluator) -> None:
        self._held: list[Any] = [composition, evaluator]
        rows = []
        for member in composition.maps:
            forward, pull_back, scratch = member.routines()
            table = routines.table(member, scratch, evaluator.source.size)
            self._held += [scratch, table]
            addresses = (routines.address(each, member, scratch) for each in (forward, pull_back))
            rows.append((*addresses, table.ctypes.data))
        maps = np.array(rows, MAP)
        self.system = System(maps, evaluator.record, evaluator.source, evaluator.target)


class Points(NamedTuple):
    """Rows of the model's positions and outputs, and the mapped density's forces and values."""

    positions: Floats
    outputs: Floats
    forces: Floats
    logps: Floats


def through(binding: Binding, points: Floats, evaluate: bool = True) -> Points:
    """Map each row, and evaluate the density there if asked to."""
    count, size = points.shape
    rows = count * evaluate
    found = Points(*map(np.empty, [(count, size), (rows, size + 1), (rows, size), (rows,)]))
    evaluate_rows(binding.system, points, *found)
    return found
