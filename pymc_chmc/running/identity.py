"""Tell one model and its data from another by what they compute, which outlasts any release."""

import contextlib
import hashlib
from typing import Any

import numpy as np

from pymc_chmc.chain.saving import SeededChain
from pymc_chmc.model import compat
from pymc_chmc.native import blas
from pymc_chmc.native.jit import Floats
from pymc_chmc.running.segment import Job

# Another processor or release rounds differently. User code, such as a solver, may do worse.
_TOLERANCE, _LOOSE_TOLERANCE = 1e-9, 1e-5
_CANCELLATION = 1e3  # in a gradient near the mode


def shapes(job: Job) -> dict[str, Any]:
    """Return the free variables' names and shapes, in order."""
    return {name: tuple(map(int, shape)) for name, _, shape, _ in job.density.layout.entries}


def identity(job: Job, position: Floats) -> dict[str, Any]:
    """Describe the model, and what it records at a position."""
    rows = np.zeros((1, job.outputs.size))
    with blas.one_thread, contextlib.suppress(Exception):  # no chain may ever come here
        rows = job.outputs(position[None])
    recorded = job.outputs.variables(rows)
    return {
        "shapes": shapes(job),
        "data": {name: _digest(values) for name, values in compat.data(job.density.model).items()},
        "position": position.copy(),
        "output": _output(job, position),
        "recorded": {name: _summary(values) for name, values in recorded.items()},
    }


def other_variables(job: Job, saved: dict[str, Any]) -> str | None:
    """Say how the free variables differ from the saved ones, if they do."""
    old, new = saved["shapes"], shapes(job)
    same = list(old.items()) == list(new.items())
    return None if same else f"another model, whose free variables are {old} and not {new}"


def difference(job: Job, saved: dict[str, Any], chains: list[SeededChain]) -> str | None:
    """Say how the model differs from the one that made the saved chains, if it does."""
    if found := other_variables(job, saved):
        return found
    now = identity(job, saved["position"])
    for name in sorted(saved["data"].keys() & now["data"].keys()):
        if saved["data"][name] != now["data"][name]:
            return f"other data ({name} differs)"
    exact = not job.density.runs_user_code and not job.outputs.runs_user_code
    tolerance = _TOLERANCE if exact else _LOOSE_TOLERANCE
    started = [seeded.chain for seeded in chains if seeded.chain.draw]
    pairs = [(saved["output"], now["output"])]
    for old, new in pairs + [(chain.output, _output(job, chain.position)) for chain in started]:
        if not (
            _close(old[-1:], new[-1:], tolerance) and _close(old, new, _CANCELLATION * tolerance)
        ):
            return "another model or other data (the log density differs)"
    if saved["recorded"].keys() != now["recorded"].keys():
        return f"other settings (it records {list(saved['recorded'])}; see var_names)"
    for name, summary in saved["recorded"].items():
        if not job.outputs.is_random and not _close(
            summary, now["recorded"][name], _LOOSE_TOLERANCE
        ):
            return f"another model ({name} is computed differently)"
    return None


def _output(job: Job, position: Floats) -> Floats:
    output = np.full(job.density.output_size, np.nan)
    with blas.one_thread, contextlib.suppress(Exception):
        job.density(position.copy(), output)
    return output


def _digest(values: Any) -> str:
    doubles = np.ascontiguousarray(values, "<f8")
    return hashlib.sha256(repr(doubles.shape).encode() + doubles.tobytes()).hexdigest()[:16]


def _summary(values: Any) -> Floats:
    """A few numbers, since a Deterministic may be huge."""
    flat = np.nan_to_num(np.real(values).astype(float).ravel(), posinf=1.0, neginf=-1.0)
    with np.errstate(all="ignore"):
        return np.array(
            [flat.size, np.abs(flat).sum(), (flat * np.cos(np.arange(flat.size))).sum()]
        )


def _close(old: Floats, new: Floats, tolerance: float) -> bool:
    return bool(np.allclose(new, old, tolerance, tolerance, equal_nan=True))
