"""Tell one model and its data from another by what they compute, which outlasts any release.

Each chain's state holds a survey of the posterior around it. The same software rounds and builds
graphs in the same way, so there we also compare a survey far out, and the terms' own numbers.
Other software may add a constant to the log density, as PyMC 6 does to `LKJCholeskyCov`'s.
"""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc
import pytensor

from pymc_chmc.bridge import compat
from pymc_chmc.compiler.symbolic import graphs
from pymc_chmc.native import blas
from pymc_chmc.native.jit import SOURCE_DIGEST, Floats
from pymc_chmc.run.job import LOOSE_TOLERANCE, TOLERANCE, Job, SeededChain
from pymc_chmc.store import survey
from pymc_chmc.target import diagnosis

_CANCELLATION = 1e3  # in a gradient near the mode


def shapes(job: Job) -> dict[str, Any]:
    """Return the free variables' names and shapes, in order."""
    return {name: tuple(map(int, shape)) for name, _, shape, _ in job.target.layout.entries}


def identity(job: Job, position: Floats) -> dict[str, Any]:
    """Describe the model, and what it records at a position."""
    found = _at_one_point(job, position) | {"software": _software(), "terms": _terms(job)}
    is_free = job.is_vector_code and not job.kernel.is_frugal
    return found | ({"far": survey.far_out(job, position)} if is_free else {})


def _at_one_point(job: Job, position: Floats) -> dict[str, Any]:
    return {
        "shapes": shapes(job),
        "data": {name: _digest(values) for name, values in compat.data(job.target.model).items()},
        "position": position.copy(),
        "output": _output(job, position),
        "recorded": {name: _summary(values) for name, values in job.recorded_at(position).items()},
    }


def is_same_software(saved: dict[str, Any]) -> bool:
    """Say whether these releases of PyMC, PyTensor and this package made the description."""
    return bool(saved.get("software") == _software())


def _software() -> list[str]:
    return [pymc.__version__, pytensor.__version__, SOURCE_DIGEST]


def _terms(job: Job) -> dict[str, tuple[Floats, list[str]]]:
    model = job.target.model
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
    chains: Sequence[SeededChain],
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
    chains: Sequence[SeededChain],
    last_draws: Sequence[dict[str, Any]],
) -> str | None:
    same_software = is_same_software(saved)
    tolerance = LOOSE_TOLERANCE if job.runs_user_code else TOLERANCE
    surveys = [chain.survey for chain in chains if chain.survey]
    if "far" in saved and same_software and job.is_vector_code:
        surveys.append(saved["far"])
    pairs = [(saved["output"], now["output"])]
    # A sum over discrete values rounds differently from the joint density; surveys judge that.
    is_summed = job.target.continuous_size < job.target.size
    for state in (chain.state for chain in chains if chain.state and not is_summed):
        gradient = np.full(job.target.size, np.nan) if state.gradient is None else state.gradient
        pairs.append((np.r_[gradient, state.lp], _output(job, state.position)))
    for old, new in pairs:
        slack = _CANCELLATION * (tolerance if same_software else max(tolerance, 1e-7))
        moved = ~np.isclose(new, old, slack, slack, equal_nan=True)
        moved &= not np.isnan(old[:-1]).all()  # such a chain remembers no gradient
        moved[-1] = same_software and not _close(old[-1:], new[-1:], tolerance)
        if moved.any():
            names = ", ".join(job.target.layout.names_at(moved))
            return f"the log density differs{' in ' * bool(names)}{names}"
    for name, summary in saved["recorded"].items() if not job.outputs.is_random else ():
        if not _close(summary, now["recorded"][name], LOOSE_TOLERANCE):
            return f"{name} is computed differently"
    for chain, values in zip(chains, last_draws, strict=False):
        if chain.state and (name := job.other_value(chain.state.position, values)):
            return f"{name} is computed differently"
    differences = (survey.difference(job, each, same_software) for each in surveys)
    return next(filter(None, differences), None)


def _same_set(old: Floats, new: Floats) -> bool:
    """Say whether each of some sorted numbers is among the others, to within rounding."""

    def among(some: Floats, others: Floats) -> bool:
        slack = TOLERANCE * np.abs(some)
        above = np.searchsorted(others, some + slack, "right")
        return bool((np.searchsorted(others, some - slack) < above).all())

    return among(old, new) and among(new, old)


def _output(job: Job, position: Floats) -> Floats:
    with blas.one_thread:
        return diagnosis.output_or_nan(job.target, position.copy())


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
