"""Arrays that depend on the scales alone, and the tape that computes them."""

from typing import Any, NamedTuple

import numpy as np

from pymc_chmc.compiler.expressions.nodes import Ints
from pymc_chmc.maps.scale_map.compiled import tape
from pymc_chmc.native.jit import Floats

_MOST_INSTRUCTIONS = 200_000  # a map with more would cost more than it could save
_POSITIVE = (tape.EXP, tape.SIGMOID, tape.SOFTPLUS)
_NESTED_SUMS = 3  # among which a constant is looked for


class NoStructureError(Exception):
    """The density has no structure that a map could follow at a fair cost."""


class Scalars(NamedTuple):
    """Each element is a weight times a slot of the tape. Slot 0 holds 1."""

    weights: Floats
    slots: Ints

    @classmethod
    def of(cls, values: Any) -> "Scalars":
        """Return a constant array."""
        return cls(np.asarray(values, float), np.zeros(np.shape(values), int))

    @property
    def shape(self) -> tuple[int, ...]:
        """The array's shape."""
        return self.weights.shape

    @property
    def is_constant(self) -> bool:
        """Whether no element depends on a scale."""
        return not self.slots.any()

    def take(self, elements: Ints) -> "Scalars":
        """Return the elements with these flat indices."""
        return Scalars(np.take(self.weights, elements), np.take(self.slots, elements))

    def spread(self, shape: tuple[int, ...]) -> "Scalars":
        """Broadcast to a shape."""
        return Scalars(np.broadcast_to(self.weights, shape), np.broadcast_to(self.slots, shape))

    def times(self, numbers: Any) -> "Scalars":
        """Multiply by constants."""
        weights = self.weights * numbers
        return Scalars(weights, np.where(weights == 0, 0, self.slots))


class Recorder:
    """Does arithmetic on `Scalars`, and writes each distinct instruction to the tape once."""

    def __init__(self, inputs: int) -> None:
        self._first = 1 + inputs
        self._slots: dict[tuple[Any, ...], int] = {}

    def _emit(self, operation: int, a: Any, b: Any, k: Any, wanted: Any, otherwise: Any) -> Any:
        """Return new slots where they are `wanted`."""
        a, b, k, wanted, result = np.broadcast_arrays(a, b, k, wanted, otherwise)
        result = result.copy()
        if not wanted.any():
            return result
        keys, inverse = np.unique((a[wanted] * 2**26 + b[wanted]) + 1j * k[wanted], False, True)
        if len(self._slots) + len(keys) > _MOST_INSTRUCTIONS:
            raise NoStructureError("too much depends on the scales")
        known, first = self._slots, self._first
        pairs = zip(keys.real.astype(int).tolist(), keys.imag.tolist(), strict=True)
        slots = [
            known.setdefault((operation, *divmod(operands, 2**26), number), first + len(known))
            for operands, number in pairs
        ]
        result[wanted] = np.array(slots)[inverse]
        return result

    def product(self, a: Any, b: Any) -> Any:
        """Return the slots that hold the products of these."""
        low, high = np.minimum(a, b), np.maximum(a, b)
        return self._emit(tape.MUL, low, high, 0.0, low > 0, high)

    def multiply(self, a: Scalars, b: Scalars) -> Scalars:
        """Return `a · b`."""
        weights = a.weights * b.weights
        return Scalars(weights, self.product(a.slots * (weights != 0), b.slots * (weights != 0)))

    def add(self, a: Scalars, b: Scalars) -> Scalars:
        """Return `a + b`."""
        apart = (a.slots != b.slots) & (a.weights != 0) & (b.weights != 0)
        same = np.where(a.weights != 0, a.slots, b.slots)
        slots = self._emit(tape.ADD, a.slots, b.slots, b.weights / a.weights, apart, same)
        return Scalars(np.where(apart, a.weights, a.weights + b.weights), slots).times(1.0)

    def power(self, a: Scalars, exponent: Any) -> Scalars:
        """Return `a` to a constant power."""
        if np.all(exponent == 2):
            return self.multiply(a, a)
        negative = (a.weights < 0) & (a.slots > 0)
        slots = self._emit(tape.SCALE, a.slots, 0, -1.0, negative, a.slots)
        weights = np.where(negative, -a.weights, a.weights) ** exponent
        return Scalars(weights, self._emit(tape.POW, slots, 0, exponent, slots > 0, 0))

    def maximum(self, a: Scalars, b: Scalars) -> Scalars:
        """Return the larger of `a` and `b`."""
        whole = [self._emit(tape.SCALE, x.slots, 0, x.weights, True, 0) for x in (a, b)]
        slots = self._emit(tape.MAX, whole[0], whole[1], 0.0, True, 0)
        return Scalars(np.ones(slots.shape), slots)

    def apply(self, operation: int, function: Any, a: Scalars) -> Scalars:
        """Return a function of `a`, given as an instruction and as a NumPy function."""
        slots = self._emit(operation, a.slots, 0, a.weights, a.slots > 0, 0)
        return Scalars(np.where(a.slots > 0, 1.0, function(a.weights)), slots)

    def _are_positive(self) -> Any:
        """Mark the slots that no value of the scales makes negative."""
        marks = [True] + [False] * (self._first - 1)
        for operation, a, b, k in self._slots:
            by_operands = {
                tape.MUL: a == b or (marks[a] and marks[b]),
                tape.ADD: marks[a] and marks[b] and k > 0,
                tape.MAX: marks[a] or marks[b],
                tape.POW: marks[a] or k % 2 != 1,
            }
            if operation in (tape.SCALE, tape.LOG1P, tape.TANH):
                marks.append(marks[a] and k > 0)
            else:
                marks.append(by_operands.get(operation, operation in _POSITIVE))
        return np.array(marks)

    def without_constant(self, a: Scalars, depth: int = _NESTED_SUMS) -> tuple[Floats, Scalars]:
        """Split a sum that may change its sign, such as `alpha - 1`, into a number and the rest."""
        code = np.array([(-1, 0, 0, 0.0)] * self._first + list(self._slots))[a.slots]
        is_sum = (code[:, 0] == tape.ADD) & ~self._are_positive()[a.slots]
        number, rest = a.weights * (a.slots == 0), a.times((a.slots > 0) & ~(is_sum & (depth > 0)))
        for side, factor in ((1, 1.0), (2, code[:, 3])) if depth and is_sum.any() else ():
            addend = Scalars(a.weights, code[:, side].astype(int)).times(factor * is_sum)
            own_number, own_rest = self.without_constant(addend, depth - 1)
            number, rest = number + own_number, self.add(rest, own_rest)
        return number, rest

    def modulus(self, a: Scalars) -> Scalars:
        """Return `|a|`."""
        may_turn = ~self._are_positive()[a.slots]
        negated = self._emit(tape.SCALE, a.slots, 0, -1.0, may_turn, 0)
        return Scalars(
            np.abs(a.weights), self._emit(tape.MAX, a.slots, negated, 0.0, may_turn, a.slots)
        )

    def tape(self, needed: Any = None) -> tuple[tape.Tape, Any]:
        """Return the tape that computes the `needed` slots, or all, and each slot's new number."""
        first, instructions = self._first, list(self._slots)
        kept = np.full(first + len(instructions), needed is None)
        kept[:first] = True
        if needed is not None:
            kept[needed] = True
            marks = kept.tolist()
            for slot in range(len(marks) - 1, first - 1, -1):
                if marks[slot]:
                    _, a, b, _ = instructions[slot - first]
                    marks[a] = marks[b] = True
            kept = np.array(marks)
        renumbered = np.cumsum(kept) - 1
        rows = np.array(instructions, float).reshape(-1, 4)[kept[first:]]
        code = np.column_stack([rows[:, 0], renumbered[rows[:, 1:3].astype(int)]]).astype("u4")
        return tape.Tape(np.ascontiguousarray(code), rows[:, 3].copy()), renumbered
