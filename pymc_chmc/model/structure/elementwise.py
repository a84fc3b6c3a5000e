"""PyTensor's elementwise functions, on numbers and on arrays of scales."""

import functools
import pkgutil
from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_chmc.expressions.scale_map.scalars import NoStructureError, Recorder, Scalars
from pymc_chmc.maps.scale_map import tape
from pymc_chmc.model.structure.graph import name_of

_INSTRUCTIONS = {
    "Exp": tape.EXP,
    "Log": tape.LOG,
    "Log1p": tape.LOG1P,
    "Sigmoid": tape.SIGMOID,
    "Softplus": tape.SOFTPLUS,
    "Tanh": tape.TANH,
    "Sin": tape.SIN,
    "Cos": tape.COS,
}
# An approximation holds over this range of a logarithm, and then levels off over this width.
_LOG_RANGE, _LOG_WIDTH = 5.0, 8.0
_NODES, _DEGREE = 24, 9  # enough for about a percent
_POWERS = {"Sqr": 2.0, "Sqrt": 0.5, "Reciprocal": -1.0}
_NUMPY: dict[str, Callable[..., Any]] = {
    "Add": lambda *terms: functools.reduce(np.add, terms),
    "Mul": lambda *factors: functools.reduce(np.multiply, factors),
    "Softplus": lambda x: np.maximum(x, 0.0) + np.log1p(np.exp(-np.abs(x))),
    "Log1mexp": lambda x: np.log(-np.expm1(x)),
    "Clip": np.clip,
    "AND": np.logical_and,  # formulas hold constants as floats
    "OR": np.logical_or,
    "Invert": np.logical_not,
}


def numpy_function(made: Any) -> Callable[..., Any]:
    """Return the function that makes a variable from its inputs' values."""
    op = made.owner.op.scalar_op
    if name_of(made) in _NUMPY:
        return _NUMPY[name_of(made)]
    if spec := getattr(op, "nfunc_spec", None):
        function: Callable[..., Any] = pkgutil.resolve_name(
            spec[0] if "." in spec[0] else f"numpy.{spec[0]}"
        )
        return function
    return np.vectorize(op.impl, otypes=[float])


def on_scales(recorder: Recorder, made: Any, arguments: list[Scalars], examples: Any) -> Scalars:
    """Apply a nonlinear function to arrays of scales. `examples` holds a value of each node."""
    name, first = name_of(made), arguments[0]
    if name in _INSTRUCTIONS:
        return recorder.apply(_INSTRUCTIONS[name], numpy_function(made), first)
    if name in _POWERS:
        return recorder.power(first, _POWERS[name])
    if name == "Pow" and arguments[1].is_constant:
        return recorder.power(first, arguments[1].weights)
    if name == "Pow":
        exponent = recorder.multiply(recorder.apply(tape.LOG, np.log, first), arguments[1])
        return recorder.apply(tape.EXP, np.exp, exponent)
    if name == "Expm1":
        return recorder.add(recorder.apply(tape.EXP, np.exp, first), Scalars.of(-1.0))
    if name == "Abs":
        return recorder.maximum(first, first.times(-1.0))
    if name == "Maximum":
        return recorder.maximum(first, arguments[1])
    if name in ("Minimum", "Clip"):
        raised = recorder.maximum(first, arguments[1]) if name == "Clip" else first
        if np.isinf(arguments[-1].weights).all():
            return raised
        return recorder.maximum(raised.times(-1.0), arguments[-1].times(-1.0)).times(-1.0)
    return _approximated(recorder, made, arguments, [examples[v] for v in made.owner.inputs])


def _approximated(
    recorder: Recorder, made: Any, arguments: list[Scalars], examples: list[Any]
) -> Scalars:
    """Fit a positive function of one positive scale, such as a Bessel function, by a polynomial.

    It is a polynomial for the logarithm, in a variable that stays bounded.
    """
    varying, *others = [k for k, argument in enumerate(arguments) if not argument.is_constant]
    nodes, middle = np.cos(np.pi * (np.arange(_NODES) + 0.5) / _NODES), examples[varying]
    bound = np.tanh(_LOG_RANGE / _LOG_WIDTH)
    values = []
    for node in bound * nodes:
        examples[varying] = middle * np.exp(_LOG_WIDTH * np.arctanh(node))
        values.append(np.log(numpy_function(made)(*examples)))
    if others or not (np.isfinite(values).all() and np.all(middle > 0)):
        raise NoStructureError(f"a scale passes through {name_of(made)}")
    fit = np.polyfit(bound * nodes, np.reshape(values, (_NODES, -1)), _DEGREE)
    ratio = recorder.apply(tape.LOG, np.log, arguments[varying].times(1 / middle))
    variable = recorder.apply(tape.TANH, np.tanh, ratio.times(1 / _LOG_WIDTH))
    total = Scalars.of(0.0)
    for coefficients in fit.reshape(-1, *np.shape(values[0])):
        total = recorder.add(recorder.multiply(total, variable), Scalars.of(coefficients))
    return recorder.apply(tape.EXP, np.exp, total)
