"""Find a mode and the shape around it. No gradient is needed.

Steps start short and only double, since a solver may be slow or fail far from any posterior mass.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_chmc.native.jit import Floats

Values = Callable[[Floats], Floats]  # the log density of each row; -inf where it is not finite
_SMALL_GAIN = 0.1
_NEGLIGIBLE = 15.0  # in log mass
_BACKTRACKS, _PROBES, _SHAPINGS = 10, 14, 5
_DROP = 0.15  # of the log density, at which a curvature is measured
_FLATTEST, _ROUND_ENOUGH = 0.01, 0.12  # eigenvalues, where the measured axes have 1


class Peak(NamedTuple):
    """Near `centre`, the log density at `centre + root·z` is about `level - |z|²/2`."""

    centre: Floats
    level: float
    root: Floats


def is_negligible(peak: Peak, other: Peak) -> bool:
    """Say whether a mode has next to no mass beside the other, by Laplace's approximation."""
    masses = [each.level + np.linalg.slogdet(each.root)[1] for each in (peak, other)]
    return bool(masses[0] < masses[1] - _NEGLIGIBLE)


def _by_differences(values: Values, x: Floats, level: float, covariance: Floats) -> Floats:
    size = np.maximum(np.abs(x), 1.0)
    nudges = np.clip(1e-4 * np.sqrt(np.abs(np.diag(covariance))), 1e-10 * size, 1e-5 * size)
    slope = (values(x + np.diag(nudges)) - level) / nudges
    return np.where(np.isfinite(slope), slope, 0.0)


def climbed(
    values: Values,
    start: Peak,
    is_over: Callable[[Floats, float], bool] | None = None,
    slope_at: Callable[[Values, Floats, float, Floats], Floats] = _by_differences,
) -> Peak:
    """Go up by BFGS. After the start, a slope is asked for where `values` was last called."""
    (x, level, root), reach, calm = start, 1.0, 0
    covariance, last = root @ root.T, None
    is_guess = np.array_equal(root, np.eye(x.size))
    for _ in range(40 + 8 * x.size):
        if calm == 2 or (is_over is not None and is_over(x, level)):
            break
        slope = slope_at(values, x, level, covariance)
        if last is not None and (curvature := last[0] @ (turn := last[1] - slope)) > 0:
            if is_guess:
                covariance, is_guess = (
                    covariance * min(1.0, float(10 * curvature / (turn @ turn))),
                    False,
                )
            shear = np.eye(x.size) - np.outer(last[0], turn) / curvature
            covariance = shear @ covariance @ shear.T + np.outer(last[0], last[0]) / curvature
        elif last is not None:
            covariance = 4 * covariance  # the way is not concave, so go further
        step = covariance @ slope
        if not 0 < (longest := np.abs(step).max()) < np.inf:
            break
        step *= min(1.0, reach / longest)
        for backtracks in range(_BACKTRACKS):  # noqa: B007
            if (found := values((x + step)[None])[0]) > level:
                break
            step /= 4
        else:
            break
        reach *= 2.0 if longest > reach and not backtracks else 1.0
        calm = calm + 1 if found - level < _SMALL_GAIN else 0
        x, level, last = x + step, found, (step, slope)
    variances, axes = np.linalg.eigh(covariance)
    return Peak(x, float(level), axes * np.sqrt(np.maximum(variances, 1e-14 * variances[-1])))


def shaped(values: Values, peak: Peak) -> Peak:
    """Measure the curvature, and take Newton's steps until the axes and the centre fit it."""
    for _ in range(_SHAPINGS):
        x, level, root = peak
        axes, ahead, behind = map(
            np.array, zip(*(_axis(values, peak, a) for a in root.T), strict=True)
        )
        hessian = np.diag(ahead + behind)
        pairs = np.array([*itertools.combinations(range(x.size), 2)], int).reshape(-1, 2)
        mixed = level - values(x + axes[pairs].sum(axis=1)) - ahead[pairs].sum(axis=1)
        hessian[*pairs.T] = hessian[*pairs.T[::-1]] = np.where(np.isfinite(mixed), mixed, 0.0)
        widths = (ahead + behind) ** -0.5
        curvatures, turned = np.linalg.eigh(hessian * np.outer(widths, widths))
        in_axes = widths[:, None] * turned / np.sqrt(np.maximum(np.abs(curvatures), _FLATTEST))
        root, newton = axes.T @ in_axes, in_axes.T @ (behind - ahead) / 2
        peak, distance = Peak(x, level, root), float(np.linalg.norm(newton))
        if distance > 0.5:
            moved = x + root @ newton * min(1.0, 3 / distance)
            if (found := values(moved[None])[0]) > level:
                peak = Peak(moved, float(found), root)
        if peak.level > level + 2:
            peak = climbed(values, peak)
        elif curvatures[0] > _ROUND_ENOUGH:
            break
    return peak


def _axis(values: Values, peak: Peak, axis: Floats) -> tuple[Floats, float, float]:
    """Return a step along the axis over which the density bends enough, and both sides' drops."""
    step, ahead, behind = axis * np.sqrt(2 * _DROP), _DROP, _DROP
    for probe in range(_PROBES):
        drops = peak.level - values(peak.centre + np.outer([1, -1], step))
        if np.isfinite(drops).sum() == 1 and probe > 1:  # beside a wall, mirror the open side
            step *= 1 if np.isfinite(drops[0]) else -1
            drops[:] = drops.min()
        bend = drops.mean()
        if _DROP / 5 < bend < 5 * _DROP:
            ahead, behind = drops
            break
        step = step * np.clip(np.sqrt(_DROP / bend) if bend > 0 else 4.0, 0.2, 4.0)
    return step, ahead, behind
