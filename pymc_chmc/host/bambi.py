"""Accept a Bambi model wherever a PyMC model is wanted."""

import sys
from collections.abc import Callable
from typing import Any

import pymc


def take_fit_options(given: dict[str, Any]) -> dict[str, Any]:
    """Take out the arguments that belong to Bambi's `fit`."""
    return {
        name: given.pop(name) for name in {"omit_offsets", "include_response_params"} & {*given}
    }


def is_bambi(model: Any) -> bool:
    """Say whether this is a Bambi model, without importing Bambi."""
    return isinstance(model, getattr(sys.modules.get("bambi"), "Model", ()))


def pymc_model(model: Any) -> Any:
    """Return the PyMC model that `model.fit` will sample."""
    if not model.built:
        model.build()
    return model.backend.model


def fit(model: Any, sampler: Callable[[Any], Any], options: dict[str, Any]) -> Any:
    """Return `model.fit()`, with `sampler(var_names)` in place of its one call of `pm.sample`.

    Bambi has no hook for a sampler, and only `fit` turns its centred intercept into the real one.
    """
    stock = pymc.sample

    def stand_in(*_: Any, var_names: Any = None, **__: Any) -> Any:
        pymc.sample = stock
        return sampler(var_names)

    pymc_model(model)
    pymc.sample = stand_in
    try:
        return model.fit(**options)
    finally:
        pymc.sample = stock
