"""Turn scheduled steps into the interpreter's words."""

import sys
from typing import Any

import numpy as np

from pymc_chmc.expressions.code import schedule
from pymc_chmc.expressions.code.memory import SUMS, VALUES, Address, Memory
from pymc_chmc.expressions.code.schedule import Step
from pymc_chmc.expressions.dense import WHOLE
from pymc_chmc.expressions.nodes import Node, UnsupportedError
from pymc_chmc.machine.frame import BYTES, WORDS
from pymc_chmc.machine.instructions import OPCODES
from pymc_chmc.machine.interpreter import BLOCK
from pymc_chmc.machine.lanes import WIDTH

Word = int | Address
_INDEX_BYTES = 4


def _by_row(address: Address, size: int) -> list[Word]:
    return [address, BYTES, -1] if size > 1 else [address, 0, 0]


def _fixed(address: Address) -> list[Word]:
    return [address, 0, -1]


def _instruction(op: str, number: Word, *operands: list[Word]) -> list[Word]:
    words = [OPCODES[op], number, *(word for operand in operands for word in operand)]
    return words + [0] * (WORDS - len(words))


class Assembler:
    """Writes `words`, and lays out the `memory` that they refer to."""

    def __init__(self, loops: list[list[Step]], output: Node) -> None:
        self.memory = Memory()
        self.words: list[Word] = []
        self._homes: dict[Node, Address] = {}
        self._free_registers: list[Address] = []
        self._kept = {output, *(output.args if schedule.is_view(output) else ())}
        for loop in loops:
            members = set(loop)
            for step in loop:
                elsewhere = (maker for maker in step.streamed if maker not in members)
                self._kept.update(maker.result for maker in (*step.awaited, *elsewhere))
        for loop in loops:
            if loop[0].op in WHOLE:
                self._whole(loop[0])
            else:
                self._rows(loop)
        self.words.append(0)

    def home(self, node: Node) -> Address:
        """Return where all of a node's rows are kept."""
        if node not in self._homes:
            if node.op == "constant":
                self._homes[node] = self.memory.rows(node.data)
            elif schedule.is_view(node):
                self._homes[node] = self.home(node.args[0]).plus(int(node.data[0]))
            else:
                region = SUMS if node.op in schedule.SUMS else VALUES
                self._homes[node] = self.memory.reserve(region, node.size)
        return self._homes[node]

    def _loop(self, rows: int, *instructions: list[Word]) -> None:
        self.words += [rows, len(instructions), *(w for words in instructions for w in words)]

    def _rows(self, loop: list[Step]) -> None:
        """A value that no other loop reads lives in a register, which holds one block."""
        last_reader = {given: step for step in loop for given in step.inputs}
        registers: dict[Node, Address] = {}

        def operand(node: Node) -> list[Word]:
            if node in registers:
                return _fixed(registers[node])
            return _by_row(self.home(node), node.size)

        instructions = []
        for step in loop:
            made = step.result
            inputs = [
                operand(x) if step.reads_by_row else _fixed(self.home(x)) for x in step.inputs
            ]
            for given in step.inputs:
                if given in registers and last_reader[given] is step:
                    self._free_registers.append(registers.pop(given))
            if made.op in schedule.SUMS:
                result = _fixed(self.home(made))
            else:
                if made.size > 1 and made not in self._kept:
                    free = self._free_registers
                    registers[made] = free.pop() if free else self.memory.reserve(VALUES, BLOCK)
                result = operand(made)
            instructions.append(self._of_step(step, result, inputs))
        self._loop(loop[0].rows, *instructions)

    def _of_step(self, step: Step, result: list[Word], inputs: list[list[Word]]) -> list[Word]:
        op = step.op
        if (op, step.rows) == ("gather", 1):
            element = self.home(step.inputs[0]).plus(int(step.data[0]))
            return _instruction("read_scalar", 0, result, _fixed(element))
        if (op, step.rows) == ("scatter", 1):
            element = self.home(step.result).plus(int(step.data[0]))
            return _instruction("add_scalar", 0, _fixed(element), *inputs)
        if op in ("gather", "scatter"):
            indices = self.memory.indices(step.data, op == "gather")
            return _instruction(op, 0, result, *inputs, [indices, _INDEX_BYTES, -1])
        if op in ("product", "transposed_product"):
            columns, matrix = step.data.shape[1], self.memory.panels(step.data)
            return _instruction(op, columns, result, *inputs, [matrix, BYTES * columns, -1])
        forms = [f"scalar_{op}"] * (step.rows == 1) + [f"short_{op}"] * (step.rows <= WIDTH)
        return _instruction(next((x for x in forms if x in OPCODES), op), 0, result, *inputs)

    def _whole(self, step: Step) -> None:
        """Fortran stores by columns, so it sees each matrix transposed."""
        result, inputs = self.home(step.result), [self.home(x) for x in step.inputs]
        rows: list[Word] = [result, BYTES, -1]
        if step.op == "running_sum":
            series, length = step.data
            words = _instruction(step.op, length, _fixed(result), _fixed(inputs[0]))
            self._loop(1, [*words[:-1], series])
            return
        if step.op == "matmul":
            (m, k, n, (left, right)), (a, b) = step.data, inputs
            factors = (b, n if right == "N" else k, a, k if left == "N" else m)
            self._fortran("dgemm", right, left, n, m, k, 1.0, *factors, 0.0, result, n)
            return
        self._loop(step.rows, _instruction("copy", 0, rows, [inputs[-1], BYTES, -1]))
        if step.op == "solve":
            n, m, flipped = step.data
            self._fortran("dtrsm", "R", "U", flipped, "N", m, n, 1.0, inputs[0], n, result, m)
            return
        (n,), status = step.data, self.memory.reserve(VALUES, 1)
        self._fortran("dpotrf" if step.op == "cholesky" else "dpotri", "U", n, result, n, status)
        self._loop(step.rows, _instruction("spoil", 0, rows, _fixed(status)))

    def _fortran(self, routine: str, *arguments: Any) -> None:
        # SciPy's LAPACK has integers of 32 or of 64 bits. With the low half first, these are both.
        if sys.byteorder != "little":
            raise UnsupportedError("LAPACK's integers may have either width")
        kinds: dict[type, Any] = {str: "S1", int: np.int64, float: np.float64}
        addresses: list[Word] = [
            x if isinstance(x, Address) else self.memory.constant(np.array(x, kinds[type(x)]))
            for x in arguments
        ]
        self._loop(1, _instruction("call_fortran", Address(routine), addresses))
