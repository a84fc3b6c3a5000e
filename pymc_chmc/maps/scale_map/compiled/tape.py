"""A small function as a list of scalar instructions, which one compiled interpreter runs.

That spares each model a compilation. Slot 0 holds 1, the inputs follow, and each instruction
fills the next slot.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_chmc.native.jit import Floats, entry, inner

# With operands `a` and `b` and a number `k`: a·b, a + k·b, max(a, b), a^k, and the rest of k·a.
MUL, ADD, MAX, POW, SCALE, EXP, LOG, LOG1P, SIGMOID, SOFTPLUS, TANH, SIN, COS = range(13)


class Tape(NamedTuple):
    """Each row of `code` is an operation and its two operands' slots."""

    code: Any
    numbers: Floats

    def values(self, inputs: Floats) -> Floats:
        """Return every slot's value."""
        values = np.concatenate([[1.0], inputs, self.numbers])
        _values(self, values, np.empty((self.numbers.size, 2)))
        return values

    def behind_limits(self, lows: Floats, highs: Floats) -> tuple["Tape", int]:
        """Return a tape that first clips each input, and by how much the other slots have moved."""
        count = lows.size
        inputs, low, high, raised, negated, lowered = 1 + np.arange(6 * count).reshape(6, count)
        # Each row is an operation, its operands and its number. The last gives the clipped inputs.
        steps: list[tuple[Any, ...]] = [
            (SCALE, 0, 0, lows),
            (SCALE, 0, 0, -highs),
            (MAX, inputs, low, 0.0),
            (SCALE, raised, 0, -1.0),
            (MAX, negated, high, 0.0),
            (SCALE, lowered, 0, -1.0),
        ]
        rows = np.vstack([np.column_stack(np.broadcast_arrays(*step)) for step in steps])
        code = self.code.copy()
        code[:, 1:][code[:, 1:] > 0] += len(rows)
        code = np.ascontiguousarray(np.vstack([rows[:, :3], code]), "u4")
        return Tape(code, np.r_[rows[:, 3], self.numbers]), len(rows)


@inner
def _power(a: float, k: float) -> tuple[float, float]:
    value = 1.0 / a if k == -1.0 else math.sqrt(a) if k == 0.5 else a**k
    return value, k * value / a if a != 0.0 else 0.0


@inner
def _unary(operation: int, x: float) -> tuple[float, float]:
    """Return a function's value and its slope."""
    if operation == EXP:
        value = math.exp(x)
        return value, value
    if operation == LOG:
        return math.log(x), 1.0 / x
    if operation == LOG1P:
        return math.log1p(x), 1.0 / (1.0 + x)
    if operation == SIGMOID:
        value = 1.0 / (1.0 + math.exp(-x))
        return value, value * (1.0 - value)
    if operation == SOFTPLUS:
        return max(x, 0.0) + math.log1p(math.exp(-abs(x))), 1.0 / (1.0 + math.exp(-x))
    if operation == TANH:
        value = math.tanh(x)
        return value, 1.0 - value * value
    if operation == SIN:
        return math.sin(x), math.cos(x)
    if operation == COS:
        return math.cos(x), -math.sin(x)
    return x, 1.0


@inner
def run(tape: Tape, values: Floats, slopes: Floats) -> None:
    """Fill the slots after the inputs, and each instruction's slopes in its two operands."""
    first = values.size - tape.numbers.size
    for i in range(tape.numbers.size):
        operation, k = tape.code[i, 0], tape.numbers[i]
        a, b = values[tape.code[i, 1]], values[tape.code[i, 2]]
        if operation == MUL:
            value, by_a, by_b = a * b, b, a
        elif operation == ADD:
            value, by_a, by_b = a + k * b, 1.0, k
        elif operation == MAX:
            value, by_a, by_b = (a, 1.0, 0.0) if a > b else (b, 0.0, 1.0)
        elif operation == POW:
            (value, by_a), by_b = _power(a, k), 0.0
        else:
            value, slope = _unary(operation, k * a)
            by_a, by_b = k * slope, 0.0
        values[first + i], slopes[i, 0], slopes[i, 1] = value, by_a, by_b


@inner
def run_back(tape: Tape, slopes: Floats, adjoints: Floats) -> None:
    """Carry a function's gradient in all the slots back to the inputs."""
    first = adjoints.size - tape.numbers.size
    for i in range(tape.numbers.size - 1, -1, -1):
        adjoint = adjoints[first + i]
        adjoints[tape.code[i, 1]] += adjoint * slopes[i, 0]
        adjoints[tape.code[i, 2]] += adjoint * slopes[i, 1]


@entry
def _values(tape: Tape, values: Floats, slopes: Floats) -> None:
    run(tape, values, slopes)
