"""Whether one mode has next to no mass beside another, by bounds and not by an approximation.

For any normalised q, the mean of log p/q is below a mode's log mass over draws from q, and above it
over draws from the mode itself. Laplace's approximation has no such guarantee, and is off by tens
where a prior is vague.
"""

import numpy as np

from pymc_chmc.kernels.peak import Peak, Values
from pymc_chmc.kernels.slice.sweep import SliceTuner, Slicing, sweep
from pymc_chmc.native.jit import Floats

_NEGLIGIBLE = 15.0  # in log mass
_DRAWS = 16  # for each bound
_SWEEPS = 28  # before them; the slices' axes are fitted three times on the way


def is_negligible(values: Values, peak: Peak, other: Peak, rng: np.random.Generator) -> bool:
    """Say whether an upper bound on a mode's mass is far below a lower bound on the other's."""
    if _by_laplace(peak) > _by_laplace(other) - _NEGLIGIBLE:
        return False
    points = other.centre + rng.standard_normal((_DRAWS, other.centre.size)) @ other.root.T
    lower = np.logaddexp.reduce(_log_weights(other, points, values(points))) - np.log(_DRAWS)
    return bool(_upper_bound(values, peak, rng) < lower - _NEGLIGIBLE)


def _by_laplace(peak: Peak) -> float:
    return float(peak.level + np.linalg.slogdet(peak.root)[1])


def _log_weights(peak: Peak, points: Floats, logps: Floats) -> Floats:
    """Return log p/q for the peak's Gaussian, but for a constant that all peaks share."""
    squares = np.square(np.linalg.solve(peak.root, (points - peak.centre).T)).sum(axis=0)
    return np.asarray(logps + squares / 2 + np.linalg.slogdet(peak.root)[1])


def _upper_bound(values: Values, peak: Peak, rng: np.random.Generator) -> float:
    """Sample the mode by slices, which step out as far as it reaches."""
    slicing, tuner, rows = Slicing(peak.root.T), SliceTuner(), []
    position, logp = peak.centre, peak.level
    for _ in range(_SWEEPS + _DRAWS):
        position, logp, *_ = sweep(slicing, lambda x: values(x[None])[0], position, logp, rng)
        rows.append(np.r_[position, logp])
        slicing = tuner.update(slicing, position, logp)
    early, late = np.split(np.array(rows), [_SWEEPS])
    fitted = Peak(early[_SWEEPS // 2 :, :-1].mean(axis=0), peak.level, slicing.axes.T)
    return min(float(_log_weights(q, late[:, :-1], late[:, -1]).mean()) for q in (peak, fitted))
