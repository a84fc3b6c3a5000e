"""How far the map may follow each scale.

A nonlinear term is expanded about one point. As a scale moves on, the expansion's mean may
overshoot the true mode without bound, and no chain could pass there. So the map follows a scale
only while that puts the latent variables higher than standing still would.
"""

import numpy as np

from pymc_chmc.compiler.expressions.nodes import Ints
from pymc_chmc.maps.diagonal import Diagonal
from pymc_chmc.maps.fitting.difficulty import wander
from pymc_chmc.maps.interface import Binding, Composition, through
from pymc_chmc.maps.scale_map.compiled.gaussian import ConditionalGaussian
from pymc_chmc.native.evaluator import Evaluator
from pymc_chmc.native.jit import Floats

_DISTANCES = np.array([0.0, 1.0, 2.0, 3.0, 4.5, 7.0])  # in the scale's deviations
_UNLIMITED = 1e300  # infinity would make the tape's slopes NaN


def limited(
    maps: Composition, bulk: Diagonal, scales: Ints, evaluator: Evaluator
) -> Composition | None:
    """Return the maps with limits on these scales, or None if they need none."""
    full, binding = maps.find(ConditionalGaussian), Binding(maps, evaluator)
    assert full is not None
    centre = np.zeros(bulk.centre.size)
    centre[full.scales] = bulk.centre[full.scales]
    reach = np.full((2, centre.size), _UNLIMITED)
    for scale in scales:
        for side, way in enumerate((-1, 1)):
            reach[side, scale] = _reach(binding, evaluator, centre, scale, way * bulk.scale[scale])
    if (reach == _UNLIMITED).all():
        return None
    within = full.within((centre - reach[0])[full.scales], (centre + reach[1])[full.scales])
    return Composition(within if member is full else member for member in maps.maps)


def _reach(
    binding: Binding, evaluator: Evaluator, centre: Floats, scale: int, step: float
) -> float:
    """Return the distance in one direction up to which following the scale is no worse."""
    points = np.tile(centre, (_DISTANCES.size, 1))
    points[:, scale] += step * _DISTANCES
    following = through(binding, points, evaluate=False).positions
    standing = following[:-1].copy()
    standing[:, scale] = following[1:, scale]
    logps = (evaluator.map(rows)[:, -1] for rows in (following[1:], standing))
    followed, stood = (np.nan_to_num(each, nan=-np.inf, neginf=-np.inf) for each in logps)
    (worse,) = np.nonzero(followed < stood - wander(centre.size))
    return float(_DISTANCES[worse[0]] * abs(step)) if worse.size else _UNLIMITED
