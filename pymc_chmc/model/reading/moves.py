"""Ops that only copy elements. Running one on the elements' numbers shows where each goes."""

from typing import Any

import numpy as np
from pytensor.tensor import subtensor

from pymc_chmc.expressions.nodes import UnsupportedError, collect, gather, join, scattered
from pymc_chmc.model import reference
from pymc_chmc.model.reading.elementwise import combine
from pymc_chmc.model.reading.ops import MOVES
from pymc_chmc.model.reading.tensors import Live, live, shape_of


def _numbers(value: Any, first: int = 0) -> Any:
    shape = shape_of(value)
    return np.arange(first, first + int(np.prod(shape))).reshape(shape)


def _run(op: Any, inputs: list[Any], values: list[Any], numbered: dict[int, Any]) -> list[Any]:
    if any(isinstance(value, Live) for i, value in enumerate(values) if i not in numbered):
        raise UnsupportedError("an index or a shape depends on the position")
    retyped = [x.type.clone(dtype="int64")() if i in numbered else x for i, x in enumerate(inputs)]
    node = op.make_node(*retyped)
    return reference.perform(node.op, node, [numbered.get(i, x) for i, x in enumerate(values)])


def _pick(sources: list[Any], numbers: Any) -> Any:
    """Return the elements with these numbers, which run through all the sources."""
    if not np.size(numbers):
        return np.zeros(np.shape(numbers))
    pieces = [live(source) for source in sources if 0 not in shape_of(source)]
    whole = join([piece.node for piece in pieces], [piece.size for piece in pieces])
    return Live(gather(whole, numbers), np.shape(numbers))


def move(name: str, node: Any, values: list[Any]) -> list[Any]:
    """Trace one of the `MOVES`."""
    if "IncSubtensor" in name:
        return [_update(name, node, values)]
    if name == "MakeVector":
        return [_pick(values, np.arange(len(values)))]
    copied = range(MOVES[name]) or [i for i, given in enumerate(node.inputs) if given.ndim]
    numbered, first = {}, 0
    for i in copied:
        numbered[i] = _numbers(values[i], first)
        first += numbered[i].size
    results = _run(node.op, node.inputs, values, numbered)
    return [_pick([values[i] for i in copied], numbers) for numbers in results]


def _update(name: str, node: Any, values: list[Any]) -> Any:
    op, (base, change, *indices) = node.op, values
    if getattr(op, "ignore_duplicates", False) and not op.set_instead_of_inc:
        raise UnsupportedError("an increment ignores its duplicates")
    reader = getattr(subtensor, name.replace("Inc", ""))
    reader = reader(op.idx_list) if "idx_list" in reader.__props__ else reader()
    numbers = _numbers(base)
    (places,) = _run(reader, [node.inputs[0], *node.inputs[2:]], [base, *indices], {0: numbers})
    places = np.array(places)
    if not places.size:
        return base
    if op.set_instead_of_inc:
        numbers.flat[places.ravel()] = np.broadcast_to(_numbers(change, numbers.size), places.shape)
        return _pick([base, change], numbers)
    added = collect(numbers.size, [scattered(live(change).broadcast(places.shape), places)])
    return Live(combine("Add", [live(base).node, added]), numbers.shape)
