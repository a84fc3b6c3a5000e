"""The code of each instruction."""

import functools
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from pymc_chmc.compiler.machine.elementary import log1p
from pymc_chmc.compiler.machine.frame import Frame, Operand
from pymc_chmc.compiler.machine.lanes import (
    DOUBLE,
    DOUBLES,
    INDEX,
    WIDTH,
    WORD,
    Lanes,
    call_library,
)
from pymc_chmc.compiler.machine.primitives import PRIMITIVES, ramp
from pymc_chmc.compiler.machine.whole import ON_WHOLE_ARRAYS

# The second entry of a group of `WIDTH` indices may say that all equal the first, or follow it.
SAME, CONSECUTIVE = -1, -2
_COLUMNS_AT_ONCE = 4
_OWN = [name for name, row in PRIMITIVES.items() if not row.in_scipy]
_IN_LIBRARY = ["exp", "expm1", "log", "log1p", "pow"]
_IN_LIBRARY += [name for name in _OWN if PRIMITIVES[name].code is None]
_CHEAP = [name for name, operation in PRIMITIVES.items() if operation.price < 1]


def _elementwise(name: str, frame: Frame) -> None:
    arity, compute = PRIMITIVES[name].arity, PRIMITIVES[name].code
    result, inputs = frame.operand(0).unmasked(), [frame.operand(1 + i) for i in range(arity)]
    builder = frame.builder
    if compute is not None:
        with frame.loop(frame.count) as row:
            result[row] = compute(*(given[row] for given in inputs))
        return
    with frame.loop(frame.count, 1) as row:
        result.write(row, call_library(builder, name, [given.read(row) for given in inputs]))


def _by_scipy(arity: int, frame: Frame) -> None:
    """Call the function at `word(1)`. Cython adds an argument, and a scalar fills its lanes."""
    builder, result = frame.builder, frame.operand(0).unmasked()
    signature = ir.FunctionType(DOUBLE, [*[DOUBLE] * arity, INDEX])
    function = builder.inttoptr(frame.word(1), signature.as_pointer())
    inputs = [frame.operand(1 + i) for i in range(arity)]
    with frame.loop(frame.count, 1) as row:
        result.write(row, builder.call(function, [*(x.read(row) for x in inputs), INDEX(0)]))
    with builder.if_then(builder.icmp_signed("==", frame.count, WORD(1))):
        result[0] = Lanes.splat(builder, result.read(0))


def _short(name: str, frame: Frame) -> None:
    """Take one set of lanes, with no loop: scalars are most of a small model's instructions."""
    arity, compute = PRIMITIVES[name].arity, PRIMITIVES[name].code
    result, *inputs = (frame.start_of(i) for i in range(1 + arity))
    result[0] = compute(*(given[0] for given in inputs))  # type: ignore[misc]


def _scalar(name: str, frame: Frame) -> None:
    """The C library answers sooner for one value."""
    result, *inputs = (frame.start_of(i) for i in range(1 + PRIMITIVES[name].arity))
    value = call_library(frame.builder, name, [given.read(0) for given in inputs])
    result[0] = Lanes.splat(frame.builder, value)


def _read_scalar(frame: Frame) -> None:
    frame.start_of(0)[0] = Lanes.splat(frame.builder, frame.start_of(1).read(0))


def _add_scalar(frame: Frame) -> None:
    frame.start_of(0).add(0, frame.start_of(1).read(0))


def _index(frame: Frame, indices: Operand, row: Any) -> Any:
    return frame.builder.sext(indices.read(row, INDEX), WORD)


def _by_pattern(
    frame: Frame,
    stop: Any,
    same: Callable[[Any, Any], None],
    consecutive: Callable[[Any, Any], None],
    single: Callable[[Any, Any], None],
) -> None:
    """Loop over the groups of indices. Each action takes a row and its index."""
    builder, indices = frame.builder, frame.operand(2).unmasked()
    with frame.loop(stop) as row:
        first, second = (_index(frame, indices, frame.plus(row, i)) for i in range(2))
        with builder.if_else(builder.icmp_signed(">=", second, WORD(0))) as (mixed, patterned):
            with mixed:
                for each in (frame.plus(row, lane) for lane in range(WIDTH)):
                    single(each, _index(frame, indices, each))
            with patterned, builder.if_else(builder.icmp_signed("==", second, WORD(SAME))) as ways:
                for way, action in zip(ways, (same, consecutive), strict=True):
                    with way:
                        action(row, first)


def _gather(frame: Frame) -> None:
    result, source = frame.operand(0).unmasked(), frame.operand(1).unmasked()
    _by_pattern(
        frame,
        frame.count,
        lambda row, at: result.__setitem__(row, Lanes.splat(frame.builder, source.read(at))),
        lambda row, at: result.__setitem__(row, source[at]),
        lambda row, at: result.write(row, source.read(at)),
    )


def _scatter(frame: Frame) -> None:
    result, source = frame.operand(0).unmasked(), frame.operand(1)
    indices, whole = frame.operand(2).unmasked(), frame.rounded_down(frame.count, WIDTH)
    _by_pattern(
        frame,
        whole,
        lambda row, at: result.add(at, source[row].total()),
        lambda row, at: result.__setitem__(at, result[at] + source[row]),
        lambda row, at: result.add(at, source.read(row)),
    )
    with frame.loop(frame.count, 1, whole) as row:
        result.add(_index(frame, indices, row), source.read(row))


def _sum(name: str, frame: Frame) -> None:
    """Add up an operation's results."""
    arity, compute = PRIMITIVES[name].arity, PRIMITIVES[name].code
    result, *inputs = (frame.operand(i) for i in range(1 + arity))
    (total,) = frame.sums(lambda row: [compute(*(x[row] for x in inputs))], 1)  # type: ignore[misc]
    result[0] += Lanes.splat(frame.builder, total)


def _sum_softplus(frame: Frame) -> None:
    """Take one logarithm a block, of a product that is carried less 1 to keep its digits."""
    result, x, decay = (frame.operand(i) for i in range(3))
    ramps, excess = frame.folded(
        lambda row: [ramp(x[row]), decay[row]],
        [operator.add, lambda so_far, part: so_far.times_plus(1.0 + part, part)],
    )
    result[0] += Lanes.splat(frame.builder, (ramps + log1p(excess)).total())


def _over_columns(frame: Frame, action: Callable[[list[Any]], None]) -> None:
    columns = frame.word(1)
    together = frame.rounded_down(columns, _COLUMNS_AT_ONCE)
    with frame.loop(together, _COLUMNS_AT_ONCE) as column:
        action([frame.plus(column, i) for i in range(_COLUMNS_AT_ONCE)])
    with frame.loop(columns, 1, together) as column:
        action([column])


def _entries(frame: Frame) -> Callable[[Any, Any], Lanes]:
    """A matrix is stored as panels of `WIDTH` rows, each by columns."""
    builder, matrix, columns = frame.builder, frame.operand(2).unmasked(), frame.word(1)
    return lambda row, column: matrix[
        builder.add(builder.mul(row, columns), builder.mul(column, WORD(WIDTH)))
    ]


def _product(frame: Frame) -> None:
    builder, entries = frame.builder, _entries(frame)
    result, vector = frame.operand(0).unmasked(), frame.operand(1).unmasked()
    with frame.loop(frame.count) as row:
        zeros = DOUBLES([0.0] * WIDTH)
        cells = [cgutils.alloca_once_value(builder, zeros) for _ in range(_COLUMNS_AT_ONCE)]

        def add(columns: list[Any]) -> None:
            for cell, column in zip(cells, columns, strict=False):
                weight = Lanes.splat(builder, vector.read(column))
                total = entries(row, column).times_plus(weight, Lanes(builder, builder.load(cell)))
                builder.store(total.value, cell)

        _over_columns(frame, add)
        result[row] = Lanes(builder, functools.reduce(builder.fadd, map(builder.load, cells)))


def _transposed_product(frame: Frame) -> None:
    result, vector, entries = frame.operand(0).unmasked(), frame.operand(1), _entries(frame)

    def add(columns: list[Any]) -> None:
        sums = frame.sums(
            lambda row: [entries(row, c) * vector[row] for c in columns], len(columns)
        )
        for column, total in zip(columns, sums, strict=True):
            result.add(column, total)

    _over_columns(frame, add)


INSTRUCTIONS: dict[str, Callable[[Frame], None]] = {
    **{name: functools.partial(_elementwise, name) for name in _OWN},
    **{f"short_{name}": functools.partial(_short, name) for name in _CHEAP},
    **{f"scalar_{name}": functools.partial(_scalar, name) for name in _IN_LIBRARY},
    "read_scalar": _read_scalar,
    "add_scalar": _add_scalar,
    "gather": _gather,
    "scatter": _scatter,
    "sum": functools.partial(_sum, "copy"),
    **{f"sum_{name}": functools.partial(_sum, name) for name in ("mul", "scale")},
    "sum_softplus": _sum_softplus,
    "product": _product,
    "transposed_product": _transposed_product,
    **{f"scipy_{arity}": functools.partial(_by_scipy, arity) for arity in (1, 2, 3)},
    **ON_WHOLE_ARRAYS,
}
OPCODES = {name: opcode for opcode, name in enumerate(INSTRUCTIONS)}
