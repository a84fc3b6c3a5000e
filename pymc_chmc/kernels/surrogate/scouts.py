"""Look for posterior mass that an emulator lacks, since a chain would stick there."""

from collections.abc import Callable

import numpy as np
from scipy import special

from pymc_chmc.kernels.surrogate.emulator.emulator import Emulator
from pymc_chmc.native.jit import Floats

# For rows of z: the exact log density and the emulator's, both 0 at about the mode.
Compare = Callable[[Floats], tuple[Floats, Floats]]
_DISTANCES, _LASTING = (3.5, 5.0, 7.0, 10.0, 14.0), 7.0
_GENERATIONS, _LEAST_MISFIT = 4, 0.7
_STICKY_MISFIT = 2.0
_TAIL_BEGINS, _TAIL_MASS = 7.0, 0.003
_PUSH, _JITTER = 0.25, 0.6
_RAYS, _BEYOND_THE_BULK, _OCTAVES = 4, 7.0, 20
_CONE = 0.3  # the share of all ways, in each dimension, for which an aimed ray stands
_NO_MASS = -10.0  # in log mass, beside the mode's


def _both_ways(emulator: Emulator) -> Floats:
    ways = emulator.root / emulator.deviations[:, None]
    return np.vstack([ways, -ways])


def along_axes(compare: Compare, emulator: Emulator) -> None:
    """Follow each coordinate outward, while the density lasts."""
    ways = _both_ways(emulator)
    for distance in _DISTANCES:
        ways = ways[compare(distance * ways)[0] > -_LASTING]


def has_heavy_tail(compare: Compare, emulator: Emulator) -> bool:
    """Say whether some coordinate has mass far out, where the emulator has next to none."""
    points = _TAIL_BEGINS * _both_ways(emulator)
    while len(points):
        true, emulated = compare(points)
        octaves = np.linalg.norm(_farther(emulator, points, 1.01) - points, axis=1) / 0.01
        lasts = true + np.log(octaves) > np.log(_TAIL_MASS)
        if (lasts & (true - emulated > _STICKY_MISFIT)).any():
            return True
        points = _farther(emulator, points[lasts], 2.0)
    return False


def _farther(emulator: Emulator, points: Floats, factor: float) -> Floats:
    """Scale the distance from the centre before the warp, which may all but close one side."""
    warp, centre, root = emulator.warp, emulator.centre, emulator.root
    middle, unwarped = warp.forward(centre), warp.forward(centre + points @ root.T)
    return np.linalg.solve(root, (warp.inverse(middle + factor * (unwarped - middle)) - centre).T).T


def far_masses(
    compare: Compare, points: Floats, true: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Follow rays outward, to find a broad base under the peak, however low it lies.

    Others pass through those `points` that suggest the most mass far out, as in a funnel's mouth.
    Return some radii, and the mass of an octave at each, beside a unit Gaussian's.
    """
    size, squares = points.shape[1], np.square(points).sum(axis=1)
    (high,) = np.nonzero((true + squares / 2 > _STICKY_MISFIT) & (squares > size))
    aims = high[np.argsort(-true[high] - size / 2 * np.log(squares[high]))[:_RAYS]]
    rays = np.vstack([rng.standard_normal((_RAYS, size)), points[aims]])
    shares = np.r_[np.ones(_RAYS), np.full(aims.size, _CONE ** (size - 1))] / _RAYS
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    unit = special.gammaln(size / 2) + (size / 2 - 1) * np.log(2)
    radii = (np.sqrt(size) + _BEYOND_THE_BULK) * np.r_[
        0.5, 0.7, 1.0, 1.25, 2.0 ** np.arange(1, _OCTAVES)
    ]
    masses, last = np.zeros(radii.size), np.full(len(rays), -np.inf)
    for k, radius in enumerate(radii):
        true, emulated = compare(radius * rays)
        logs = true + size * np.log(radius) - unit
        masses[k] = np.exp(np.minimum(logs, 5.0)) @ (shares * (true - emulated > _LEAST_MISFIT))
        # A base's mass grows with the radius for as long as its density stays level.
        could_matter = logs + size * np.log(radii[-1] / radius) > _NO_MASS
        lasts = (logs > _NO_MASS) | (could_matter & (logs > last - 1)) | (k < 3)
        if not (rays := rays[lasts]).size:
            break
        last, shares = logs[lasts], shares[lasts]
    return radii, masses


def chase(
    compare: Compare, points: Floats, true: Floats, emulated: Floats, rng: np.random.Generator
) -> float:
    """Breed from the points with the largest p² / q, and so follow a ridge out of the bulk.

    Return the highest exact log density at which a chain could stick.
    """
    size = points.shape[1]
    for generation in range(_GENERATIONS):
        # The first parents also lie where bumps have caught up with a ridge that may go on.
        expected = emulated if generation else np.minimum(emulated, -np.square(points).sum(1) / 2)
        harms = np.where(true - expected > _LEAST_MISFIT, 2 * true - expected, -np.inf)
        harms[true < -_LASTING - size / 2 - 2] = -np.inf
        worst = np.argsort(-harms)[: 3 + size // 2]
        if not (parents := points[worst[np.isfinite(harms[worst])]].repeat(2, axis=0)).size:
            break
        bred = parents * (1 + _PUSH * rng.random((len(parents), 1)))
        bred += _JITTER * rng.random((len(parents), 1)) * rng.standard_normal(bred.shape)
        pairs = zip((points, true, emulated), (bred, *compare(bred)), strict=True)
        points, true, emulated = map(np.concatenate, pairs)
    return float(true[true - emulated > _STICKY_MISFIT].max(initial=-np.inf))
