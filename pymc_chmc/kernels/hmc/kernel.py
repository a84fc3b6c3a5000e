"""The chaotic transition as a kernel. Its chains share only the map that follows the scales."""

from collections.abc import Sequence

import numpy as np

from pymc_chmc.kernels.hmc.chain import HmcChain
from pymc_chmc.kernels.hmc.starting import begin
from pymc_chmc.kernels.hmc.state import HmcState
from pymc_chmc.kernels.interface import Columns, Context, Sections, Start, State, draws_of
from pymc_chmc.kernels.options import Options
from pymc_chmc.maps import description
from pymc_chmc.maps.fitting.tuning import Proposal
from pymc_chmc.maps.scale_map.shared import ScaleMaps
from pymc_chmc.native.jit import Floats
from pymc_chmc.support.wording import in_some
from pymc_chmc.target.angles import wrapped
from pymc_chmc.target.target import Continuous

PILOT_DRAWS, PILOT_KEPT = 200, 100  # they cost about a fortieth of a default run
PILOT_OPTIONS = Options(metric="static", emulate=False)


class HmcKernel:
    """See `Kernel`."""

    is_frugal, never_stuck = False, ()

    def __init__(
        self, density: Continuous, options: Options, scale_maps: ScaleMaps | None = None
    ) -> None:
        self._density, self._options, self._scale_maps = density, options, scale_maps
        self.stats = [f"follows_{name}" for name in scale_maps.names] if scale_maps else []

    def proposal(self, start: Floats) -> Proposal | None:
        """Return the maps that follow the scales, if there are any that pay."""
        return self._scale_maps.proposal(self._density, start, _pilot) if self._scale_maps else None

    def prepare(self, starts: Sequence[Start], threads: int) -> None:
        for start in starts:
            if start.tune != 0 or (start.earlier and start.earlier.follows_scales):
                self.proposal(start.position)

    def start(self, start: Start, context: Context) -> HmcChain:
        density = self._density
        state = HmcState.new(self._options, density.size, shares_model=bool(density.target.others))
        chain = self.resume(state, context)
        return begin(chain, self._options, start, lambda: self.proposal(start.position))

    def resume(self, state: State, context: Context) -> HmcChain:
        assert isinstance(state, HmcState)
        return HmcChain(state, self._density, context)

    def explain(self, states: Sequence[State], stats: Columns) -> Sections:
        target = self._density.target
        if states or not stats:
            maps = [state.maps for state in states if isinstance(state, HmcState)]
            return {"Coordinates": description.coordinates(target, maps, len(states))}
        fitted = self._scale_maps.fitted() if self._scale_maps else None
        lines = {
            "metric_latents": description.coordinates(target, [fitted.maps], 1) if fitted else [],
            "metric_bends": [f"some coordinates: {description.BENT}"],
            "metric_rank": [f"some directions: {description.DECORRELATED}"],
        }
        last = {name: np.asarray(stats[name])[:, -1] for name in lines}
        return {
            "Coordinates": [
                line + in_some(int(np.count_nonzero(counts)), len(counts))
                for name, counts in last.items()
                for line in lines[name]
                if counts.any()
            ]
        }


def _pilot(density: Continuous, start: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Return the last positions and gradients of a chain without the map that follows scales."""
    chain = HmcChain(HmcState.new(PILOT_OPTIONS, density.size), density, Context(rng))
    begin(chain, PILOT_OPTIONS, Start(start, PILOT_DRAWS))
    positions = draws_of(chain, PILOT_DRAWS)[0][-PILOT_KEPT:]
    positions[:, density.angles] = wrapped(positions, density.angles)
    return positions, chain.evaluator.map(positions)[:, :-1]
