"""What a PyTensor graph says about itself: whether it is random, and whose code it runs."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors, walk
from pytensor.tensor import TensorConstant, subtensor
from pytensor.tensor.random.op import RNGConsumerOp
from pytensor.tensor.shape import Shape, Shape_i
from pytensor.tensor.sharedvar import TensorSharedVariable

from pymc_chmc.compiler.symbolic.ops import name_of
from pymc_chmc.native.jit import Floats

_OF_ALGEBRA = (0.0, 0.5, 1.0, 2.0)
_LIBRARIES = ("pytensor", "pymc")
# These read or write at their inputs from the second on.
INDEXING = tuple(
    op
    for name, op in vars(subtensor).items()
    if isinstance(op, type) and name.removesuffix("1").endswith("Subtensor")
)


def _ops(variables: Iterable[Any]) -> Iterator[Any]:
    """Yield the variables' ops, and those inside loops, fused ops and batched ops."""
    for variable in variables:
        op = variable.owner.op if variable.owner else None
        while op is not None:
            yield op
            if hasattr(op, "inner_outputs"):
                yield from _ops(ancestors(op.inner_outputs))
            op = getattr(op, "scalar_op", None) or getattr(op, "core_op", None)


def is_random(output: Any) -> bool:
    """Say whether `output` depends on the value of a random draw, and not just on its shape."""

    def sources(variable: Any) -> list[Any]:
        node = variable.owner
        return node.inputs if node and not isinstance(node.op, Shape | Shape_i) else []

    return any(isinstance(op, RNGConsumerOp) for op in _ops(walk([output], sources)))


def _is_foreign(op: Any) -> bool:
    return type(op).__module__.partition(".")[0] not in _LIBRARIES


def has_foreign_op(output: Any) -> bool:
    """Say whether an op comes from outside PyTensor and PyMC, and so may keep state."""
    return any(map(_is_foreign, _ops(ancestors([output]))))


def has_user_logp(terms: Iterable[Any]) -> bool:
    """Say whether a user's function builds a term's density. It may read globals that change."""
    ops = (variable.owner.op for variable in ancestors(terms) if variable.owner)
    return any(_is_users(getattr(op, "base_rv_op", op)) for op in ops)


def _is_users(op: Any) -> bool:
    if any(kind.__name__.startswith(("CustomDist", "CustomSymbolic")) for kind in type(op).__mro__):
        return True
    # The classes that PyMC makes at run time name `abc` as their module.
    return _is_foreign(op) and type(op).__module__ != "abc"


def is_foreign_or_random(node: Any) -> bool:
    """Say whether one node may give another value for the same inputs."""
    return any(_is_foreign(op) or isinstance(op, RNGConsumerOp) for op in _ops(node.outputs[:1]))


def adds_alternatives(output: Any) -> bool:
    """Say whether the graph takes a log of a sum of exps, as a mixture's density does."""
    return any(
        _is_log_sum(variable) or any(map(adds_alternatives, getattr(op, "inner_outputs", ())))
        for variable in ancestors([output])
        if (op := variable.owner and variable.owner.op)
    )


def _is_log_sum(variable: Any) -> bool:
    if name_of(variable) == "Log" and name_of(total := variable.owner.inputs[0]) in ("Sum", "Add"):
        return all(name_of(term) == "Exp" for term in total.owner.inputs)
    return name_of(variable) in ("LogSumExp", "LogAddExp")


def index_sources(output: Any) -> set[Any]:
    """Return the variables from which the graph computes its indices."""
    indices = []
    for node in (variable.owner for variable in ancestors([output]) if variable.owner):
        if isinstance(node.op, INDEXING) or hasattr(node.op, "inner_outputs"):
            indices += [given for given in node.inputs[1:] if _is_integer(given)]
    return set(ancestors(indices))


def _is_integer(variable: Any) -> bool:
    return str(getattr(variable, "dtype", "")).startswith(("int", "uint", "bool"))


def as_written(term: Any, variables: set[Any]) -> tuple[Floats, list[str]]:
    """Return the distinct numbers and ops in a term's formula, down to the model's `variables`.

    An array counts as one number. Those that rearranging a formula brings or drops are left out.
    """
    found = list(ancestors([term], variables - {term}))
    own = [variable for variable in found if variable is term or variable not in variables]
    for op in list(_ops(own)):
        own += ancestors(getattr(op, "inner_outputs", ()))
    values = (v.container.storage[0] if hasattr(v, "container") else v.data for v in _data(own))
    numbers = np.unique([_one_number(value) for value in values])
    names = {type(op).__name__ for op in _ops(own)}
    return numbers[~np.isin(np.abs(numbers), _OF_ALGEBRA)], sorted(names)


def _data(variables: Iterable[Any]) -> Iterator[Any]:
    return (v for v in variables if isinstance(v, TensorConstant | TensorSharedVariable))


def _one_number(value: Any) -> float:
    flat = np.nan_to_num(np.real(value).astype(float).ravel(), posinf=1.0, neginf=-1.0)
    if not flat.size or (flat == flat[0]).all():
        return float(flat[:1].sum())
    weights = np.linspace(1.0, 2.0, flat.size) / (4 * flat.size)
    return float(np.abs(flat) @ weights)
