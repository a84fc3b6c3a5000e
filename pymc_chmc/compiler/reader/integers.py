"""Doubles stand in for integers. They must wrap around as those do, and lose no digit."""

import math

import numpy as np
from pytensor.graph.basic import Variable

from pymc_chmc.compiler.expressions.nodes import UnsupportedError, apply
from pymc_chmc.compiler.machine.ops import Ops
from pymc_chmc.compiler.machine.primitives import ANY
from pymc_chmc.compiler.reader.tensors import Live, Value
from pymc_chmc.compiler.symbolic.ops import name_of

_EXACT, _MODEST = 2**53, 2**31


def as_integers(made: Variable, value: Value, inputs: list[Value]) -> Value:
    """Return what an op with these inputs makes, in its own type."""
    if isinstance(value, Live) and made.dtype == "bool" and (value.node.bounds or ANY)[1] > 1:
        return Live(
            apply(Ops.NOT_EQUAL, value.node, 0), value.shape
        )  # a sum of conditions is their OR
    if not isinstance(value, Live) or "int" not in made.dtype:
        return value
    limits, (low, high) = np.iinfo(made.dtype), value.node.bounds or ANY
    is_exact = max(-low, high) < _EXACT
    if is_exact and limits.min <= low and high <= limits.max:
        return value
    if limits.bits < 64 and (is_exact or name_of(made) in ("Cast", "Mod")):
        span = 2.0**limits.bits
        wrapped = value.node - span * apply(Ops.FLOOR, (value.node - limits.min) / span)
        return Live(
            wrapped.then(Ops.MAXIMUM, limits.min).then(Ops.MINIMUM, limits.max), value.shape
        )
    # Counts and indices have no bound that we know of, but stay small beside small constants.
    fixed = (np.abs(x).max(initial=0) for x in inputs if isinstance(x, np.ndarray | np.integer))
    is_modest = name_of(made) not in ("Pow", "Prod") and all(x < _MODEST for x in fixed)
    if made.dtype == "int64" and max(-low, high) == math.inf and is_modest:
        return value
    raise UnsupportedError(f"{made} may overflow {made.dtype}")
