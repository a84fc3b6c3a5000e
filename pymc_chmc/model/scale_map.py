"""Find, once for a model and its data, the map that follows its scales."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_chmc.chain.pilot import pilot
from pymc_chmc.expressions.scale_map.roles import Graph, Variable, find_roles
from pymc_chmc.expressions.scale_map.scalars import NoStructureError
from pymc_chmc.expressions.scale_map.terms import find_structure
from pymc_chmc.host.compat import PACKED_CHOLESKY_SUFFIX, is_angle
from pymc_chmc.model.layout import Layout
from pymc_chmc.model.reading.terms import Reading
from pymc_chmc.native import blas
from pymc_chmc.native.evaluator import Evaluator
from pymc_chmc.native.jit import Floats
from pymc_chmc.support.log import shortcut
from pymc_chmc.warmup.scale_map.proposal import propose
from pymc_chmc.warmup.tuning import Proposal

if TYPE_CHECKING:
    from pymc_chmc.model.density import Density

_OFFSET = 0.1  # from the start, which is often a saddle, or where a branch changes
_NO_MAP = "No map follows the scales"  # a chain without one is just as right


class ScaleMaps:
    """Remembers the proposal for each start. It depends on nothing else, so chains share it."""

    def __init__(
        self, model: pm.Model, variables: Sequence[Any], layout: Layout, reading: Reading
    ) -> None:
        self._values = list(variables)
        self._variables = [
            Variable(
                np.r_[span].reshape(shape),
                is_factor=name.endswith(PACKED_CHOLESKY_SUFFIX),
                is_angle=is_angle(model, value),
            )
            for value, (name, span, shape, _) in zip(variables, layout.entries, strict=True)
        ]
        self._found: dict[bytes, Proposal | None] = {}
        scales: list[int] = []
        with shortcut(_NO_MAP):
            scales = find_roles(Graph(reading.logp, self._variables)).scales
        self.names = [model.values_to_rvs[variables[scale]].name for scale in scales]
        self.stat_names = [f"follows_{name}" for name in self.names]
        self._reading = reading if scales else None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_reading": None}

    def forget(self) -> None:
        """Drop what was fitted to other data."""
        self._found, self._reading = {}, None

    def fitted(self) -> Proposal | None:
        """Return a map that has been fitted, for any start."""
        return next(filter(None, self._found.values()), None)

    def proposal(self, density: "Density", start: Floats) -> Proposal | None:
        """Return the map for chains that start here, if there is one that could pay."""
        key = start.tobytes()
        if self.stat_names and key not in self._found:
            found, reading, self._reading = None, self._reading, None
            failures = NoStructureError, np.linalg.LinAlgError
            with shortcut(_NO_MAP, *failures), np.errstate(all="ignore"), blas.one_thread:
                found = self._fit(density, reading or density.read(), start)
            self._found[key] = found
        return self._found.get(key)

    def _fit(self, density: "Density", reading: Reading, start: Floats) -> Proposal:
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
