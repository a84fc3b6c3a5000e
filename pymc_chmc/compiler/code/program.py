"""An expression, ready for the interpreter. It pickles."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_chmc.compiler.code.assembler import Assembler, Word
from pymc_chmc.compiler.code.memory import (
    CONSTANTS,
    SUMS,
    VALUES,
    Address,
    Memory,
    aligned,
    whole_lines,
)
from pymc_chmc.compiler.code.prices import MULTIPLY_ADDS_A_NANOSECOND
from pymc_chmc.compiler.expressions.nodes import Node
from pymc_chmc.compiler.machine import addresses
from pymc_chmc.compiler.machine.frame import BYTES
from pymc_chmc.compiler.machine.interpreter import ADDEND, ADDEND_TABLE, IF_FALSE, interpreter
from pymc_chmc.compiler.machine.lanes import WIDTH
from pymc_chmc.native.calls import C_VECTOR_FUNCTION
from pymc_chmc.native.jit import Floats


class _Table(np.ndarray):
    """Words that point into constants, code and another table, which it therefore keeps alive."""

    owners: tuple[Any, ...]


class Program:
    """Maps the first `size` entries of `source` to `output`.

    With `branches`, the output is a Boolean value, and says which of the two gives the result.
    `exposed` nodes, further inputs or results, can be reached in a table.
    """

    def __init__(
        self,
        source: Node,
        size: int,
        output: Node,
        branches: Sequence["Program"] = (),
        exposed: Sequence[Node] = (),
    ) -> None:
        self.size, self._branches = size, branches
        self.output_size: int = branches[0].output_size if branches else output.size
        assembler = Assembler([output, *exposed], Memory())
        self._exposed = [(assembler.home(x), x.size if x.size > 1 else WIDTH) for x in exposed]
        self.cost = MULTIPLY_ADDS_A_NANOSECOND * assembler.nanoseconds  # without the branches
        ends: list[Word] = [assembler.home(source), size, assembler.home(output), output.size]
        self._sizes = assembler.memory.sizes
        words = [0, 0, *ends, Address(SUMS), self._sizes[SUMS] // BYTES, 0, 0, *assembler.words, 0]
        self._words = np.array([w.offset if isinstance(w, Address) else w for w in words], np.int64)
        places = defaultdict(list)
        for place, word in enumerate(words):
            if isinstance(word, Address):
                places[word.region].append(place)
        self._places = {region: np.array(found) for region, found in places.items()}
        self._constants = assembler.memory.constants()
        self._find_functions()

    def _find_functions(self) -> None:
        self._functions = {x: addresses.find(*x) for x in self._places if isinstance(x, tuple)}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_functions": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _constants=aligned(state["_sizes"][CONSTANTS]))
        self._constants[:] = state["_constants"]
        self._find_functions()

    @property
    def address(self) -> int:
        """The interpreter's address."""
        return int(interpreter().address)

    @property
    def table(self) -> Any:
        """A new table, with an arena of its own behind it."""
        return self.table_adding(0, None)

    def table_adding(self, function: int, its_table: Any) -> Any:
        """Return a new table, under which another C function's output is added to this one's."""
        self._write(words := aligned(self._bytes()).view(np.int64))
        table = words.view(_Table)
        table.owners = self, its_table
        table[ADDEND], table[ADDEND_TABLE] = (
            function,
            0 if its_table is None else its_table.ctypes.data,
        )
        return table

    def exposed(self, table: Any) -> list[Floats]:
        """Return those nodes' rows, as views of a table. A scalar fills its lanes."""
        table, sums = np.asarray(table), whole_lines(self._words.nbytes)
        regions = {
            SUMS: table[sums // BYTES :],
            VALUES: table[(sums + self._sizes[SUMS]) // BYTES :],
        }
        regions[CONSTANTS] = self._constants.view(np.int64)
        return [
            regions[str(home.region)][home.offset // BYTES :][:size].view(np.float64)
            for home, size in self._exposed
        ]

    def _bytes(self) -> int:
        own = whole_lines(self._words.nbytes) + self._sizes[SUMS] + self._sizes[VALUES]
        return own + sum(branch._bytes() for branch in self._branches)

    def _write(self, table: Any) -> None:
        """The words come first, then the sums, the other values and the branches."""
        table[: self._words.size] = self._words
        sums = table.ctypes.data + whole_lines(self._words.nbytes)
        starts = {CONSTANTS: self._constants.ctypes.data, SUMS: sums}
        starts[VALUES] = sums + self._sizes[SUMS]
        for region, places in self._places.items():
            table[places] += (
                starts[region] if isinstance(region, str) else self._functions[region][0]
            )
        end = self._bytes()
        for word, branch in enumerate(self._branches, IF_FALSE):
            end -= branch._bytes()
            table[word] = end // BYTES
            branch._write(table[end // BYTES :])

    def __call__(self, source: Floats, target: Floats) -> None:
        """Evaluate once, with a table of its own."""
        target[:] = self.run(self.table, source)

    def run(self, table: Any, source: Floats) -> Floats:
        """Evaluate from Python."""
        source, target = np.ascontiguousarray(source, np.float64), np.empty(self.output_size)
        if source.shape != (self.size,):
            raise ValueError(f"Expected {self.size} numbers, got an array of shape {source.shape}.")
        C_VECTOR_FUNCTION(self.address)(source.ctypes.data, target.ctypes.data, table.ctypes.data)
        return target
