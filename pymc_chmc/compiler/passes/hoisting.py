"""Keep in a loop only what its recursion needs. The rest is vector code over all the steps."""

from collections.abc import Sequence

import numpy as np

from pymc_chmc.compiler.expressions import dense, unrolled
from pymc_chmc.compiler.expressions.loops import Carry, Stream, loop, rows
from pymc_chmc.compiler.expressions.nodes import (
    Ints,
    Node,
    apply,
    collect,
    constant,
    filled,
    gather,
    in_order,
    join,
    new_input,
    scattered,
)
from pymc_chmc.compiler.expressions.rewriting import rewritten
from pymc_chmc.compiler.machine.ops import Ops
from pymc_chmc.compiler.machine.primitives import PRIMITIVES

# Outside the loop a node is held for every step. It may be this many states and streams wide.
_WIDEST = 8
_MOST_WORK = 512  # products in an operation on matrices, for it to be spelled out


def over_steps(
    steps: int, carries: Sequence[Carry], streams: Sequence[Stream], outputs: Sequence[Node]
) -> list[Node]:
    """Return each output's rows for all steps. A body may read nodes from outside it, too."""
    outside = AllSteps(steps, {stream.row: stream.whole for stream in streams})
    width = sum(x.size for x in (*outside.known, *(c.before for c in carries), *outputs))
    states = {carry.before: carry for carry in carries}
    order = in_order(outputs, lambda x: (states[x].after,) if x in states else x.args)
    states = {before: states[before] for before in order if before in states}
    order = in_order([*outputs, *(carry.after for carry in states.values())])
    varying = _reached(order, {*states, *outside.known})
    awkward = {x for x in varying if x.args and not can_leave(x, _WIDEST * width)}
    bound = _reached(order, {*states, *awkward})
    # A state that only repeats what a step before could have computed is a stream too.
    # So is one that only adds such things up.
    while delayed := [c for c in states.values() if c.after not in bound or _addend(c, bound)]:
        for carry in delayed:
            before, after, initial = carry
            own, addend = np.arange(before.size), _addend(carry, bound)
            later = outside.rows(addend or after, own)
            if addend is not None:
                sums = dense.running_sum(
                    dense.transposed(later, (steps, own.size)), (own.size, steps)
                )
                later = dense.transposed(sums, (own.size, steps)) + gather(
                    initial, np.tile(own, steps)
                )
            whole = join([initial, later], [before.size, steps * before.size])
            outside.known[before] = gather(whole, np.arange(steps * before.size))
            del states[before]
        bound = _reached(order, {*states, *awkward})
    if bound:
        # Cheap work on a stream costs less in the loop than it would to store.
        expensive = _reached(order, {x for x in varying if _is_expensive(x)})
        live = _reached(order, {x for x in order if x not in varying and x.op != Ops.CONSTANT})
        live |= _reached(
            order, {x for x, whole in outside.known.items() if whole.op != Ops.CONSTANT}
        )
        stays = {
            x for x in varying if x.args and (x in bound or (x in live and x not in expensive))
        }
        _add_loop(outside, list(states.values()), awkward, stays, varying, outputs)
    return [outside.rows(output, np.arange(output.size)) for output in outputs]


def _addend(carry: Carry, bound: set[Node]) -> Node | None:
    """Return what a step adds to a state, if that depends on no state."""
    if carry.after.op == Ops.ADD and carry.before in carry.after.args:
        return next((given for given in carry.after.args if given not in bound), None)
    return None


def _reached(order: list[Node], sources: set[Node]) -> set[Node]:
    """Return these nodes, and all that depend on them."""
    found = set(sources)
    for node in order:
        if not found.isdisjoint(node.args):
            found.add(node)
    return found


def _is_expensive(node: Node) -> bool:
    return PRIMITIVES[node.op].price >= 1 if node.op in PRIMITIVES else node.op == Ops.PICK


def can_leave(node: Node, widest: int) -> bool:
    """Say whether `AllSteps` can compute a node for all steps at once."""
    by_rows = node.op not in dense.WHOLE or node.op in (Ops.PICK, Ops.PLACE, Ops.RUNNING_SUM)
    return node.size <= widest and (by_rows or 0 < unrolled.work(node) <= _MOST_WORK)


def _add_loop(
    outside: "AllSteps",
    carries: list[Carry],
    awkward: set[Node],
    stays: set[Node],
    varying: set[Node],
    outputs: Sequence[Node],
) -> None:
    """Build the loop, and tell `outside` of the rows that it gives."""
    befores, steps = {carry.before for carry in carries}, outside.steps
    roots = [carry.after for carry in carries] + [x for x in in_order(outputs) if x in awkward]
    body = in_order(roots, lambda x: x.args if x in stays else ())
    inside = {x for x in body if x in stays}
    edge = [x for x in body if x not in inside and x not in befores and x.op != Ops.CONSTANT]
    inputs = {x: new_input(x.size, x.bounds) for x in edge}
    streams = [
        Stream(row, outside.rows(x, np.arange(x.size))) if x in varying else Stream(row, x, False)
        for x, row in inputs.items()
    ]
    saved = {carry.after for carry in carries if carry.after.size == carry.before.size}
    wanted = in_order(outputs, lambda x: () if x in inside else x.args)
    wanted = [x for x in wanted if x in inside and x not in saved]
    made = rewritten([*(carry.after for carry in carries), *wanted], inputs)
    states = [carry._replace(after=after) for carry, after in zip(carries, made, strict=False)]
    results = [filled(new, old.size) for new, old in zip(made[len(carries) :], wanted, strict=True)]
    node = loop(steps, states, streams, results)
    windows = node.data.windows()
    written = zip([*(carry.after for carry in carries), *wanted], windows.writes, strict=True)
    outside.known |= {
        x: rows(node, w, steps) for x, w in written if x in inside and x.size == w.node.size
    }
    outside.known |= {w.node: rows(node, w, steps) for w in windows.reads[: len(carries)]}


class AllSteps:
    """`known` has each node that varies, as its rows for one step after another."""

    def __init__(self, steps: int, known: dict[Node, Node]) -> None:
        self.steps, self.known = steps, known
        self._fixed: set[Node] = set()

    def rows(self, node: Node, index: Ints) -> Node:
        """Return these rows of a node, for each step."""
        index = index * (node.size > 1)
        for x in in_order(node, lambda x: () if x in self.known or x in self._fixed else x.args):
            if x not in self.known and self._fixed.issuperset(x.args):
                self._fixed.add(x)
            elif x not in self.known and x not in self._fixed:
                self.known[x] = self._for_all(x)
        if node not in self.known:
            return gather(node, np.tile(index, self.steps))
        return gather(self.known[node], self._shifted(index, node.size))

    def _shifted(self, index: Ints, size: int) -> Ints:
        return np.ravel(size * np.arange(self.steps)[:, None] + index)

    def _all(self, node: Node, count: int) -> Node:
        return self.rows(node, np.arange(count))

    def _for_all(self, node: Node) -> Node:
        steps, first = self.steps, node.args[0]
        if node.op in (Ops.COPY, Ops.GIVEN):
            whole = self._all(first, node.size)
            return whole if node.op == Ops.COPY else dense.with_slopes(whole)
        if node.op in PRIMITIVES:
            return apply(node.op, *(self._all(given, node.size) for given in node.args))
        if node.op == Ops.GATHER:
            return self.rows(first, node.data)
        if node.op in (Ops.COLLECT, Ops.JOIN):
            parts = [
                scattered(self._all(x, route.rows), self._shifted(to, node.size))
                for x, route in zip(node.args, node.data, strict=True)
                for to in [route.data if route.op == Ops.SCATTER else np.zeros(route.rows, int)]
            ]
            return collect(steps * node.size, parts)
        if node.op == Ops.PRODUCT:
            shape = steps, first.size, node.size
            return dense.matmul(self._all(first, first.size), constant(node.data.T), shape)
        if node.op == Ops.RUNNING_SUM:
            return dense.running_sum(
                self._all(first, node.size), (steps * node.data[0], node.data[1])
            )
        if node.op in (Ops.PICK, Ops.PLACE):
            return self._by_live_index(node)
        return self._all(unrolled.spelled_out(node), node.size)

    def _by_live_index(self, node: Node) -> Node:
        (first, index), (length, count), steps = node.args, node.data, self.steps
        places = self._all(index, count)
        if node.op == Ops.PICK and first not in self.known:
            found = dense.pick(first, length, places, steps * count)
        else:
            places += constant(self._shifted(np.zeros(count, int), length))
            operation = dense.pick if node.op == Ops.PICK else dense.place
            found = operation(self._all(first, first.size), steps * length, places, steps * count)
        made = count if node.op == Ops.PICK else length  # a single row is padded to two
        return gather(found, self._shifted(np.arange(node.size) % made, made))
