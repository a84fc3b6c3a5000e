"""Elementwise ops on whole arrays, where PyTensor's Python code takes one number at a time.

That costs up to 30 µs a number, so a large model would wait longer for its check than its compiler.
"""

import functools
from typing import Any

import numpy as np
from pytensor.scalar import basic, math
from pytensor.tensor.elemwise import Elemwise
from scipy import special

FUNCTIONS: dict[Any, Any] = {
    basic.Add: lambda *terms: functools.reduce(np.add, terms),
    basic.Mul: lambda *factors: functools.reduce(np.multiply, factors),
    basic.Cast: lambda x: x,
    basic.Identity: lambda x: x,
    basic.Second: lambda _, x: x,
    basic.Clip: lambda x, low, high: np.where(x < low, low, np.where(x > high, high, x)),
    math.Softplus: lambda x: np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x))),
    math.Log1mexp: lambda x: np.where(x < np.log(0.5), np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
    math.TriGamma: lambda x: special.polygamma(1, x),
}


def value(node: Any, arguments: list[Any]) -> Any:
    """Return the node's one output, or None to leave the node to PyTensor."""
    function = FUNCTIONS.get(type(node.op.scalar_op)) if type(node.op) is Elemwise else None
    if function is None or not node.outputs[0].dtype.startswith("float"):
        return None
    shape, dtype = np.broadcast_shapes(*map(np.shape, arguments)), node.outputs[0].dtype
    for given, argument in zip(node.inputs, arguments, strict=True):
        if np.shape(argument) != tuple(np.where(given.type.broadcastable, 1, shape)):
            return None  # NumPy would stretch an axis that PyTensor refuses to
    with np.errstate(all="ignore"):
        return np.full(shape, function(*(np.asarray(x, dtype) for x in arguments)), dtype)
