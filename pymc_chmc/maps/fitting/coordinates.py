"""The list of map tuners, and how they nest."""

import functools
from collections.abc import Callable

from pymc_chmc.maps.fitting.bend_fit import BendTuner
from pymc_chmc.maps.fitting.earlier import EarlierTuner
from pymc_chmc.maps.fitting.linear_fit import fit_linear
from pymc_chmc.maps.fitting.tuning import Brief, Evidence, Fit, FitInner, MapTuner
from pymc_chmc.maps.scale_map.fitting.tuner import ScaleTuner

# From the whitened side toward the model. The linear maps come before them all.
MAP_TUNERS: tuple[Callable[[Brief], MapTuner], ...] = (BendTuner, EarlierTuner, ScaleTuner)


class CoordinateTuner:
    """Fits every map of a chain."""

    def __init__(self, brief: Brief) -> None:
        self._kind = brief.metric
        self._tuners = [tuner(brief) for tuner in MAP_TUNERS]

    def fit(self, evidence: Evidence) -> Fit:
        """Return the maps that make the evidence most like draws from a unit Gaussian."""
        fit: FitInner = functools.partial(fit_linear, self._kind)
        for tuner in self._tuners:
            fit = functools.partial(tuner.fit, fit_inner=fit)
        return fit(evidence)
