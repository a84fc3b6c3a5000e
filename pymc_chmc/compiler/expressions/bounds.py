"""The range of a node's values, which settles most checks of a parameter before any draw."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_chmc.compiler.machine.ops import Ops
from pymc_chmc.compiler.machine.primitives import ANY, POSITIVE, PRIMITIVES, UNIT

# None stands for a value that may be NaN because a function's argument left its domain. A NaN
# from an overflow is not allowed for: the density is then NaN, where a check would make it -inf.
Bounds = tuple[float, float] | None
COMPARISONS = (Ops.LESS, Ops.LESS_EQUAL, Ops.EQUAL, Ops.NOT_EQUAL)
_MAY_FAIL = (Ops.CHOLESKY, Ops.SOLVE, Ops.INVERT, Ops.EIGEN)


def bounds(op: Ops, given: Sequence[Any], data: Any) -> Bounds:
    """Return a node's bounds from those of its inputs."""
    if op == Ops.CONSTANT:
        return None if np.isnan(data).any() else (float(data.min()), float(data.max()))
    if op in COMPARISONS:
        return UNIT
    if op in (Ops.PICK, Ops.LOOP):
        return given[0] if op == Ops.PICK else ANY
    if None in given or op in _MAY_FAIL:
        return None
    if op in (Ops.FLOOR, Ops.RINT):
        return float(np.floor(given[0][0])), float(np.ceil(given[0][1]))
    if op in (Ops.SQUARE, Ops.ABS):
        largest = max(map(abs, given[0]))
        return 0.0, largest * largest if op == Ops.SQUARE else largest
    if (row := PRIMITIVES.get(op)) is not None and (row.range, row.domain) != (ANY, ANY):
        return row.range if row.domain[0] <= given[0][0] and given[0][1] <= row.domain[1] else None
    if not given:
        return ANY
    lows, highs = zip(*given[op == Ops.SELECT :], strict=True)
    if op in (Ops.COPY, Ops.GIVEN, Ops.GATHER, Ops.JOIN, Ops.SELECT):
        return min(lows), max(highs)
    if op in (Ops.MAXIMUM, Ops.MINIMUM):
        return (max(lows), max(highs)) if op == Ops.MAXIMUM else (min(lows), min(highs))
    if op in (Ops.NEG, Ops.SUB):
        lows, highs = (*lows[:-1], -highs[-1]), (*highs[:-1], -lows[-1])
    if op in (Ops.NEG, Ops.SUB, Ops.ADD):
        return ANY if math.isnan(sum(lows)) or math.isnan(sum(highs)) else (sum(lows), sum(highs))
    finite = min(lows) > -math.inf and max(highs) < math.inf
    if op in (Ops.MUL, Ops.SCALE) and finite:
        corners = [a * b for a in given[0] for b in given[1]]
        return min(corners), max(corners)
    if op == Ops.COLLECT and any(route.op not in (Ops.SUM, Ops.SCATTER) for route in data):
        return ANY
    if op in (Ops.COLLECT, Ops.RUNNING_SUM) and finite:
        rows = sum(route.rows for route in data) if op == Ops.COLLECT else math.prod(data)
        return rows * min(0.0, *lows), rows * max(0.0, *highs)
    return POSITIVE if op in (Ops.MUL, Ops.SCALE, Ops.DIV, Ops.COLLECT) and min(lows) >= 0 else ANY


def decided(op: Ops, a: Bounds, b: Bounds) -> bool | None:
    """Return a comparison's result if the bounds settle it."""
    if a is None or b is None:
        return None
    if op == Ops.LESS:
        return True if a[1] < b[0] else False if a[0] >= b[1] else None
    if op == Ops.LESS_EQUAL:
        return True if a[1] <= b[0] else False if a[0] > b[1] else None
    return op == Ops.NOT_EQUAL if a[1] < b[0] or b[1] < a[0] else None
