"""A loop with a small body as LLVM's code, since an interpreter would take ten times as long."""

import itertools
from typing import Any, NamedTuple

from llvmlite import ir
from numba.core import cgutils

from pymc_chmc.compiler.code import scalars
from pymc_chmc.compiler.expressions.loops import Loop, Window
from pymc_chmc.compiler.expressions.nodes import Node, UnsupportedError, in_order, new_input
from pymc_chmc.compiler.machine.frame import BYTES, Operand
from pymc_chmc.compiler.machine.lanes import DOUBLE, INDEX, WIDTH, WORD, Lanes, call_library
from pymc_chmc.compiler.machine.ops import Ops
from pymc_chmc.compiler.machine.primitives import PRIMITIVES

_MOST_WORK, _MOST_OPERATIONS = 16_000, 8000  # before and after zeros vanish: a second to compile
_CHEAP, _EXPENSIVE = 0.25, 4.0  # nanoseconds for one operation, and for one unit of a row's price


class ScalarCode(NamedTuple):
    """A module whose `main` takes the addresses of the arguments and the result."""

    text: str
    nanoseconds: float  # of one step


def scalar_code(loop: Loop, to_beat: float) -> ScalarCode | None:
    """Return None unless a step would take fewer nanoseconds than `to_beat`."""
    windows = loop.windows()
    outputs = [window.node for window in windows.writes]
    if scalars.work(outputs) > min(_MOST_WORK, to_beat / _CHEAP * 2):
        return None
    inputs = {
        w.node: [new_input(1, w.node.bounds) for _ in range(w.node.size)] for w in windows.reads
    }
    try:
        elements = scalars.as_scalars(outputs, inputs)
    except UnsupportedError:
        return None
    order = in_order([x for each in elements for x in each])
    price = sum(
        _EXPENSIVE * PRIMITIVES[x.op].price / 2 if _is_expensive(x) else _CHEAP for x in order
    )
    if len(order) > _MOST_OPERATIONS or price > to_beat:
        return None
    module = ir.Module()
    main = ir.Function(module, ir.FunctionType(WORD, [WORD.as_pointer()]), "main")
    builder = ir.IRBuilder(main.append_basic_block())
    count = len(loop.carries) + len(loop.streams) + 1
    arrays = [builder.load(builder.gep(main.args[0], [WORD(k)])) for k in range(count)]
    with cgutils.for_range(builder, WORD(loop.steps)) as step:

        def memory(window: Window) -> Operand:
            moved = builder.mul(step.index, WORD(BYTES * window.stride))
            start = builder.add(arrays[window.array], WORD(BYTES * window.first))
            return Operand(builder, builder.add(start, moved))

        places = {
            x: (at, k)
            for w in windows.reads
            for at in [memory(w)]
            for k, x in enumerate(inputs[w.node])
        }
        values = _emit(builder, order, places)
        for target, each in zip(map(memory, windows.writes), elements, strict=True):
            for k, element in enumerate(each):
                target.write(k, values[element])
    builder.ret(WORD(0))
    return ScalarCode(str(module), price)


def _is_expensive(node: Node) -> bool:
    return bool(node.args) and PRIMITIVES[node.op].price >= 1


def _emit(
    builder: Any, order: list[Node], places: dict[Node, tuple[Operand, int]]
) -> dict[Node, Any]:
    """Expensive functions that do not wait for one another run side by side, in vector lanes."""
    depths: dict[Node, int] = {}
    for node in order:
        depths[node] = max((depths[x] + _is_expensive(x) for x in node.args), default=0)

    def stage(node: Node) -> tuple[int, str]:
        return depths[node], node.op * _is_expensive(node)

    values: dict[Node, Any] = {}
    for (_, op), group in itertools.groupby(sorted(order, key=stage), stage):
        nodes = list(group)
        for some in (nodes[k : k + WIDTH] for k in range(0, len(nodes), WIDTH)) if op else ():
            rows = [[values[x] for x in node.args] for node in some]
            values |= zip(some, _side_by_side(builder, Ops(op), rows), strict=True)
        for node in () if op else nodes:
            if node.args:
                code: Any = PRIMITIVES[node.op].code
                values[node] = code(*(Lanes(builder, values[x]) for x in node.args)).value
            else:
                values[node] = (
                    places[node][0].read(places[node][1]) if node in places else DOUBLE(node.number)
                )
    return values


def _side_by_side(builder: Any, op: Ops, rows: list[list[Any]]) -> list[Any]:
    code = PRIMITIVES[op].code
    if code is None:
        return [call_library(builder, op, row) for row in rows]
    operands = []
    for column in zip(*rows, strict=True):
        vector = ir.VectorType(DOUBLE, max(2, 1 << (len(rows) - 1).bit_length()))(
            1.0
        )  # spare lanes take no function's slow way
        for lane, value in enumerate(column):
            vector = builder.insert_element(vector, value, INDEX(lane))
        operands.append(Lanes(builder, vector))
    return list(map(code(*operands).lane, range(len(rows))))
