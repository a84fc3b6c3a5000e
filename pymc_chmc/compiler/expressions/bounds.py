"""The range of a node's values, which settles most checks of a parameter before any draw."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_chmc.compiler.machine.primitives import ANY, POSITIVE, PRIMITIVES, UNIT

# None stands for a value that may be NaN because a function's argument left its domain. A NaN
# from an overflow is not allowed for: the density is then NaN, where a check would make it -inf.
Bounds = tuple[float, float] | None
COMPARISONS = ("less", "less_equal", "equal", "not_equal")
_MAY_FAIL = ("cholesky", "solve", "invert", "eigen")


def bounds(op: str, given: Sequence[Any], data: Any) -> Bounds:
    """Return a node's bounds from those of its inputs."""
    if op == "constant":
        return None if np.isnan(data).any() else (float(data.min()), float(data.max()))
    if op in COMPARISONS:
        return UNIT
    if op in ("pick", "loop"):
        return given[0] if op == "pick" else ANY
    if None in given or op in _MAY_FAIL:
        return None
    if op in ("floor", "rint"):
        return float(np.floor(given[0][0])), float(np.ceil(given[0][1]))
    if op in ("square", "abs"):
        largest = max(map(abs, given[0]))
        return 0.0, largest * largest if op == "square" else largest
    if (row := PRIMITIVES.get(op)) is not None and (row.range, row.domain) != (ANY, ANY):
        return row.range if row.domain[0] <= given[0][0] and given[0][1] <= row.domain[1] else None
    if not given:
        return ANY
    lows, highs = zip(*given[op == "select" :], strict=True)
    if op in ("copy", "given", "gather", "join", "select"):
        return min(lows), max(highs)
    if op in ("maximum", "minimum"):
        return (max(lows), max(highs)) if op == "maximum" else (min(lows), min(highs))
    if op in ("neg", "sub"):
        lows, highs = (*lows[:-1], -highs[-1]), (*highs[:-1], -lows[-1])
    if op in ("neg", "sub", "add"):
        return ANY if math.isnan(sum(lows)) or math.isnan(sum(highs)) else (sum(lows), sum(highs))
    finite = min(lows) > -math.inf and max(highs) < math.inf
    if op in ("mul", "scale") and finite:
        corners = [a * b for a in given[0] for b in given[1]]
        return min(corners), max(corners)
    if op == "collect" and any(route.op not in ("sum", "scatter") for route in data):
        return ANY
    if op in ("collect", "running_sum") and finite:
        rows = sum(route.rows for route in data) if op == "collect" else math.prod(data)
        return rows * min(0.0, *lows), rows * max(0.0, *highs)
    return POSITIVE if op in ("mul", "scale", "div", "collect") and min(lows) >= 0 else ANY


def decided(op: str, a: Bounds, b: Bounds) -> bool | None:
    """Return a comparison's result if the bounds settle it."""
    if a is None or b is None:
        return None
    if op == "less":
        return True if a[1] < b[0] else False if a[0] >= b[1] else None
    if op == "less_equal":
        return True if a[1] <= b[0] else False if a[0] > b[1] else None
    return op == "not_equal" if a[1] < b[0] or b[1] < a[0] else None
