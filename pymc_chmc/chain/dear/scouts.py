"""Look for posterior mass that an emulator lacks, since a chain would stick there."""

from collections.abc import Callable

import numpy as np

from pymc_chmc.native.jit import Floats
from pymc_chmc.warmup.emulator.emulator import Emulator

# For rows of z: the true log density and the emulator's, both 0 at about the mode.
Compare = Callable[[Floats], tuple[Floats, Floats]]
_DISTANCES, _LASTING = (3.5, 5.0, 7.0, 10.0, 14.0), 7.0
_GENERATIONS, _LEAST_MISFIT = 4, 0.7
_STICKY_MISFIT, _REACHED = 2.0, 7.0
_PUSH, _JITTER = 0.25, 0.35


def along_axes(compare: Compare, emulator: Emulator) -> tuple[Floats, Floats, Floats]:
    """Follow each coordinate outward, both ways, while the density lasts. Return what was seen."""
    ways = emulator.root / emulator.deviations[:, None]
    ways, seen = np.vstack([ways, -ways]), []
    for distance in _DISTANCES:
        seen.append((distance * ways, *compare(distance * ways)))
        ways = ways[seen[-1][1] > -_LASTING]
    points, true, emulated = map(np.concatenate, zip(*seen, strict=True))
    return points, true, emulated


def chase(
    compare: Compare, points: Floats, true: Floats, emulated: Floats, rng: np.random.Generator
) -> bool:
    """Breed from the points with the largest p² / q, and so follow a ridge out of the bulk.

    Say whether a chain could stick at any of them.
    """
    size = points.shape[1]
    for _ in range(_GENERATIONS):
        harms = np.where(true - emulated > _LEAST_MISFIT, 2 * true - emulated, -np.inf)
        harms[true < -2 * _LASTING - size] = -np.inf
        worst = np.argsort(-harms)[: 2 + size // 2]
        if not (parents := points[worst[np.isfinite(harms[worst])]].repeat(2, axis=0)).size:
            break
        bred = parents * (1 + _PUSH * rng.random((len(parents), 1)))
        bred += _JITTER * rng.standard_normal(bred.shape)
        pairs = zip((points, true, emulated), (bred, *compare(bred)), strict=True)
        points, true, emulated = map(np.concatenate, pairs)
    return bool(((true - emulated > _STICKY_MISFIT) & (true > -_REACHED - size / 2)).any())
