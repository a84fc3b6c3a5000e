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
_ROUNDING = 1e-15  # relative, of a log density
_FIRST_PROBE, _PROBE_GROWTH, _WIDTH_PROBES = 0.01, 100.0, 16
_PATIENCE, _FAR_GAIN = 3, 100.0  # steps, and the log density that they gain on a far start
_EXTREME = 1e3  # BFGS soon learns any width within this factor of 1
_BACKTRACKS, _PROBES, _SHAPINGS = 10, 14, 5
_DROP = 0.15  # of the log density, at which a curvature is measured
_FLATTEST, _ROUND_ENOUGH = 0.01, 0.12  # eigenvalues, where the measured axes have 1


class Peak(NamedTuple):
    """Near `centre`, the log density at `centre + root·z` is about `level - |z|²/2`."""

    centre: Floats
    level: float
    root: Floats


def unshaped(values: Values, x: Floats, level: float) -> Peak:
    """Return a start whose axes are the coordinates, each in its own units if those are extreme."""
    steps, widths = np.full(x.size, _FIRST_PROBE) * np.maximum(np.abs(x), 1.0), np.ones(x.size)
    rounding, open_ = _ROUNDING * max(abs(level), 1.0), np.arange(x.size)
    for _ in range(_WIDTH_PROBES):
        ahead, behind = (level - values(x + way * np.diag(steps)[open_]) for way in (1, -1))
        with np.errstate(all="ignore"):
            bends, changes = ahead + behind, np.maximum(np.abs(ahead), np.abs(behind))
            is_seen = np.isfinite(bends) & (bends > 1e3 * rounding)
            widths[open_] = np.where(is_seen, steps[open_] / np.sqrt(bends), widths[open_])
        # Go on where the probe was so short that nothing changed, or so long that all was lost.
        is_short, is_long = ~is_seen & (changes + rounding < _DROP / 100), np.isinf(changes)
        steps[open_] *= np.where(is_short, _PROBE_GROWTH, 1 / _PROBE_GROWTH)
        widths[open_[is_short | is_long]] = steps[open_[is_short | is_long]]
        if not (open_ := open_[is_short | is_long]).size:
            break
    return Peak(x, level, np.diag(np.where(np.abs(np.log(widths)) > np.log(_EXTREME), widths, 1.0)))


def _by_differences(values: Values, x: Floats, level: float, covariance: Floats) -> Floats:
    nudges = np.maximum(1e-4 * np.sqrt(np.abs(np.diag(covariance))), 1e-10 * np.abs(x))
    gains = values(x + np.diag(nudges)) - level
    # Beside one coordinate that is far out, rounding is all that the others show.
    return (
        np.where(np.isfinite(gains) & (np.abs(gains) > _ROUNDING * abs(level)), gains, 0.0) / nudges
    )


def root_of(covariance: Floats) -> Floats:
    """Return a square root that keeps its digits, whatever the coordinates' units."""
    widths = np.sqrt(np.abs(np.diag(covariance)))
    variances, axes = np.linalg.eigh(covariance / widths / widths[:, None])
    return np.asarray(widths[:, None] * axes * np.sqrt(np.maximum(variances, 1e-14)))


def climbed(
    values: Values,
    start: Peak,
    is_over: Callable[[Floats, float], bool] | None = None,
    slope_at: Callable[[Values, Floats, float, Floats], Floats] = _by_differences,
) -> Peak:
    """Go up by BFGS. After the start, a slope is asked for where `values` was last called."""
    (x, level, root), reach, calm = start, 1.0, 0
    covariance, last = root @ root.T, None
    units = np.maximum(np.linalg.norm(root, axis=1), 1.0)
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
        if not 0 < (longest := np.abs(step / units).max()) < np.inf:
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
    return Peak(x, float(level), root_of(covariance))


def near_the_bulk(values: Values, start: Peak) -> Peak:
    """Climb only while the gains are too large for a chain's own moves, so never into a neck."""
    levels: list[float] = []

    def is_near(_: Floats, level: float) -> bool:
        levels.append(level)
        return len(levels) > _PATIENCE and level - levels[-1 - _PATIENCE] < _FAR_GAIN

    top = climbed(values, start, is_near)
    return start if top.level - start.level < _FAR_GAIN else unshaped(values, *top[:2])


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
