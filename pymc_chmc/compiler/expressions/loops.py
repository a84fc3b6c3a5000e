"""A recursion as one node, and its adjoint as another that runs backward over the saved states."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_chmc.compiler.expressions.nodes import Node, constant, filled, gather, make, new_input
from pymc_chmc.compiler.machine.ops import Ops

_OWN = -1


class Carry(NamedTuple):
    """A state: the body's input `before` a step, and its expression `after` it."""

    before: Node
    after: Node
    initial: Node


class Stream(NamedTuple):
    """An input of the body. `whole` has a `row` for each step if it `moves`, and else just one."""

    row: Node
    whole: Node
    moves: bool = True


class Window(NamedTuple):
    """At step t, a node lies from `first + t·stride` on in an argument, or in the result (-1)."""

    node: Node
    array: int
    first: int
    stride: int


class Windows(NamedTuple):
    """Where the initial states go, and what each step reads and then writes."""

    starts: list[Window]
    reads: list[Window]
    writes: list[Window]
    size: int


@dataclass(eq=False)
class Loop:
    """A body. Its node's arguments are the initial states and then the streams.

    The result has every state of each carry, or the last if it runs backward, and then every row
    of each output.
    """

    steps: int
    carries: list[tuple[Node, Node]]
    streams: list[tuple[Node, bool]]
    outputs: list[Node]
    is_backward: bool

    def windows(self) -> Windows:
        """Lay the result out."""
        starts, reads, writes, size = [], [], [], 0
        for before, after in self.carries:
            stride = 0 if self.is_backward else before.size
            starts.append(Window(before, _OWN, size, 0))
            reads.append(Window(before, _OWN, size, stride))
            writes.append(Window(after, _OWN, size + stride, stride))
            size += before.size + self.steps * stride
        for array, (row, moves) in enumerate(self.streams, len(self.carries)):
            reads.append(self._along(row, array, 0) if moves else Window(row, array, 0, 0))
        for output in self.outputs:
            writes.append(self._along(output, _OWN, size))
            size += self.steps * output.size
        return Windows(starts, reads, writes, size)

    def _along(self, row: Node, array: int, first: int) -> Window:
        if self.is_backward:
            return Window(row, array, first + (self.steps - 1) * row.size, -row.size)
        return Window(row, array, first, row.size)


def loop(
    steps: int,
    carries: Sequence[Carry],
    streams: Sequence[Stream],
    outputs: Sequence[Node],
    is_backward: bool = False,
) -> Node:
    """Return the node. The body's only inputs must be those of the carries and the streams."""
    states = [(carry.before, filled(carry.after, carry.before.size)) for carry in carries]
    body = Loop(steps, states, [(x.row, x.moves) for x in streams], list(outputs), is_backward)
    args = [filled(carry.initial, carry.before.size) for carry in carries]
    args += [filled(x.whole, x.row.size * (steps if x.moves else 1)) for x in streams]
    return make(Ops.LOOP, max(body.windows().size, 2), args, body)


def rows(array: Node, window: Window, steps: int) -> Node:
    """Return all that passes through a window of the result, in the order of time."""
    count = steps if window.stride else 1
    first = window.first + min(0, (steps - 1) * window.stride)
    return gather(array, first + np.arange(count * window.node.size))


def adjoints(
    node: Node, g: Node, pulled_back: Callable[[list[tuple[Node, Node]], list[Node]], list[Node]]
) -> list[Node]:
    """Return each argument's adjoint. The body is computed again from its saved states."""
    body: Loop = node.data
    steps, windows, count = body.steps, body.windows(), len(body.carries)
    states = [Stream(w.node, rows(node, w, steps)) for w in windows.reads[:count]]
    streams = [
        Stream(row, x, moves)
        for (row, moves), x in zip(body.streams, node.args[count:], strict=True)
    ]
    given = [Stream(new_input(w.node.size), rows(g, w, steps)) for w in windows.writes]
    flows = [new_input(state.row.size) for state in states]
    seeds = [x.row + flows[k] if k < count else x.row for k, x in enumerate(given)]
    outputs = [window.node for window in windows.writes]
    live = [x for x in streams if not _is_constant(x.whole)]
    found = pulled_back(list(zip(outputs, seeds, strict=True)), [x.row for x in (*states, *live)])
    by_stream = list(zip(live, found[count:], strict=True))
    totals = [(x, new_input(x.row.size), share) for x, share in by_stream if not x.moves]
    moving = [(x, filled(share, x.row.size)) for x, share in by_stream if x.moves]
    carries = [Carry(flow, share, constant(0)) for flow, share in zip(flows, found, strict=False)]
    carries += [Carry(total, total + share, constant(0)) for _, total, share in totals]
    back = loop(steps, carries, [*states, *streams, *given], [x for _, x in moving], True)
    results = [rows(back, window, steps) for window in back.data.windows().writes]
    inputs = [x.row for x, _, _ in totals] + [x.row for x, _ in moving]
    of_stream = dict(zip(inputs, results[count:], strict=True))
    initials = [x + rows(g, w, steps) for x, w in zip(results, windows.starts, strict=False)]
    return [*initials, *(of_stream.get(x.row, constant(0)) for x in streams)]


def _is_constant(node: Node) -> bool:
    return node.op == Ops.CONSTANT or (node.op == Ops.COPY and _is_constant(node.args[0]))
