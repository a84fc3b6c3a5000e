"""The model that a call means, and the variables that it is to sample."""

from collections.abc import Sequence
from typing import Any

from pymc import Model, modelcontext
from pytensor.graph.basic import Variable

from pymc_chmc.bridge import bambi


def model_in_use(model: Any) -> Model:
    """Return `model`, or the model whose context we are in."""
    if bambi.is_bambi(model):
        return bambi.pymc_model(model)
    if model is not None and not hasattr(model, "value_vars"):
        raise TypeError(f"model must be a pm.Model, got {type(model).__name__}.")
    return modelcontext(model)


def continuous_variables(model: Model) -> list[Variable]:
    """Return the model's continuous value variables."""
    if not model.continuous_value_vars:
        raise ValueError(
            "The model has no continuous free variable for ChaoticHMC to sample. "
            "Call pm.sample() without step=, and PyMC picks steps for discrete ones."
        )
    return list(model.continuous_value_vars)


def chosen_variables(model: Model, requested: Any) -> list[Variable]:
    """Return the value variables to sample: the `requested` ones, or all continuous ones."""
    if requested is None:
        return continuous_variables(model)
    variables: list[Variable] = []
    for item in requested if isinstance(requested, list | tuple) else [requested]:
        if not isinstance(item, Variable):
            raise TypeError(f"vars must hold model variables such as model['x'], got {item!r}.")
        variable = model.rvs_to_values.get(item, item)
        if variable not in model.value_vars:
            raise ValueError(f"vars holds {item}, not a free variable of this model. Remove it.")
        if variable in variables:
            raise ValueError(f"vars holds {item} twice. List each variable once.")
        variables.append(variable)
    return variables


def continuous_first(model: Model, variables: Sequence[Variable]) -> list[Variable]:
    """Return the variables in the order of a position."""
    return sorted(variables, key=lambda variable: variable not in model.continuous_value_vars)
