"""An elementwise function of the scales, in the few instructions that the map's tape has."""

from collections.abc import Callable

import numpy as np

from pymc_chmc.compiler.expressions.nodes import Node
from pymc_chmc.compiler.machine.ops import Ops
from pymc_chmc.compiler.machine.primitives import PRIMITIVES
from pymc_chmc.maps.scale_map.compiled import tape
from pymc_chmc.maps.scale_map.structure.scalars import Recorder, Scalars
from pymc_chmc.native.jit import Floats

# An approximation holds over this range of its argument or its logarithm, and then levels off.
_RANGE, _WIDTH = 5.0, 8.0
_NODES, _DEGREE = 24, 9  # enough for about a percent


def _apply(recorder: Recorder, op: Ops, a: Scalars) -> Scalars:
    numpy, arity = PRIMITIVES[op].numpy, PRIMITIVES[op].arity
    return recorder.apply(getattr(tape, op.upper()), lambda x: numpy(*[x] * arity), a)


def _power(recorder: Recorder, a: Scalars, b: Scalars) -> Scalars:
    if b.is_constant:
        return recorder.power(a, b.weights)
    return _apply(recorder, Ops.EXP, recorder.multiply(_apply(recorder, Ops.LOG, a), b))


_EXACT: dict[str, Callable[..., Scalars]] = {
    Ops.ADD: Recorder.add,
    Ops.SUB: lambda r, a, b: r.add(a, b.times(-1.0)),
    Ops.NEG: lambda r, a: a.times(-1.0),
    **dict.fromkeys([Ops.MUL, Ops.SCALE], Recorder.multiply),
    **dict.fromkeys([Ops.DIV, Ops.SHARE], lambda r, a, b: r.multiply(a, r.power(b, -1.0))),
    Ops.SQUARE: lambda r, a: r.multiply(a, a),
    Ops.SQRT: lambda r, a: r.power(a, 0.5),
    Ops.POW: _power,
    Ops.EXPM1: lambda r, a: r.add(_apply(r, Ops.EXP, a), Scalars.of(-1.0)),
    Ops.ABS: lambda r, a: r.maximum(a, a.times(-1.0)),
    Ops.MAXIMUM: Recorder.maximum,
    Ops.MINIMUM: lambda r, a, b: r.maximum(a.times(-1.0), b.times(-1.0)).times(-1.0),
}


def on_tape(
    recorder: Recorder, node: Node, arguments: list[Scalars], at_example: Callable[[Node], Floats]
) -> Scalars:
    """Return the node's value, given those of its inputs."""
    if node.op in _EXACT:
        return _EXACT[node.op](recorder, *arguments)
    if hasattr(tape, node.op.upper()):
        return _apply(recorder, node.op, *arguments)
    return _approximated(recorder, node, arguments, [at_example(given) for given in node.args])


def _approximated(
    recorder: Recorder, node: Node, arguments: list[Scalars], examples: list[Floats]
) -> Scalars:
    """Fit f(x) by a polynomial in tanh((x - x₀) / width), in logarithms where x or f is positive.

    It follows the first argument that varies. Any map is exact, so a rough one only costs speed.
    """
    numpy = PRIMITIVES[node.op].numpy
    varying = int(np.argmin([argument.is_constant for argument in arguments]))
    middle, fixed = examples[varying], Scalars.of(numpy(*examples))
    in_logs = (node.args[varying].bounds or (-1,))[0] >= 0 and (middle > 0).all()
    points = np.tanh(_RANGE / _WIDTH) * np.cos(np.pi * (np.arange(_NODES) + 0.5) / _NODES)
    shifts = _WIDTH * np.arctanh(points)[:, None]
    examples[varying] = middle * np.exp(shifts) if in_logs else middle + shifts
    values = numpy(*examples)
    is_positive = (values > 0).all()
    if not np.isfinite(values).all():
        return fixed
    x = arguments[varying]
    x = (
        _apply(recorder, Ops.LOG, x.times(1 / middle))
        if in_logs
        else recorder.add(x, Scalars.of(-middle))
    )
    variable, total = _apply(recorder, Ops.TANH, x.times(1 / _WIDTH)), Scalars.of(0.0)
    for coefficients in np.polyfit(points, np.log(values) if is_positive else values, _DEGREE):
        total = recorder.add(recorder.multiply(total, variable), Scalars.of(coefficients))
    return _apply(recorder, Ops.EXP, total) if is_positive else total
