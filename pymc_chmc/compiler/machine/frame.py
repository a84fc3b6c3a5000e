"""How an instruction is laid out in memory, and how its code finds its operands."""

import contextlib
import operator
from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from pymc_chmc.compiler.machine.lanes import DOUBLE, DOUBLES, WIDTH, WORD, Lanes

# An instruction is an opcode, a number, and up to four operands, the result first. An operand is
# an address, the bytes by which it moves for each row before the block, and a mask for the row
# within the block. A scalar fills all lanes, and its mask is 0.
WORDS, OPERAND_WORDS, FIRST_OPERAND = 15, 3, 2
BYTES = 8


class Operand:
    """An array in memory, seen from the first row of a block."""

    def __init__(self, builder: Any, address: Any, mask: Any = None) -> None:
        self._builder, self.address, self._mask = builder, address, mask

    def _pointer(self, row: Any, kind: Any) -> Any:
        builder = self._builder
        row = WORD(row) if isinstance(row, int) else row
        row = row if self._mask is None else builder.and_(row, self._mask)
        element = kind.element if isinstance(kind, ir.VectorType) else kind
        first = builder.inttoptr(self.address, element.as_pointer())
        return builder.bitcast(builder.gep(first, [row]), kind.as_pointer())

    def unmasked(self) -> "Operand":
        """Return the same array, for code that needs no broadcast."""
        return Operand(self._builder, self.address)

    def read(self, row: Any, kind: Any = DOUBLE) -> Any:
        """Load one element."""
        return self._builder.load(self._pointer(row, kind))

    def write(self, row: Any, value: Any) -> None:
        """Store one element."""
        self._builder.store(value, self._pointer(row, value.type))

    def add(self, row: Any, value: Any) -> None:
        """Add to one element."""
        self.write(row, self._builder.fadd(self.read(row), value))

    def __getitem__(self, row: Any) -> Lanes:
        return Lanes(self._builder, self._builder.load(self._pointer(row, DOUBLES), align=BYTES))

    def __setitem__(self, row: Any, lanes: Lanes) -> None:
        self._builder.store(lanes.value, self._pointer(row, DOUBLES), align=BYTES)


class Frame:
    """One instruction, at work on the `count` rows from `start`."""

    def __init__(self, builder: Any, address: Any, start: Any, count: Any) -> None:
        self.builder, self.count = builder, count
        self._words, self._start = Operand(builder, address), start

    def word(self, index: int) -> Any:
        """Load one of the instruction's words."""
        return self._words.read(index, WORD)

    def operand(self, index: int) -> Operand:
        """Return the result, or an input from 1 up."""
        first = FIRST_OPERAND + OPERAND_WORDS * index
        address, advance, mask = (self.word(first + i) for i in range(OPERAND_WORDS))
        moved = self.builder.add(address, self.builder.mul(advance, self._start))
        return Operand(self.builder, moved, mask)

    def start_of(self, index: int) -> Operand:
        """Return an operand of a loop that has only one block."""
        return Operand(self.builder, self.word(FIRST_OPERAND + OPERAND_WORDS * index))

    def plus(self, value: Any, number: int) -> Any:
        """Add a Python integer to a word."""
        return self.builder.add(value, WORD(number))

    def rounded_down(self, value: Any, multiple: int) -> Any:
        """Round a word down to a multiple of a power of two."""
        return self.builder.and_(value, WORD(-multiple))

    @contextlib.contextmanager
    def loop(self, stop: Any, step: int = WIDTH, start: Any = None) -> Iterator[Any]:
        """Emit a loop. By default it takes whole lanes, and so runs on into an array's padding."""
        first = WORD(0) if start is None else start
        with cgutils.for_range_slice(self.builder, first, stop, WORD(step), WORD) as (index, _):
            yield index

    def folded(
        self, terms: Callable[[Any], list[Lanes]], joins: list[Callable[[Lanes, Lanes], Lanes]]
    ) -> list[Lanes]:
        """Join each term's rows, lane by lane, from 0. The padding counts as 0."""
        builder, whole = self.builder, self.rounded_down(self.count, WIDTH)
        cells = [cgutils.alloca_once_value(builder, DOUBLES([0.0] * WIDTH)) for _ in joins]

        def accumulate(values: list[Lanes]) -> None:
            for cell, join, value in zip(cells, joins, values, strict=True):
                builder.store(join(Lanes(builder, builder.load(cell)), value).value, cell)

        with self.loop(whole) as row:
            accumulate(terms(row))
        with builder.if_then(builder.icmp_signed("<", whole, self.count)):
            left = Lanes.splat(builder, builder.sitofp(builder.sub(self.count, whole), DOUBLE))
            real = Lanes(builder, DOUBLES([float(lane) for lane in range(WIDTH)])) < left
            accumulate([real.choose(term, 0.0) for term in terms(whole)])
        return [Lanes(builder, builder.load(cell)) for cell in cells]

    def sums(self, terms: Callable[[Any], list[Lanes]], count: int) -> list[Any]:
        """Add up each of `count` terms over the rows."""
        return [lanes.total() for lanes in self.folded(terms, [operator.add] * count)]
