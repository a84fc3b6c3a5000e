"""The maps of an earlier fit, kept for new data only while the new draws favour them."""

import numpy as np

from pymc_chmc.maps.bends import Bends
from pymc_chmc.maps.diagonal import Diagonal
from pymc_chmc.maps.fitting.linear_fit import divergence
from pymc_chmc.maps.fitting.tuning import Brief, Evidence, Fit, FitInner
from pymc_chmc.maps.interface import Composition, Map


class EarlierTuner:
    """Lets the earlier maps compete with each new fit, which has the benefit of its own draws."""

    def __init__(self, brief: Brief) -> None:
        self._earlier = None if brief.metric == "fixed" else brief.earlier

    def fit(self, evidence: Evidence, fit_inner: FitInner) -> Fit:
        """Return whichever leaves the smaller Fisher divergence."""
        new = fit_inner(evidence)
        if self._earlier is None:
            return new
        old = _adjusted(self._earlier, evidence)
        return old if divergence(*old.whitened()) < divergence(*new.whitened()) else new


def _adjusted(earlier: Composition, evidence: Evidence) -> Fit:
    """Fit a diagonal map in front of the earlier ones, or in place of one that leads them."""
    size, (first, *rest) = evidence.positions.shape[1], earlier.maps
    if not isinstance(first, Diagonal):
        first, rest = Diagonal(np.zeros(size), np.ones(size)), [first, *rest]
    inner = evidence.before(Composition(rest))
    positions, gradients = inner.positions, inner.gradients
    spread, force = positions.std(axis=0), gradients.std(axis=0)
    change, scale = 0.5 * np.log(spread / force) - np.log(first.scale), first.scale
    if np.isfinite(change).all():
        # A scale changes by what exceeds two standard errors, which a Gaussian's does not have.
        covariance = np.mean((positions - positions.mean(axis=0)) * gradients, axis=0)
        noise = np.sqrt(np.abs(1 - (covariance / (spread * force)) ** 2) / len(positions))
        scale = scale * np.exp(change - np.clip(change - np.median(change), -noise, noise))
    centre = positions.mean(axis=0) + scale**2 * gradients.mean(axis=0)
    linear: list[Map] = [Diagonal(centre, scale) if np.isfinite(centre).all() else first]
    linear += [member for member in rest if not isinstance(member, Bends)]
    bends = [member for member in rest if isinstance(member, Bends)]
    return Fit(Composition(linear), evidence.before(Composition(bends)), tuple(bends))
