"""The instructions that take whole arrays, and not a block of rows. `word(1)` is a length."""

import functools
import math
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from pymc_chmc.compiler.machine.frame import FIRST_OPERAND, OPERAND_WORDS, WORDS, Frame, Operand
from pymc_chmc.compiler.machine.lanes import DOUBLE, INDEX, WIDTH, WORD, Lanes, call_library
from pymc_chmc.native.calls import call_address


def _running_sum(frame: Frame) -> None:
    """Restart after each `word(1)` rows, `word(-1)` times."""
    builder, length = frame.builder, frame.word(1)
    result, source = frame.operand(0).unmasked(), frame.operand(1).unmasked()
    with frame.loop(frame.word(WORDS - 1), 1) as series:
        first, total = builder.mul(series, length), cgutils.alloca_once_value(builder, DOUBLE(0))
        with frame.loop(builder.add(first, length), 1, first) as row:
            builder.store(builder.fadd(builder.load(total), source.read(row)), total)
            result.write(row, builder.load(total))


def _call_fortran(frame: Frame) -> None:
    """Fortran takes only addresses, and ignores those that it does not expect."""
    addresses = [frame.word(index) for index in range(FIRST_OPERAND, WORDS)]
    call_address(frame.builder, ir.VoidType(), frame.word(1), addresses)


def _spoil(frame: Frame) -> None:
    """Fill the result with NaN if LAPACK reported a failure."""
    builder, result = frame.builder, frame.operand(0).unmasked()
    failed = builder.icmp_signed("!=", frame.operand(1).read(0, INDEX), INDEX(0))
    with builder.if_then(failed), frame.loop(frame.count) as row:
        result[row] = Lanes.splat(builder, DOUBLE(math.nan))


def _determinant(frame: Frame) -> None:
    """Write log |det| and its sign, from LAPACK's factors and pivots."""
    builder, order = frame.builder, frame.word(1)
    result, factors, pivots = map(frame.start_of, range(3))
    # Pivots count from 1, so only integers of 64 bits leave a 0 in the second half of the first.
    is_wide = builder.icmp_signed("==", pivots.read(1, INDEX), INDEX(0))
    result.write(0, DOUBLE(0))
    result.write(1, DOUBLE(1))
    with frame.loop(order, 1) as row:
        entry = Lanes(builder, factors.read(builder.mul(row, frame.plus(order, 1))))
        result.add(0, call_library(builder, "log", [abs(entry).value]))
        pivot = pivots.read(builder.shl(row, builder.zext(is_wide, WORD)), INDEX)
        stays = builder.icmp_signed("==", builder.sext(pivot, WORD), frame.plus(row, 1))
        sign = (entry > 0.0).choose(1.0, (entry < 0.0).choose(-1.0, entry))
        result.write(
            1, builder.fmul(result.read(1), Lanes(builder, stays).choose(sign, -sign).value)
        )


def _by_live_index(adds: bool, frame: Frame) -> None:
    """Look rows up, or add them in place. An index outside the array's length gives NaN."""
    builder, length = frame.builder, frame.word(1)
    result, values, indices = map(frame.start_of, range(3))
    if adds:
        with frame.loop(length) as row:
            result[row] = Lanes.splat(builder, DOUBLE(0))
    with frame.loop(frame.word(WORDS - 1), 1) as row:
        index = Lanes(builder, indices.read(row))
        inside = (index >= 0.0) & (index < Lanes(builder, builder.sitofp(length, DOUBLE)))
        at = builder.fptosi(inside.choose(index, 0.0).value, WORD)
        value = inside.choose(Lanes(builder, values.read(row if adds else at)), math.nan).value
        result.add(at, value) if adds else result.write(row, value)


def _window(frame: Frame, index: int) -> Operand:
    """Return an operand that moves on with a loop's step, which its last word points to."""
    builder, first = frame.builder, FIRST_OPERAND + OPERAND_WORDS * index
    step = builder.fptosi(Operand(builder, frame.word(first + 2)).read(0), WORD)
    return Operand(
        builder, builder.add(frame.word(first), builder.mul(step, frame.word(first + 1)))
    )


def _load_scalar(frame: Frame) -> None:
    frame.start_of(0)[0] = Lanes.splat(frame.builder, _window(frame, 1).read(0))


def _load(frame: Frame) -> None:
    result, source = frame.start_of(0), _window(frame, 1)
    with frame.loop(frame.word(1)) as row:
        result[row] = source[row]


def _store(frame: Frame) -> None:
    """Unlike other instructions, it has no padding to run over into."""
    result, source, length = _window(frame, 0), frame.start_of(1), frame.word(1)
    with frame.loop(whole := frame.rounded_down(length, WIDTH)) as row:
        result[row] = source[row]
    with frame.loop(length, 1, whole) as row:
        result.write(row, source.read(row))


ON_WHOLE_ARRAYS: dict[str, Callable[[Frame], Any]] = {
    "running_sum": _running_sum,
    "call_fortran": _call_fortran,
    "spoil": _spoil,
    "determinant": _determinant,
    "pick": functools.partial(_by_live_index, False),
    "place": functools.partial(_by_live_index, True),
    "load_scalar": _load_scalar,
    "load": _load,
    "store": _store,
}
