"""Reverse-mode differentiation, whose result is again an expression."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymc_chmc.compiler.expressions import dense, loops
from pymc_chmc.compiler.expressions.formulas import is_impossible, power, select, sigmoid
from pymc_chmc.compiler.expressions.nodes import (
    Node,
    Part,
    Route,
    UnsupportedError,
    apply,
    collect,
    constant,
    gather,
    in_order,
    row_sum,
    scattered,
)
from pymc_chmc.compiler.machine.ops import Ops
from pymc_chmc.compiler.machine.primitives import PRIMITIVES, flat

_STEP = 1e-3


def _minus(g: Node) -> Node:
    """Put the sign on a factor that has no rows to work through, if there is one."""
    for side, factor in enumerate(g.args if g.op in (Ops.MUL, Ops.SCALE) else ()):
        if factor.op == Ops.CONSTANT or factor.size < g.size:
            return apply(g.op, *(-x if i == side else x for i, x in enumerate(g.args)))
    return -g


def _times(g: Node, slope: Any) -> Node:
    """Return g·slope, and 0 where g is. (-g)·slope becomes -(g·slope), for a sum to absorb."""
    if g.op == Ops.NEG and g.size > 1:
        return _minus(_times(g.args[0], slope))
    return apply(Ops.SCALE, g, slope)


def _over(g: Node, divisor: Any) -> Node:
    return apply(Ops.SHRINK, g, divisor)


def _of_select(g: Node, _: Node, condition: Node, a: Node, b: Node) -> list[Node | None]:
    # Where a guard trips, the density is not finite or does not depend on it, so the gradient need
    # not wait to hear. That lets one pass over the rows give both.
    if is_impossible(a) or is_impossible(b):
        return [None, g, g]
    return [None, select(condition, g, 0), select(condition, 0, g)]


def _of_extreme(g: Node, y: Node, a: Node, _: Node) -> list[Node | None]:
    first = apply(Ops.EQUAL, y, a)
    return [select(first, g, 0), select(first, 0, g)]


def _holds_data(node: Node) -> bool:
    if node.op == Ops.CONSTANT:
        return node.size > 1 or node.number in (0, math.inf)
    if node.op == Ops.INPUT:
        return node.data is not None  # of a loop's body
    return node.op in (Ops.PRODUCT, Ops.COLLECT, Ops.JOIN, Ops.LOOP) and node.size > 1


def _unless_pinned(g: Node, x: Node, at_edge: Node) -> Node:
    """Return 0 in the rows where `x` is at the edge of a domain, and the slope is infinite.

    Data hold a row there, as a zero does in `(a·data)**b`, so the position does not move it.
    With no data in `x` it is a true cusp, whose gradient stays undefined.
    """
    return select(at_edge, 0, g) if any(map(_holds_data, in_order(x))) else g


def _by_differences(y: Node, index: int) -> Node:
    """Return ∂y/∂x = (8·Δ(h) - Δ(2h)) / 12h, where Δ(h) = f(x + h) - f(x - h), to about 10 digits.

    It serves the shapes of SciPy's functions. Those that are positive are nearly linear in logs.
    """
    x, in_logs = y.args[index], PRIMITIVES[y.op].range[0] >= 0
    step = _STEP * apply(Ops.MINIMUM, size := apply(Ops.ABS, x), apply(Ops.SQRT, size))

    def at(steps: int) -> Node:
        value = apply(y.op, *y.args[:index], x + steps * step, *y.args[index + 1 :])
        return apply(Ops.LOG, value) if in_logs else value

    slope = (8 * (at(1) - at(-1)) - (at(2) - at(-2))) / (12 * step)
    slope = select(apply(Ops.LESS, apply(Ops.ABS, slope), math.inf), slope, 0)
    return y * slope if in_logs else slope


def _from_table(g: Node, y: Node, *args: Node) -> list[Node | None]:
    """Return g·slope / divisor."""
    row, shares = PRIMITIVES[y.op], []
    slopes: Any = 1.0 if row.slope is None else row.slope(y, *args)
    for index, slope in enumerate(slopes if len(args) > 1 else [slopes]):
        slope = _by_differences(y, index) if slope is None else slope
        is_negated = isinstance(slope, Node) and slope.op == Ops.NEG
        share = -_times(g, -slope) if is_negated else _times(g, slope)
        if row.divisor is not None:
            if (divisor := row.divisor(y, *args)).op == Ops.SQRT:
                share = _unless_pinned(share, args[0], apply(Ops.EQUAL, divisor.args[0], 0))
            share = _over(share, divisor)
        shares.append(share)
    return list(shares)


def _of_power(g: Node, y: Node, x: Node, exponent: Node) -> list[Node | None]:
    is_zero = apply(Ops.EQUAL, x, 0)
    by_base = _unless_pinned(g, x, is_zero * apply(Ops.LESS, exponent, 1))
    by_exponent = apply(Ops.SCALE, y, select(is_zero, 0, apply(Ops.LOG, x)))
    return [_times(by_base, exponent * power(x, exponent - 1)), _times(g, by_exponent)]


def _of_softplus(g: Node, _: Node, x: Node, excess: Node) -> list[Node | None]:
    slope = apply(Ops.SIGMOID, x, excess.args[0]) if excess.op == Ops.LOG1P else sigmoid(x)
    return [_times(g, slope), None]


# Each takes the adjoint, the result and the inputs, and gives each input's adjoint.
_RULES: dict[str, Callable[..., list[Node | None]]] = {
    Ops.COPY: lambda g, y, x: [g],
    Ops.NEG: lambda g, y, x: [_minus(g)],
    Ops.SQUARE: lambda g, y, x: [_times(2 * g, x)],
    Ops.ADD: lambda g, y, a, b: [g, g],
    Ops.SUB: lambda g, y, a, b: [g, _minus(g)],
    **dict.fromkeys([Ops.MUL, Ops.SCALE], lambda g, y, a, b: [_times(g, b), _times(g, a)]),
    **dict.fromkeys(
        [Ops.DIV, Ops.SHARE], lambda g, y, a, b: [_over(g, b), -_times(_over(g, b), y)]
    ),
    Ops.MAXIMUM: _of_extreme,
    Ops.MINIMUM: _of_extreme,
    Ops.SELECT: _of_select,
    Ops.POW: _of_power,
    Ops.SOFTPLUS: _of_softplus,
    Ops.SIGMOID: lambda g, y, x, decay: [_times(g, apply(Ops.BELL, decay)), None],
    **{name: _from_table for name, row in PRIMITIVES.items() if row.slope or row.divisor},
}


class _Adjoints:
    """What has flowed back to each node so far: row by row, and by routes."""

    def __init__(self) -> None:
        self.rows: dict[Node, Node] = {}
        self.parts: dict[Node, list[Part]] = defaultdict(list)

    def give(self, node: Node, g: Node, rows: int) -> None:
        """Add the adjoint of `rows` rows, over which a scalar was spread."""
        g = row_sum(g, rows) if node.size == 1 else g
        self.rows[node] = self.rows[node] + g if node in self.rows else g

    def take(self, node: Node) -> Node:
        """Return a node's whole adjoint."""
        return self.rows.pop(node, constant(0)) + collect(node.size, self.parts.pop(node, []))

    def pass_back(self, node: Node, g: Node) -> None:
        """Give each of the node's inputs its share."""
        if node.op == Ops.GATHER:
            self.parts[node.args[0]].append(scattered(g, node.data))
        elif node.op == Ops.PRODUCT:
            route = Route(Ops.TRANSPOSED_PRODUCT, node.size, dense.finite_part(node.data))
            self.parts[node.args[0]].append((g, route))
        elif node.op in (Ops.COLLECT, Ops.JOIN):
            for source, route in zip(node.args, node.data, strict=True):
                self.give(source, g if route.op == Ops.SUM else gather(g, route.data), route.rows)
        elif node.op == Ops.GIVEN:
            for source, slope in node.data:
                self.give(source, _times(g, slope), source.size)
        elif node.op in dense.WHOLE:
            shares = (
                loops.adjoints(node, g, pulled_back)
                if node.op == Ops.LOOP
                else dense.adjoints(node, g)
            )
            for source, share in zip(node.args, shares, strict=False):
                self.give(source, share, source.size)
        elif node.op not in _RULES:
            raise UnsupportedError(f"{node.op} has no gradient")
        elif PRIMITIVES[node.op].slope is not flat:
            for source, part in zip(node.args, _RULES[node.op](g, node, *node.args), strict=True):
                if part is not None and source.op != Ops.CONSTANT:
                    self.give(source, part, node.size)


def _flowed_back(seeds: Sequence[tuple[Node, Node]]) -> _Adjoints:
    adjoints = _Adjoints()
    for node, g in seeds:
        adjoints.give(node, g, node.size)
    for node in in_order([node for node, _ in seeds])[::-1]:
        if node.args and (g := adjoints.take(node)).number != 0:
            adjoints.pass_back(node, g)
    return adjoints


def pulled_back(seeds: Sequence[tuple[Node, Node]], inputs: Sequence[Node]) -> list[Node]:
    """Return the inputs' adjoints, given pairs of an output and its adjoint."""
    return list(map(_flowed_back(seeds).take, inputs))


def gradient_and_value(value: Node, position: Node) -> Node:
    """Return the gradient followed by the value. The last entry of `position` is a spare."""
    adjoints = _flowed_back([(value, constant(1))])
    last = np.array([position.size - 1])
    return collect(position.size, [*adjoints.parts[position], scattered(value, last)])
