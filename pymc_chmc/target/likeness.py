"""Tell a copy of a model, frozen or cloned, from a model that differs."""

from typing import Any

import numpy as np

from pymc_chmc.bridge import compat
from pymc_chmc.compiler.symbolic import reference
from pymc_chmc.compiler.symbolic.layout import Point

_REACHES = (0.1, 1.0)  # of the points at which the terms are compared, from the start


def difference(home: Any, other: Any) -> str | None:
    """Say how the other model differs, if it does."""
    points = [compat.start_functions(model, None, 1)[0](0) for model in (home, other)]
    for kind, (ours, theirs) in (
        ("free variable", points),
        ("term", (_terms(home), _terms(other))),
    ):
        for name in sorted(ours.keys() ^ theirs.keys()):
            return f"it has {'no' if name in ours else 'a further'} {kind} {name}"
    for name, value in points[0].items():
        if np.shape(value) != (shape := np.shape(points[1][name])):
            return f"{name} has the shape {shape}, not {np.shape(value)}"
    ours, theirs = compat.data(home), compat.data(other)
    for name in sorted(ours.keys() & theirs.keys()):
        if not np.array_equal(ours[name], theirs[name], equal_nan=True):
            return f"the data {name} differ"
    rng = np.random.default_rng(0)
    probes = [{n: _moved(v, reach, rng) for n, v in points[0].items()} for reach in _REACHES]
    for old, new in zip(_log_densities(home, probes), _log_densities(other, probes), strict=True):
        for name in (n for n in old if old[n] is not None and new[n] is not None):
            if not np.allclose(np.sum(old[name]), np.sum(new[name]), 1e-6, equal_nan=True):
                return f"the log density of {name} differs"
    return None


def _terms(model: Any) -> dict[str, Any]:
    return {term.name: term for term in model.basic_RVs + model.potentials}


def _moved(value: Any, reach: float, rng: np.random.Generator) -> Any:
    is_real = np.asarray(value).dtype.kind == "f"
    return value + rng.uniform(-reach, reach, np.shape(value)) if is_real else value


def _log_densities(model: Any, points: list[Point]) -> list[Point]:
    terms = _terms(model)
    graphs = compat.stabilised(model.logp(list(terms.values()), sum=False), has_formulas=False)
    inputs = ({value: point[value.name] for value in model.value_vars} for point in points)
    return [dict(zip(terms, reference.evaluate(graphs, at), strict=True)) for at in inputs]
