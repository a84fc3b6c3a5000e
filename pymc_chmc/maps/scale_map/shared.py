"""Find, once for a density and a start, the map that follows its scales."""

from collections.abc import Callable, Sequence

import numpy as np
from pymc import Model
from pytensor.graph.basic import Variable as Value
from pytensor.graph.traversal import ancestors

from pymc_chmc.bridge.compat import PACKED_CHOLESKY_SUFFIX, is_angle
from pymc_chmc.compiler.reader.terms import Reading
from pymc_chmc.compiler.symbolic.layout import Layout
from pymc_chmc.maps.fitting.tuning import Proposal
from pymc_chmc.maps.scale_map.fitting.proposal import Draws, propose
from pymc_chmc.maps.scale_map.structure.roles import Graph, Variable, find_roles
from pymc_chmc.maps.scale_map.structure.scalars import NoStructureError
from pymc_chmc.maps.scale_map.structure.terms import find_structure
from pymc_chmc.native import blas
from pymc_chmc.native.evaluator import Evaluator
from pymc_chmc.native.jit import Floats
from pymc_chmc.support.log import shortcut
from pymc_chmc.target.target import Continuous

Pilot = Callable[[Continuous, Floats, np.random.Generator], Draws]
_OFFSET = 0.1  # from the start, which is often a saddle, or where a branch changes
_NO_MAP = "No map follows the scales"  # a chain without one is just as right


class ScaleMaps:
    """Remembers the proposal for each start. It depends on nothing else, so chains share it."""

    def __init__(
        self, model: Model, variables: Sequence[Value], layout: Layout, reading: Reading
    ) -> None:
        """The `variables` are the continuous ones, with which `layout` begins."""
        self._values = variables
        self._variables = [
            Variable(
                np.r_[span].reshape(shape),
                is_factor=name.endswith(PACKED_CHOLESKY_SUFFIX),
                is_angle=is_angle(model, value),
            )
            for value, (name, span, shape, _) in zip(self._values, layout.entries, strict=False)
        ]
        self._found: dict[bytes, Proposal | None] = {}
        scales: list[int] = []
        with shortcut(_NO_MAP):
            scales = find_roles(Graph(reading.logp, self._variables)).scales
        self.names = [model.values_to_rvs[self._values[scale]].name for scale in scales]
        self._reading = reading if scales else None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_reading": None}

    def fitted(self) -> Proposal | None:
        """Return a map that has been fitted, for any start."""
        return next(filter(None, self._found.values()), None)

    def proposal(self, density: Continuous, start: Floats, pilot: Pilot) -> Proposal | None:
        """Return the map for chains that start here, if there is one that could pay."""
        key = start.tobytes()
        if self.names and key not in self._found:
            found, reading, self._reading = None, self._reading, None
            failures = NoStructureError, np.linalg.LinAlgError
            with shortcut(_NO_MAP, *failures), np.errstate(all="ignore"), blas.one_thread:
                found = self._fit(density, reading or density.read(), start, pilot)
            self._found[key] = found
        return self._found.get(key)

    def _fit(self, density: Continuous, reading: Reading, start: Floats, pilot: Pilot) -> Proposal:
        rng = np.random.default_rng(0)
        near = start + rng.uniform(-_OFFSET, _OFFSET, start.size)
        if not (roles := find_roles(Graph(reading.logp, self._variables))).scales:
            raise NoStructureError("no scale governs many latent variables")
        structure = find_structure(reading.logp, reading.position, self._variables, roles, near)
        latents = {value for number, value in enumerate(self._values) if number not in roles.scales}
        structure.left_out += [str(x) for x in reading.unread if latents & set(ancestors([x]))]
        return propose(
            structure,
            Evaluator(density),
            density.cost(),
            near,
            rng,
            lambda: pilot(density, start, rng),
        )
