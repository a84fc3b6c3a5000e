"""Order an expression's work into loops, so that the longest vectors are passed over least."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from pymc_chmc.compiler.code.fusion import fused_forms
from pymc_chmc.compiler.expressions.dense import WHOLE
from pymc_chmc.compiler.expressions.nodes import Node, in_order, is_run
from pymc_chmc.compiler.machine.ops import Ops

SUMS = (Ops.COLLECT, Ops.JOIN)


@dataclass(eq=False)
class Step:
    """One instruction's work. It makes `result`, or adds to it."""

    op: str
    rows: int
    result: Node
    inputs: tuple[Node, ...]
    data: Any
    streamed: list["Step"] = field(default_factory=list)  # may run in the same loop, before it
    awaited: list["Step"] = field(default_factory=list)  # must have finished

    @property
    def reads_by_row(self) -> bool:
        """Whether a row needs only the same row of its inputs."""
        return self.op not in (Ops.GATHER, Ops.PRODUCT, *WHOLE)


def is_view(node: Node) -> bool:
    """Say whether a node is only a stretch of its input's memory."""
    return node.op == Ops.GATHER and node.size > 1 and is_run(node.data)


def _steps(outputs: Sequence[Node]) -> list[Step]:
    makers: dict[Node, list[Step]] = {}
    steps = []
    fused = fused_forms(outputs)
    for node in in_order(outputs, lambda node: fused[node][1] if node in fused else node.args):
        if not node.args or is_view(node):
            makers[node] = makers[node.args[0]] if node.args else []
            continue
        if node in fused:
            op, inputs = fused[node]
            own = [
                Step(op, node.data[0].rows if node.op in SUMS else node.size, node, inputs, None)
            ]
        elif node.op in SUMS:
            parts = zip(node.args, node.data, strict=True)
            own = [Step(route.op, route.rows, node, (x,), route.data) for x, route in parts]
        else:
            op = Ops.COPY if node.op == Ops.GIVEN else node.op
            own = [Step(op, node.size, node, node.args, node.data)]
        for step in own:
            for given in step.inputs:
                for maker in makers[given]:
                    by_row = given is maker.result and given.op not in (*SUMS, *WHOLE)
                    streams = by_row and step.reads_by_row and maker.rows == step.rows
                    (step.streamed if streams else step.awaited).append(maker)
        makers[node] = own
        steps += own
    return steps


def _families(steps: list[Step]) -> list[list[Step]]:
    """Group the steps that would best share one loop, shortest first."""
    parents: dict[Any, Any] = {}

    def root(item: Any) -> Any:
        while (parent := parents.get(item, item)) is not item:
            parents[item] = parents.get(parent, parent)  # shortens the path
            item = parent
        return item

    for step in steps:
        for other in ["scalars"] if step.rows == 1 and step.op not in WHOLE else step.streamed:
            parents[root(step)] = root(other)
    families: dict[Any, list[Step]] = {}
    for step in steps:
        families.setdefault(root(step), []).append(step)
    return sorted(families.values(), key=lambda family: family[0].rows)


def _ready(family: list[Step], done: set[Step]) -> list[Step]:
    ready: dict[Step, None] = {}
    for step in family:
        if done.issuperset(step.awaited) and all(s in done or s in ready for s in step.streamed):
            ready[step] = None
    return list(ready)


def loops(outputs: Sequence[Node]) -> list[list[Step]]:
    """Return the loops in order. Steps that stream into one another are a family, and share one.

    In `x - sum(x)` the difference awaits the sum, so that family is cut in two: but only once no
    other can run whole.
    """
    families = _families(_steps(outputs))
    done: set[Step] = set()
    found: list[list[Step]] = []
    while families := [left for f in families if (left := [s for s in f if s not in done])]:
        ready = [_ready(family, done) for family in families]
        whole = [r for r, family in zip(ready, families, strict=True) if len(r) == len(family)]
        for loop in whole or [next(filter(None, ready))]:
            found.append(loop)
            done.update(loop)
    return found
