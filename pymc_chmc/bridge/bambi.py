"""Accept a Bambi model wherever a PyMC model is wanted."""

import gc
import inspect
import sys
from collections.abc import Callable
from typing import Any

from pymc_chmc.bridge import compat
from pymc_chmc.bridge.interception import intercepted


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
    """Return `model.fit()`, with `sampler(var_names)` in place of its call of `pm.sample`.

    Bambi has no hook for a sampler, and only `fit` turns its centred intercept into the real one.
    """
    pymc_model(model)
    with intercepted(lambda *_, var_names=None, **__: sampler(var_names)):
        return model.fit(**options)


def made(idata: Any) -> bool:
    """Say whether Bambi has been over a result."""
    attrs = getattr(getattr(idata, "posterior", None), "attrs", {})
    return attrs.get("modeling_interface") == "bambi"


def tidying(model: Any) -> Callable[[Any], Any] | None:
    """Return what Bambi does to the posterior of this PyMC model, if Bambi has built it."""
    # A PyMC model has no link to the Bambi object that holds it, and `pm.sample` is given no more.
    kind = getattr(sys.modules.get("bambi.backend"), "PyMCModel", None)
    owners = (x for x in gc.get_objects() if type(x) is kind and x.model is model)
    if (owner := next(owners, None)) is None:
        return None
    clean = owner._clean_results
    source = ["pymc"] * ("idata_from" in inspect.signature(clean).parameters)  # before Bambi 0.16

    def tidy(posterior: Any) -> Any:
        idata = compat.result({"posterior": posterior.copy()})
        return compat.group(clean(idata, False, False, *source), "posterior")

    return tidy
