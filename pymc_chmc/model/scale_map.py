"""Find, once for a model and its data, the map that follows its scales."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_chmc.chain.pilot import pilot
from pymc_chmc.expressions.scale_map.scalars import NoStructureError
from pymc_chmc.model.layout import Point
from pymc_chmc.model.structure.graph import Graph, inlined
from pymc_chmc.model.structure.scales import find_roles
from pymc_chmc.model.structure.terms import read_structure
from pymc_chmc.native import blas
from pymc_chmc.native.evaluator import Evaluator
from pymc_chmc.native.jit import Floats
from pymc_chmc.support.log import log
from pymc_chmc.warmup.scale_map.proposal import propose
from pymc_chmc.warmup.tuning import Proposal

_OFFSET = 0.1  # from the start, which is often a saddle, or where a branch changes


class ScaleMaps:
    """Remembers the proposal for each start. It depends on nothing else, so chains share it."""

    def __init__(self, model: Any, logp: Any, variables: Sequence[Any], point: Point) -> None:
        self._logp, self._variables, self._inputs = logp, list(variables), list(model.value_vars)
        self._found: dict[bytes, Proposal | None] = {}
        try:
            self._logp = inlined(logp)
            scales = find_roles(self._graph(point)).scales
        except Exception as error:
            log.debug("The model's scales could not be read: %r", error)
            scales = []
        self.stat_names = [f"follows_{model.values_to_rvs[scale].name}" for scale in scales]

    def forget(self) -> None:
        """Drop what was fitted to other data."""
        self._found.clear()

    def proposal(self, density: Any, start: Floats) -> Proposal | None:
        """Return the map for chains that start here, if there is one that could pay."""
        key = start.tobytes()
        if self.stat_names and key not in self._found:
            try:
                with np.errstate(all="ignore"), blas.one_thread:
                    self._found[key] = self._fit(density, start)
            except Exception as error:  # a chain without the map is just as right
                log.debug("No map follows the scales: %r", error)
                self._found[key] = None
        return self._found.get(key)

    def _fit(self, density: Any, start: Floats) -> Proposal:
        rng = np.random.default_rng(0)
        near = start + rng.uniform(-_OFFSET, _OFFSET, start.size)
        graph = self._graph(density.point(near))
        if not (roles := find_roles(graph)).scales:
            raise NoStructureError("no scale governs many latent variables")
        structure, evaluator = read_structure(graph, roles), Evaluator(density)
        return propose(
            structure, evaluator, density.cost(), near, rng, lambda: pilot(density, start, rng)
        )

    def _graph(self, point: Point) -> Graph:
        return Graph(self._logp, self._variables, {v: point[v.name] for v in self._inputs})
