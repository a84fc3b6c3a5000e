"""Functions of the free variables, at every draw of a posterior."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_chmc.bridge import compat
from pymc_chmc.compiler.symbolic.layout import Point
from pymc_chmc.native import blas
from pymc_chmc.target.outputs import Outputs

_BLOCK_NUMBERS = 2**17


def log_densities(model: Any, terms: Sequence[Any], posterior: Any, **how: Any) -> Point:
    """Return each element's log density, for some random variables, with no Jacobian."""
    values = _plain_values(model)
    graphs = compat.plain_log_densities(model, terms, values)
    named = {term.name: graph for term, graph in zip(terms, graphs, strict=True)}
    return _evaluated(model, values, named, posterior, **how)


def deterministics(model: Any, names: Sequence[str], posterior: Any) -> Point:
    """Return the values of some Deterministics."""
    values = _plain_values(model)
    graphs = compat.with_values([model[name] for name in names], values)
    return _evaluated(model, values, dict(zip(names, graphs, strict=True)), posterior)


def _plain_values(model: Any) -> dict[Any, Any]:
    return {variable: variable.type(variable.name) for variable in model.free_RVs}


def _evaluated(
    model: Any,
    values: dict[Any, Any],
    graphs: dict[str, Any],
    posterior: Any,
    compile_kwargs: dict[str, Any] | None = None,
    rewrite: bool = True,
) -> Point:
    """Fill the results a few draws at a time, so that little else is held."""
    draws = {value.name: posterior[value.name].variable for value in values.values()}
    first = {name: variable[0, 0].values for name, variable in draws.items()}
    outputs = Outputs(
        model, list(values.values()), graphs, first, compile_kwargs or {}, rewrite, is_steadied=True
    )
    chains, length = posterior.sizes["chain"], posterior.sizes["draw"]
    results = {
        name: np.empty((chains, length, *empty.shape[1:]), empty.dtype)
        for name, empty in outputs.variables(np.zeros((0, outputs.size))).items()
    }
    rows = max(1, _BLOCK_NUMBERS // max(outputs.size, sum(map(np.size, first.values()))))
    with blas.one_thread:
        for chain in range(chains):
            for start in range(0, length, rows):
                block = chain, slice(start, start + rows)
                parts = (variable[block].values for variable in draws.values())
                points = np.hstack([x.reshape(len(x), -1) for x in parts], dtype=float)
                for name, found in outputs.variables(outputs(points)).items():
                    results[name][block] = found
    return results
