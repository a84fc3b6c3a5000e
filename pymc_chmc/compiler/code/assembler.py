"""Turn scheduled steps into the interpreter's words."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_chmc.compiler.code import schedule
from pymc_chmc.compiler.code.memory import SUMS, VALUES, Address, Memory
from pymc_chmc.compiler.code.prices import nanoseconds
from pymc_chmc.compiler.code.scalar_code import scalar_code
from pymc_chmc.compiler.code.schedule import Step
from pymc_chmc.compiler.expressions.dense import WHOLE
from pymc_chmc.compiler.expressions.loops import Window
from pymc_chmc.compiler.expressions.nodes import Node, UnsupportedError, constant
from pymc_chmc.compiler.machine.addresses import FORTRAN, LLVM, SCIPY
from pymc_chmc.compiler.machine.frame import BYTES, WORDS
from pymc_chmc.compiler.machine.instructions import OPCODES
from pymc_chmc.compiler.machine.interpreter import BLOCK, CALL, REPEAT
from pymc_chmc.compiler.machine.lanes import WIDTH
from pymc_chmc.compiler.machine.ops import Ops
from pymc_chmc.compiler.machine.primitives import PRIMITIVES

Word = int | Address
_INDEX_BYTES = 4
_WINDOW_PRICE = 5.0


def _by_row(address: Address, size: int) -> list[Word]:
    return [address, BYTES, -1] if size > 1 else [address, 0, 0]


def _fixed(address: Address) -> list[Word]:
    return [address, 0, -1]


def _instruction(op: str, number: Word, *operands: list[Word]) -> list[Word]:
    words = [OPCODES[op], number, *(word for operand in operands for word in operand)]
    return words + [0] * (WORDS - len(words))


class Assembler:
    """Writes `words`, and lays out the `memory` that they refer to."""

    def __init__(
        self, outputs: Sequence[Node], memory: Memory, homes: dict[Node, Address] | None = None
    ) -> None:
        loops = schedule.loops(outputs)
        self.memory, self.nanoseconds = memory, nanoseconds(loops)
        self.words: list[Word] = []
        self._homes = homes or {}
        self._free_registers: list[Address] = []
        self._kept = {*outputs, *(x.args[0] for x in outputs if schedule.is_view(x))}
        for loop in loops:
            members = set(loop)
            for step in loop:
                elsewhere = (maker for maker in step.streamed if maker not in members)
                self._kept.update(maker.result for maker in (*step.awaited, *elsewhere))
        for loop in loops:
            if loop[0].op == Ops.LOOP:
                self._scan(loop[0].result)
            elif loop[0].op in WHOLE:
                self._whole(loop[0])
            else:
                self._rows(loop)

    def home(self, node: Node) -> Address:
        """Return where all of a node's rows are kept."""
        if node not in self._homes:
            if node.op == Ops.CONSTANT:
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
        if (op, step.rows) == (Ops.GATHER, 1):
            element = self.home(step.inputs[0]).plus(int(step.data[0]))
            return _instruction("read_scalar", 0, result, _fixed(element))
        if (op, step.rows) == (Ops.SCATTER, 1):
            element = self.home(step.result).plus(int(step.data[0]))
            return _instruction("add_scalar", 0, _fixed(element), *inputs)
        if op in (Ops.GATHER, Ops.SCATTER):
            indices = self.memory.indices(step.data, op == Ops.GATHER)
            return _instruction(op, 0, result, *inputs, [indices, _INDEX_BYTES, -1])
        if op in (Ops.PRODUCT, Ops.TRANSPOSED_PRODUCT):
            columns, matrix = step.data.shape[1], self.memory.panels(step.data)
            return _instruction(op, columns, result, *inputs, [matrix, BYTES * columns, -1])
        if op in PRIMITIVES and PRIMITIVES[op].in_scipy:
            return _instruction(f"scipy_{len(inputs)}", Address((SCIPY, op)), result, *inputs)
        forms = [f"scalar_{op}"] * (step.rows == 1) + [f"short_{op}"] * (step.rows <= WIDTH)
        return _instruction(next((x for x in forms if x in OPCODES), op), 0, result, *inputs)

    def _whole(self, step: Step) -> None:
        """Fortran stores by columns, so it sees each matrix transposed."""
        result, inputs = self.home(step.result), [self.home(x) for x in step.inputs]
        rows: list[Word] = [result, BYTES, -1]
        if step.op in (Ops.RUNNING_SUM, Ops.PICK, Ops.PLACE):
            length, count = step.data[::-1] if step.op == Ops.RUNNING_SUM else step.data
            words = _instruction(step.op, length, *map(_fixed, [result, *inputs]))
            self._loop(1, [*words[:-1], count])
            return
        if step.op == Ops.MATMUL:
            (m, k, n, (left, right)), (a, b) = step.data, inputs
            factors = (b, n if right == "N" else k, a, k if left == "N" else m)
            self._fortran("dgemm", right, left, n, m, k, 1.0, *factors, 0.0, result, n)
            return
        if step.op == Ops.GRAM:
            k, n = step.data
            self._fortran("dsyrk", "U", "N", n, k, 1.0, inputs[0], n, 0.0, result, n)
            return
        size = step.inputs[-1].size
        matrix = self.memory.reserve(VALUES, size) if step.op == Ops.DETERMINANT else result
        self._copy(matrix, inputs[-1], size)
        if step.op == Ops.SOLVE:
            n, m, flipped = step.data
            if m == 1:
                self._fortran("dtrsv", "U", "TN"[flipped == "T"], "N", n, inputs[0], n, result, 1)
                return
            self._fortran("dtrsm", "R", "U", flipped, "N", m, n, 1.0, inputs[0], n, result, m)
            return
        (n,), status = step.data, self.memory.reserve(VALUES, 1)
        if step.op in (Ops.CHOLESKY, Ops.INVERSE):
            self._fortran(
                "dpotrf" if step.op == Ops.CHOLESKY else "dpotri", "U", n, result, n, status
            )
        elif step.op == Ops.EIGEN:
            reals, integers = (self._work(2 * n * n + 6 * n + 1), self._work(5 * n + 3))
            self._fortran(
                "dsyevd", "V", "L", n, result, n, result.plus(size), *reals, *integers, status
            )
        else:
            self._fortran("dgetrf", n, n, matrix, n, pivots := self._work(n)[0], status)
            if step.op == Ops.DETERMINANT:
                self._loop(1, _instruction(step.op, n, *map(_fixed, (result, matrix, pivots))))
                return
            self._fortran("dgetri", n, result, n, pivots, *self._work(64 * n), status)
        self._loop(step.rows, _instruction("spoil", 0, rows, _fixed(status)))

    def _work(self, size: int) -> tuple[Address, int]:
        return self.memory.reserve(VALUES, size), size

    def _copy(self, target: Address, source: Address, size: int) -> None:
        self._loop(size, _instruction("copy", 0, [target, BYTES, -1], [source, BYTES, -1]))

    def _scan(self, node: Node) -> None:
        """Run a body for each step: as scalar code if it is small, and else as instructions."""
        loop, memory = node.data, self.memory
        arrays = [*map(self.home, node.args), self.home(node)]
        step, windows = memory.reserve(VALUES, 1), loop.windows()

        def moved(op: str, window: Window, other: Address) -> list[Word]:
            own: list[Word] = [arrays[window.array].plus(window.first), BYTES * window.stride, step]
            pair = (own, _fixed(other)) if op == "store" else (_fixed(other), own)
            return _instruction(op, window.node.size, *pair)

        starts = zip(windows.starts, arrays, strict=False)
        self._loop(1, *(moved("store", window, initial) for window, initial in starts))
        fixed = {w.node: arrays[w.array] for w in windows.reads if w.array >= 0 and not w.stride}
        sums, outputs = Address(SUMS, memory.sizes[SUMS]), [w.node for w in windows.writes]
        body = Assembler(outputs, memory, dict(fixed))
        price = body.nanoseconds + _WINDOW_PRICE * (len(windows.reads) + len(outputs))
        if (code := scalar_code(loop, price)) is not None:
            self.words += [CALL, 3 + len(arrays), Address((LLVM, code.text)), *arrays]
            self.nanoseconds += loop.steps * code.nanoseconds
            return
        first, reads = len(self.words), (w for w in windows.reads if w.node not in fixed)
        loads = [
            moved("load" + "_scalar" * (w.node.size == 1), w, body.home(w.node)) for w in reads
        ]
        self._loop(1, *loads)
        if rows := (memory.sizes[SUMS] - sums.offset) // BYTES:
            zero = _by_row(self.home(constant(0)), 1)
            self._loop(rows, _instruction("copy", 0, _by_row(sums, rows), zero))
        self.words += body.words
        self._loop(1, *(moved("store", w, body.home(w.node)) for w in windows.writes))
        self.words += [REPEAT, step, loop.steps, len(self.words) - first]
        self.nanoseconds += loop.steps * price

    def _fortran(self, routine: str, *arguments: Any) -> None:
        # SciPy's LAPACK has integers of 32 or of 64 bits. With the low half first, these are both.
        if sys.byteorder != "little":
            raise UnsupportedError("LAPACK's integers may have either width")
        kinds: dict[type, Any] = {str: "S1", int: np.int64, float: np.float64}
        addresses: list[Word] = [
            x if isinstance(x, Address) else self.memory.constant(np.array(x, kinds[type(x)]))
            for x in arguments
        ]
        self._loop(1, _instruction("call_fortran", Address((FORTRAN, routine)), addresses))
