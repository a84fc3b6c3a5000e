"""What a model computes at many points, in few enough numbers to store.

The points and the sums are part of the stored format.
"""

import contextlib
from typing import Any, TypedDict

import numpy as np

from pymc_chmc.kernels.interface import State
from pymc_chmc.native import blas
from pymc_chmc.native.evaluator import Evaluator
from pymc_chmc.native.jit import Floats
from pymc_chmc.run.job import Job
from pymc_chmc.support.turn import turn

_POINTS, _FEW_POINTS = 48, 8
_BLOCK_NUMBERS = 2**16
# In deviations. Code that is not ours is asked only where a chain would go too.
_NEAR, _WITHIN_THE_BULK = (0.5, 14.0), (0.25, 1.5)
_FAR = (1.0, 1000.0)
_TOLERANCE, _LOOSE_TOLERANCE, _FLOOR = 1e-7, 1e-4, 1e-12
# What a nudge of the points changes, times `_NOISE`, is put down to rounding.
_NUDGES, _NOISE = (1e-12, -2e-12, 3e-12), 100.0
_FAR_DOWN, _LOST_SHARE = 25.0, 0.01  # in log density, and of that drop
_HARMLESS, _ROUNDING = 0.01, 1e-13  # in log density, and as a share of a long sum
_DENSITY = ""  # beside the recorded variables' names


class Survey(TypedDict):
    """Point k is `centre + radii[k]·widths·u`, with u uniform on ±1. `sums` has a row for each."""

    centre: Floats
    widths: Floats
    radii: Floats
    seed: int
    sums: dict[str, Floats]


def near(job: Job, state: State) -> Survey | None:
    """Survey the posterior as far as the chain says that it reaches, once it knows."""
    with blas.one_thread, np.errstate(all="ignore"):
        if (spread := state.spread()) is None:
            return None
    least, most = _NEAR if job.is_vector_code else _WITHIN_THE_BULK
    count = _FEW_POINTS if job.kernel.is_frugal else _POINTS
    radii = np.linspace(least**0.5, most**0.5, count) ** 2  # a third of them reach the far tails
    return _survey(job, state.position, np.nan_to_num(spread, posinf=0.0), radii)


def far_out(job: Job, start: Floats) -> Survey:
    """Survey well beyond where a posterior usually lies, for what could make another mode."""
    return _survey(job, start, np.ones(job.target.continuous_size), np.geomspace(*_FAR, _POINTS))


def _survey(job: Job, centre: Floats, widths: Floats, radii: Floats) -> Survey:
    widths = np.pad(widths, (0, centre.size - widths.size))  # discrete values stay
    seed = int(centre[:1].view(np.uint64)[0] % 2**32)  # so that chains look in other places
    found = Survey(centre=centre.copy(), widths=widths, radii=radii, seed=seed, sums={})
    found["sums"] = _sums(job, found, 0.0)
    return found


def difference(job: Job, saved: Survey, same_software: bool) -> str | None:
    """Say what this model computes differently, if anything."""
    is_exact = job.target.is_in_doubles and same_software and not job.runs_user_code
    tolerance = _TOLERANCE if is_exact else _LOOSE_TOLERANCE
    now, nudged = _sums(job, saved, 0.0), None
    for name in sorted(saved["sums"].keys() & now.keys()):
        old, new = saved["sums"][name], now[name]
        if name == _DENSITY and not same_software and np.isfinite(old + new).any():
            best = np.argmax(np.where(np.isfinite(old + new), old, -np.inf))
            old = old + (new[best] - old[best])
        with np.errstate(all="ignore"):
            slack = tolerance * np.abs(old).max(axis=1, keepdims=True) + _FLOOR
            differs = (np.abs(new - old) > slack) | (np.isfinite(new) != np.isfinite(old))
            if name == _DENSITY:
                differs |= _changes_the_posterior(old, new, tolerance)
            if not same_software:
                differs &= ~_may_have_saturated(old, new) if name == _DENSITY else np.isfinite(old)
            for other in (nudged := nudged or _nudged(job, saved)) if differs.any() else ():
                differs &= np.isfinite(other[name]) == np.isfinite(new)
                differs &= ~(np.abs(new - old) <= _NOISE * np.abs(other[name] - new))
        if differs.any():
            return f"{name} is computed differently" if name else "the log density differs"
    return None


def _changes_the_posterior(old: Floats, new: Floats, tolerance: float) -> Any:
    """Mark the points whose drop from the best one has changed, however large the values are."""
    best = np.argmax(np.where(np.isfinite(old + new), old, -np.inf))
    drops = old[best] - old
    slack = _HARMLESS + tolerance * np.abs(drops) + _ROUNDING * np.abs(old)
    return np.abs(new[best] - new - drops) > slack


def _may_have_saturated(old: Floats, new: Floats) -> Any:
    """Mark the points far down at which an older formula, such as log(1 - p), may lose digits."""
    drop = np.nanmax(old, initial=-np.inf) - np.fmax(old, new)
    return (drop > _FAR_DOWN) & (~np.isfinite(old) | (np.abs(new - old) < _LOST_SHARE * drop))


def _nudged(job: Job, saved: Survey) -> list[dict[str, Floats]]:
    return [_sums(job, saved, nudge) for nudge in _NUDGES]


def _sums(job: Job, survey: Survey, nudge: float) -> dict[str, Floats]:
    """Return the log density, and two sums of each recorded variable where that is finite."""
    bits = np.random.PCG64(survey["seed"])  # its raw stream is the same in every NumPy
    count, size = survey["radii"].size, survey["centre"].size
    rows = max(1, _BLOCK_NUMBERS // max(size, job.outputs.size))
    names = [] if job.outputs.is_random else list(job.outputs.shapes)
    sums = {_DENSITY: np.full((count, 1), np.nan)} | {n: np.full((count, 2), np.nan) for n in names}
    evaluator = Evaluator(job.cheapest_density)
    with blas.one_thread, turn.when(job.runs_user_code), np.errstate(all="ignore"):
        for block in np.array_split(np.arange(count), -(-count // rows)):
            uniform = (bits.random_raw((block.size, size)) >> 11) * 2.0**-52 - 1
            points = survey["centre"] + survey["radii"][block, None] * survey["widths"] * uniform
            points[:, : job.target.continuous_size] *= 1 + nudge
            sums[_DENSITY][block] = logps = _each(evaluator.map, points, size + 1)[:, -1:]
            possible = np.isfinite(logps[:, 0])
            if names and possible.any():
                found = _each(job.outputs, points[possible], job.outputs.size)
                for name, values in job.outputs.variables(found).items():
                    sums[name][block[possible]] = _two_sums(values)
    return sums


def _each(function: Any, points: Floats, size: int) -> Floats:
    """Map rows, with NaN for any that the user's code refuses."""
    with contextlib.suppress(Exception):
        return np.asarray(function(points))
    if len(points) == 1:
        return np.full((1, size), np.nan)
    return np.vstack([_each(function, point[None], size) for point in points])


def _two_sums(values: Any) -> Floats:
    flat = np.real(values).astype(float).reshape(len(values), -1)
    flat = np.nan_to_num(flat, posinf=1.0, neginf=-1.0)
    return np.column_stack([np.abs(flat).sum(axis=1), flat @ np.cos(np.arange(flat.shape[1]))])
