"""What a finished warm-up hands on to a refit."""

from typing import Any, NamedTuple

from pymc_chmc.kernels.hmc.plan import Plan
from pymc_chmc.kernels.hmc.warmup.path_length import unit_length
from pymc_chmc.maps.bends import Bends
from pymc_chmc.maps.diagonal import Diagonal
from pymc_chmc.maps.interface import Composition
from pymc_chmc.maps.low_rank import LowRank
from pymc_chmc.native.jit import Floats

SHORT_TUNE = 300
_MISFIT = 2.0  # times the steps, or the length, of a path show that warm-up has more to learn


class Tuning(NamedTuple):
    """What a finished warm-up found, and where its chain now is."""

    maps: Composition
    plan: Plan
    tuners: Any
    whitened: Floats

    @property
    def inner_maps(self) -> Composition:
        """The maps that were fitted to draws. The others were built from the old data."""
        return Composition(m for m in self.maps.maps if isinstance(m, Diagonal | LowRank | Bends))

    @property
    def follows_scales(self) -> bool:
        """Whether there are any others."""
        return len(self.inner_maps.maps) < len(self.maps.maps)

    def is_as_good_as(self, earlier: "Tuning") -> bool:
        """Say whether a trial that began with `earlier` found paths that are no harder."""
        plan = self.plan
        now, before = (each.plan.length / each.tuners["step"].max() for each in (self, earlier))
        # Paths are also judged by themselves, or each refit could be a little worse than the last.
        unit = unit_length(plan.coupling, self.whitened.size)
        return bool(max(1.0 if plan.exact_length else plan.length / unit, now / before) < _MISFIT)
