"""Tell one model and its data from another by what they compute, which outlasts any release.

Each chain's state holds a survey of the posterior around it. The same software rounds and builds
graphs in the same way, so there we also compare a survey far out, and the terms' own numbers.
Other software may add a constant to the log density, as PyMC 6 does to `LKJCholeskyCov`'s.
"""

import contextlib
import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc
import pytensor

from pymc_chmc.chain.dear.emulation import Emulation
from pymc_chmc.chain.state import Chain
from pymc_chmc.host import compat
from pymc_chmc.model import diagnosis, graphs
from pymc_chmc.native import blas
from pymc_chmc.native.jit import SOURCE_DIGEST, Floats
from pymc_chmc.running.segment import Job
from pymc_chmc.running.storage import survey

# Another processor or release rounds differently. User code, such as a solver, may do worse.
_TOLERANCE, _LOOSE_TOLERANCE = 1e-9, 1e-5
_CANCELLATION = 1e3  # in a gradient near the mode


def shapes(job: Job) -> dict[str, Any]:
    """Return the free variables' names and shapes, in order."""
    return {name: tuple(map(int, shape)) for name, _, shape, _ in job.density.whole_layout.entries}


def identity(job: Job, position: Floats) -> dict[str, Any]:
    """Describe the model, and what it records at a position."""
    found = _at_one_point(job, position) | {"software": _software(), "terms": _terms(job)}
    is_free = job.is_vector_code and job.density.offer() is None
    return found | ({"far": survey.far_out(job, position)} if is_free else {})


def near_chain(job: Job, chain: Chain) -> dict[str, Any]:
    """Return what a chain's saved state gains once it has found the posterior."""
    is_there = not chain.is_warming_up or isinstance(chain.mover, Emulation)
    return {"near": survey.near(job, chain)} if chain.draw and is_there else {}


def _at_one_point(job: Job, position: Floats) -> dict[str, Any]:
    return {
        "shapes": shapes(job),
        "data": {name: _digest(values) for name, values in compat.data(job.density.model).items()},
        "position": position.copy(),
        "output": _output(job, position),
        "recorded": {name: _summary(values) for name, values in _recorded(job, position).items()},
    }


def is_same_software(saved: dict[str, Any]) -> bool:
    """Say whether these releases of PyMC, PyTensor and this package made the description."""
    return bool(saved.get("software") == _software())


def _software() -> list[str]:
    return [pymc.__version__, pytensor.__version__, SOURCE_DIGEST]


def _terms(job: Job) -> dict[str, tuple[Floats, list[str]]]:
    model = job.density.model
    named = {*model.basic_RVs, *model.potentials}
    recorded = {v for v in model.deterministics if v.name in job.outputs.shapes}
    terms = sorted(named | recorded, key=lambda term: term.name)
    return {term.name: graphs.as_written(term, set(model.basic_RVs)) for term in terms}


def other_variables(job: Job, saved: dict[str, Any]) -> str | None:
    """Say how the free variables differ from the saved ones, if they do."""
    old, new = saved["shapes"], shapes(job)
    same = list(old.items()) == list(new.items())
    return None if same else f"another model, whose free variables are {old} and not {new}"


def difference(
    job: Job,
    saved: dict[str, Any],
    chains: Sequence[dict[str, Any]],
    last_draws: Sequence[dict[str, Any]] = (),
) -> str | None:
    """Say how the model differs from the one that made the saved chains, if it does."""
    if found := other_variables(job, saved):
        return found
    now = _at_one_point(job, saved["position"])
    for name in sorted(saved["data"].keys() & now["data"].keys()):
        if saved["data"][name] != now["data"][name]:
            return f"other data ({name} differs)"
    if saved["recorded"].keys() != now["recorded"].keys():
        return f"other settings (it records {list(saved['recorded'])}; see var_names)"
    terms = _terms(job)
    old_terms = saved.get("terms", terms)
    for name in sorted(old_terms.keys() ^ terms.keys()):
        return f"another model (it has {'no' if name in terms else 'a'} term {name})"
    same_libraries = saved.get("software", [])[:2] == _software()[:2]
    changed = [n for n in terms if same_libraries and not _same_set(old_terms[n][0], terms[n][0])]
    if changed:
        return f"another model (other numbers are written in {', '.join(changed)})"
    if what := _computed_differently(job, saved, now, chains, last_draws):
        changed = [
            name for name in terms if same_libraries and old_terms[name][1] != terms[name][1]
        ]
        return f"another model or other data ({what}{'; see ' * bool(changed)}{', '.join(changed)})"
    return None


def _computed_differently(
    job: Job,
    saved: dict[str, Any],
    now: dict[str, Any],
    chains: Sequence[dict[str, Any]],
    last_draws: Sequence[dict[str, Any]],
) -> str | None:
    same_software = is_same_software(saved)
    tolerance = _LOOSE_TOLERANCE if job.runs_user_code else _TOLERANCE
    surveys = [chain["near"] for chain in chains if "near" in chain]
    if "far" in saved and same_software and job.is_vector_code:
        surveys.append(saved["far"])
    points = [chain["point"] for chain in chains if chain["draw"] and "discrete" not in chain]
    pairs = [(saved["output"], now["output"]), *((p[1], _output(job, p[0, :-1])) for p in points)]
    for old, new in pairs:
        slack = _CANCELLATION * (tolerance if same_software else max(tolerance, 1e-7))
        moved = ~np.isclose(new, old, slack, slack, equal_nan=True)
        moved &= not np.isnan(old[:-1]).all()  # such a chain remembers no gradient
        moved[-1] = same_software and not _close(old[-1:], new[-1:], tolerance)
        if moved.any():
            names = ", ".join(job.density.whole_layout.names_at(moved))
            return f"the log density differs{' in ' * bool(names)}{names}"
    for name, summary in saved["recorded"].items() if not job.outputs.is_random else ():
        if not _close(summary, now["recorded"][name], _LOOSE_TOLERANCE):
            return f"{name} is computed differently"
    for chain, values in zip(chains, last_draws, strict=False):
        position = chain.get("in_model", chain["point"][0, :-1])
        if name := other_value(job, np.r_[position, chain.get("discrete", ())], values):
            return f"{name} is computed differently"
    differences = (survey.difference(job, each, same_software) for each in surveys)
    return next(filter(None, differences), None)


def other_value(job: Job, position: Floats, values: dict[str, Any]) -> str | None:
    """Name a variable whose value is not what this model records at the position."""
    now = _recorded(job, position) if values and not job.outputs.is_random else {}
    for name in now.keys() & values.keys():
        old, new = (np.where(np.isfinite(v), v * 1.0, np.nan) for v in (values[name], now[name][0]))
        known = ~np.isnan(old)
        largest = np.abs(old[known]).max(initial=0.0)
        if not np.allclose(new[known], old[known], 0.0, _LOOSE_TOLERANCE * largest + _TOLERANCE):
            return name
    return None


def _same_set(old: Floats, new: Floats) -> bool:
    """Say whether each of some sorted numbers is among the others, to within rounding."""

    def among(some: Floats, others: Floats) -> bool:
        slack = _TOLERANCE * np.abs(some)
        above = np.searchsorted(others, some + slack, "right")
        return bool((np.searchsorted(others, some - slack) < above).all())

    return among(old, new) and among(new, old)


def _recorded(job: Job, position: Floats) -> dict[str, Any]:
    rows = np.zeros((1, job.outputs.size))
    with blas.one_thread, contextlib.suppress(Exception):  # no chain may ever come here
        rows = job.outputs(position[None])
    return job.outputs.variables(rows)


def _output(job: Job, position: Floats) -> Floats:
    function = job.density.surveyed() if job.density.handled else job.density
    with blas.one_thread:
        return diagnosis.output_or_nan(function, position.copy())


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
