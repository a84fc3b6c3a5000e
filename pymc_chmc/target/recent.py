"""The graphs of the model that was sampled last, so that a refit need not derive them again."""

import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import pytensor

from pymc_chmc.bridge import compat
from pymc_chmc.compiler.symbolic.graphs import has_user_logp

Value = TypeVar("Value")
# At most one model, since a graph may keep its model alive.
_latest: weakref.WeakKeyDictionary[Any, dict[Any, Any]] = weakref.WeakKeyDictionary()


def remembered(model: Any, key: Any, derive: Callable[[], Value]) -> Value:
    """Return `derive()`, which must depend only on the graphs in `key`, and on no data."""
    if (found := _latest.get(model)) is None:
        _latest.clear()
        found = _latest[model] = {}
    if key not in found:
        found[key] = derive()
    value: Value = found[key]
    return value


def log_density(model: Any, is_refit: bool) -> Any:
    """Return the graph of a model's log density. Only a refit takes the last call's."""
    # PyMC 5's sample_posterior_predictive leaves observed variables in the model twice.
    variables = list(dict.fromkeys(model.basic_RVs))
    terms = [*variables, *model.potentials]
    if not is_refit or has_user_logp(terms):
        _latest.clear()
    values = [(model.rvs_to_values[v], id(model.rvs_to_transforms[v])) for v in variables]
    key = ("logp", *terms, *values, pytensor.config.floatX)
    return remembered(model, key, lambda: compat.log_density(model, terms))
