"""The C function that runs a table of instructions, a block of rows at a time."""

import functools
from typing import Any

import numba
from numba.extending import intrinsic

from pymc_chmc.compiler.machine.frame import BYTES, WORDS, Frame
from pymc_chmc.compiler.machine.instructions import INSTRUCTIONS
from pymc_chmc.compiler.machine.lanes import DOUBLE, WORD
from pymc_chmc.native.calls import VECTOR_FUNCTION, call_native
from pymc_chmc.native.jit import c_function

BLOCK = 128  # rows: a loop's intermediate values then stay in the first-level cache
# A table starts with these words. The result of the function `ADDEND` is added to the output.
ADDEND, ADDEND_TABLE, INPUT, INPUT_SIZE, OUTPUT, OUTPUT_SIZE, SUMS, SUMS_SIZE = range(8)
# If these are set, the output only decides by how many words to move on to another table.
IF_FALSE, IF_TRUE, HEADER = range(8, 11)
LOOP_HEADER = 2  # its rows and its length; its instructions follow. No rows end the table.
# In place of rows. `REPEAT, address of the step, steps, words to go back` ends the body of a scan.
# `CALL, words in all, function, addresses...` gives the function those addresses.
REPEAT, CALL = -1, -2


@intrinsic
def _execute(_typing: Any, address: Any, start: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        frame, done = Frame(builder, *arguments), builder.append_basic_block("done")
        switch = builder.switch(frame.word(0), done)
        for opcode, (name, emit) in enumerate(INSTRUCTIONS.items()):
            builder.position_at_end(builder.append_basic_block(name))
            switch.add_case(WORD(opcode), builder.block)
            emit(frame)
            builder.branch(done)
        builder.position_at_end(done)
        return context.get_dummy_value()

    return numba.types.none(numba.int64, numba.int64, numba.int64), generate


@intrinsic
def _address_of(_typing: Any, pointer: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.ptrtoint(arguments[0], WORD)

    return numba.int64(pointer), generate


@intrinsic
def _doubles_at(_typing: Any, address: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], DOUBLE.as_pointer())

    return numba.types.CPointer(numba.float64)(numba.int64), generate


@numba.njit(inline="always")  # and so without the fast maths of `jit.inner`
def _run_loops(source: Any, table: Any, origin: int) -> None:
    position, sums = _doubles_at(table[origin + INPUT]), _doubles_at(table[origin + SUMS])
    for i in range(table[origin + INPUT_SIZE]):
        position[i] = source[i]
    for i in range(table[origin + SUMS_SIZE]):
        sums[i] = 0.0
    at = origin + HEADER
    while table[at]:
        if table[at] == REPEAT:
            step = _doubles_at(table[at + 1])
            step[0] = step[0] + 1 if step[0] + 1 < table[at + 2] else 0
            at += -table[at + 3] if step[0] else 4
            continue
        if table[at] == CALL:
            call_native(table[at + 2], _address_of(table) + BYTES * (at + 3), 0, 0)
            at += table[at + 1]
            continue
        rows, first = table[at], at + LOOP_HEADER
        at = first + WORDS * table[at + 1]
        start = 0
        while start < rows:
            word = first
            while word < at:
                _execute(_address_of(table) + BYTES * word, start, min(BLOCK, rows - start))
                word += WORDS
            start += BLOCK


def _run(source: Any, target: Any, table: Any) -> int:
    if table[ADDEND] and call_native(
        table[ADDEND], _address_of(source), _address_of(target), table[ADDEND_TABLE]
    ):
        return 1
    origin = 0
    while True:
        _run_loops(source, table, origin)
        output = _doubles_at(table[origin + OUTPUT])
        if not table[origin + IF_TRUE]:
            break
        origin += table[origin + (IF_TRUE if output[0] else IF_FALSE)]
    if table[ADDEND]:
        for i in range(table[origin + OUTPUT_SIZE]):
            target[i] += output[i]
    else:
        for i in range(table[origin + OUTPUT_SIZE]):
            target[i] = output[i]
    return 0


@functools.cache
def interpreter() -> Any:
    """Return the compiled function. Its vector code relies on the order of its roundings."""
    return c_function(VECTOR_FUNCTION, _run, fastmath=False)
