"""Ops that only copy elements. Running one on the elements' numbers shows where each goes."""

import math
from typing import Any

import numpy as np
from pytensor.tensor import subtensor

from pymc_chmc.compiler.expressions import dense
from pymc_chmc.compiler.expressions.formulas import select
from pymc_chmc.compiler.expressions.indices import in_range
from pymc_chmc.compiler.expressions.nodes import (
    Node,
    UnsupportedError,
    apply,
    collect,
    constant,
    gather,
    join,
    row_sum,
    scattered,
)
from pymc_chmc.compiler.machine.ops import Ops
from pymc_chmc.compiler.reader.elementwise import broadcasted, combine, elementwise
from pymc_chmc.compiler.reader.integers import as_integers
from pymc_chmc.compiler.reader.tensors import Live, Value, live, shape_of
from pymc_chmc.compiler.symbolic import reference
from pymc_chmc.compiler.symbolic.ops import MOVES


def _numbers(value: Any, first: int = 0) -> Any:
    shape = shape_of(value)
    return np.arange(first, first + int(np.prod(shape))).reshape(shape)


def _run(op: Any, inputs: list[Any], values: list[Any], numbered: dict[int, Any]) -> list[Any]:
    if any(isinstance(value, Live) for i, value in enumerate(values) if i not in numbered):
        raise UnsupportedError("an index or a shape depends on the position")
    retyped = [x.type.clone(dtype="int64")() if i in numbered else x for i, x in enumerate(inputs)]
    node = op.make_node(*retyped)
    return reference.perform(node.op, node, [numbered.get(i, x) for i, x in enumerate(values)])


def _places(op: Any, inputs: list[Any], values: list[Value]) -> Value:
    """Return the numbers of the elements that an indexing op reads, which may be live.

    Each live index is tried at a few values, which show its axis and where each element goes.
    """
    shape, numbers = shape_of(values[0]), _numbers(values[0])
    indices = {k: x for k, x in enumerate(values) if k and isinstance(x, Live)}
    zeros = {k: np.zeros(x.shape, inputs[k].dtype) for k, x in indices.items()}

    def at(changes: dict[int, Any]) -> Any:
        given = [changes.get(k, zeros.get(k, x)) for k, x in enumerate(values)]
        return np.array(_run(op, inputs, given, {0: numbers})[0])

    if any(inputs[k].dtype == "bool" for k in indices):
        raise UnsupportedError("a mask depends on the position")
    places = base = at({})
    for k, index in indices.items():
        try:
            moved = at({k: zeros[k] + 1})
        except IndexError:  # the axis has one element, so the index only needs its check
            check = row_sum(in_range(index.node, 1), index.size)
            places = broadcasted("Add", places, Live(check, ()))
            continue
        if moved.shape != base.shape or not base.size:
            raise UnsupportedError("a slice depends on the position")
        stride = int((moved - base).flat[0])
        length = next(
            n for axis, n in enumerate(shape) if n > 1 and math.prod(shape[axis + 1 :]) == stride
        )
        own, digit = 0 * base, 1
        while digit < index.size:
            own += digit * ((at({k: index.numbers() // digit % length}) - base) // stride)
            digit *= length
        step = Live(gather(in_range(index.node, length) * stride, own), base.shape)
        places = broadcasted("Add", places, step)
    return places


def _pick(sources: list[Any], numbers: Any) -> Any:
    """Return the elements with these numbers, which run through all the sources."""
    if not np.size(numbers):
        return np.zeros(np.shape(numbers))
    pieces = [live(source) for source in sources if 0 not in shape_of(source)]
    whole = join([piece.node for piece in pieces], [piece.size for piece in pieces])
    return Live(gather(whole, numbers), np.shape(numbers))


def move(name: str, node: Any, values: list[Any]) -> list[Any]:
    """Read one of the `MOVES`."""
    if "IncSubtensor" in name:
        return [_update(name, node, values)]
    if "Subtensor" in name and isinstance(places := _places(node.op, node.inputs, values), Live):
        source = live(values[0])
        return [Live(dense.pick(source.node, source.size, places.node, places.size), places.shape)]
    if "Subtensor" in name:
        return [_pick(values[:1], places)]
    if name == "MakeVector":
        return [_pick(values, np.arange(len(values)))]
    copied = range(MOVES[name]) or [i for i, given in enumerate(node.inputs) if given.ndim]
    numbered, first = {}, 0
    for i in copied:
        numbered[i] = _numbers(values[i], first)
        first += numbered[i].size
    results = _run(node.op, node.inputs, values, numbered)
    return [_pick([values[i] for i in copied], numbers) for numbers in results]


def batched_move(name: str, node: Any, values: list[Any]) -> list[Any]:
    """Read a batch of `MOVES` at once, or return nothing if that cannot be done."""
    count = MOVES.get(name, 0)
    only_copies = "IncSubtensor" not in name or node.op.core_op.set_instead_of_inc
    in_doubles = all(given.dtype == "float64" for given in node.inputs[:count])
    if not (count and only_copies and in_doubles) or any(
        isinstance(x, Live) for x in values[count:]
    ):
        return []
    firsts = np.cumsum([0, *(math.prod(shape_of(value)) for value in values[:count])])
    numbered = [1.0 * _numbers(x, first) for x, first in zip(values[:count], firsts, strict=False)]
    found = reference.node_outputs(node, [*numbered, *values[count:]])
    return [_pick(values[:count], numbers.astype(int)) for numbers in found.values()]


def _update(name: str, node: Any, values: list[Any]) -> Any:
    op, (base, change, *indices) = node.op, values
    if getattr(op, "ignore_duplicates", False) and not op.set_instead_of_inc:
        raise UnsupportedError("an increment ignores its duplicates")
    if not np.can_cast(node.inputs[1].dtype, node.outputs[0].dtype):
        change = _narrowed(op, change, node.inputs[1], node.outputs[0].dtype)
    reader = getattr(subtensor, name.replace("Inc", ""))
    reader = reader(op.idx_list) if "idx_list" in reader.__props__ else reader()
    numbers = _numbers(base)
    if len(indices) == 1 and isinstance(indices[0], Live) and node.inputs[2].dtype == "bool":
        return _under_mask(op, base, change, indices[0])
    places = _places(reader, [node.inputs[0], *node.inputs[2:]], [base, *indices])
    if isinstance(places, Live):
        return _at_live_places(op, live(base), live(change), places, indices)
    if not places.size:
        return base
    if op.set_instead_of_inc:
        numbers.flat[places.ravel()] = np.broadcast_to(_numbers(change, numbers.size), places.shape)
        return _pick([base, change], numbers)
    added = collect(numbers.size, [scattered(live(change).broadcast(places.shape), places)])
    return Live(combine("Add", [live(base).node, added]), numbers.shape)


def _narrowed(op: Any, change: Value, given: Any, dtype: str) -> Value:
    """An assignment casts to the type of its target. PyTensor's back ends differ on increments."""
    if not op.set_instead_of_inc and np.dtype(given.dtype).kind != np.dtype(dtype).kind:
        raise UnsupportedError(f"an increment of {given.dtype} is added to {dtype}")
    if not isinstance(change, Live):
        return np.asarray(change).astype(dtype)
    cast = given.astype(dtype)
    return as_integers(cast, elementwise("Cast", cast.owner, [change]), [change])


def _under_mask(op: Any, base: Value, change: Value, mask: Live) -> Live:
    if mask.shape != shape_of(base) or live(change).size > 1:
        raise UnsupportedError("a mask depends on the position")
    change = Live(live(change).node, ())
    new = change if op.set_instead_of_inc else broadcasted("Add", base, change)
    return broadcasted("Switch", mask, new, base)


def _at_live_places(op: Any, base: Live, change: Live, places: Live, indices: list[Value]) -> Live:
    def placed(values: Node) -> Node:
        return dense.place(values, base.size, places.node, places.size)

    values = change.broadcast(places.shape)
    if not op.set_instead_of_inc:
        return Live(base.node + placed(values), base.shape)
    if values.size > 1 and any(isinstance(x, Live) and x.size > 1 for x in indices):
        raise UnsupportedError("an assignment may repeat an index that depends on the position")
    is_set = apply(Ops.NOT_EQUAL, placed(constant(1)), 0)
    return Live(
        select(is_set, values if values.size == 1 else placed(values), base.node), base.shape
    )
