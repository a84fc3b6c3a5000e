"""PyTensor's `scan`, as a body of expressions whose inputs are new for each step."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_chmc.compiler.expressions.bounds import Bounds
from pymc_chmc.compiler.expressions.loops import Carry, Stream
from pymc_chmc.compiler.expressions.nodes import UnsupportedError, filled, join, new_input
from pymc_chmc.compiler.machine.primitives import ANY, UNIT
from pymc_chmc.compiler.passes.forward import with_fast_forward
from pymc_chmc.compiler.reader.tensors import Live, Value, live, shape_of
from pymc_chmc.compiler.symbolic.ops import inner_graph

Read = Callable[[Sequence[Variable], dict[Variable, Value]], list[Value]]


def _rows(value: Value, rows: Any) -> Live:
    tensor = live(value)
    return tensor.at(tensor.numbers()[rows])


def _range(variable: Any) -> Bounds:
    """Return what a state can be, by its type alone."""
    dtype = getattr(variable, "dtype", "")
    if "int" in dtype and "64" not in dtype:
        return float(np.iinfo(dtype).min), float(np.iinfo(dtype).max)
    return UNIT if dtype == "bool" else ANY


def _new_like(row: Live, within: Bounds) -> Live:
    return Live(new_input(row.size, within), row.shape)


def scan(op: Any, values: list[Any], is_used: list[bool], read: Read) -> list[Value]:
    """Return the outputs that are used. Those with taps start with their initial values."""
    info, graph = op.info, inner_graph(op)
    taps = [*info.mit_sot_in_slices, *info.sit_sot_in_slices]
    last_only = info.n_untraced_sit_sot
    counts = np.cumsum([1, info.n_seqs, len(taps), last_only, info.n_nit_sot, len(values)])
    (length,), sequences, buffers, untraced, kept, fixed = map(
        values.__getitem__, map(slice, [0, *counts], counts)
    )
    for error in (x for x in (length, *sequences, *buffers, *kept) if isinstance(x, Exception)):
        raise error
    if info.as_while or info.n_mit_mot or isinstance(length, Live) or not (steps := int(length)):
        raise UnsupportedError("a scan has no fixed number of steps, or is itself a gradient")
    if any(0 in shape_of(value) for value in (*sequences, *buffers)):
        raise UnsupportedError("a scan has an empty input")

    wholes = [_rows(sequence, slice(steps)) for sequence in sequences]
    inputs: list[Value] = [_new_like(_rows(x, 0), x.node.bounds) for x in wholes]
    streams = [Stream(row.node, x.node) for row, x in zip(inputs, wholes, strict=True)]
    # Each state has a carry for every step that it looks back, oldest first.
    initials = [
        [_rows(x, k) for k in range(-min(lags))] for x, lags in zip(buffers, taps, strict=True)
    ]
    initials += [
        [live(x)] if isinstance(x, Live | np.ndarray | np.number) else [] for x in untraced
    ]
    stateful = [*range(len(taps)), *range(-last_only, 0)]
    ranges = [_range(graph.outputs[k]) for k in stateful]
    befores = [[_new_like(x, r) for x in each] for each, r in zip(initials, ranges, strict=True)]
    for each, lags in zip(befores, [*taps, *[(-1,)] * last_only], strict=True):
        inputs += [
            each[lag] if each else UnsupportedError("a scan draws at random") for lag in lags
        ]
    made = read(graph.outputs, dict(zip(graph.inputs, [*inputs, *fixed], strict=True)))

    carries, states = [], [made[k] for k in stateful]
    for before, initial, new in zip(befores, initials, states, strict=True):
        if before and isinstance(new, Exception):
            raise new
        afters = [*before[1:], live(new)] if before else []
        carries += [
            Carry(*(x.node for x in row)) for row in zip(before, afters, initial, strict=True)
        ]
    wanted = [k for k, x in enumerate(made) if is_used[k] and not isinstance(x, Exception)]
    rows = [live(made[k]) for k in wanted]
    if not all(row.size for row in rows):
        raise UnsupportedError("a scan has an empty output")
    found = with_fast_forward(steps, carries, streams, [filled(x.node, x.size) for x in rows])
    results: list[Any] = [
        x if isinstance(x, Exception) else UnsupportedError("it is unused") for x in made
    ]
    for k, row, node in zip(wanted, rows, found, strict=True):
        whole = Live(node, (steps, *row.shape))
        if k < len(taps):
            results[k] = _latest(_after(initials[k], whole), shape_of(buffers[k])[0])
        elif k - len(taps) < len(kept):
            results[k] = _latest(whole, int(kept[k - len(taps)]))
        else:
            results[k] = _rows(whole, -1)
    return results


def _after(initials: list[Live], rows: Live) -> Live:
    pieces = [*initials, rows]
    node = join([piece.node for piece in pieces], [piece.size for piece in pieces])
    return Live(node, (len(initials) + rows.shape[0], *rows.shape[1:]))


def _latest(rows: Live, count: int) -> Live:
    """PyTensor keeps only as many rows as its buffer has."""
    if count > rows.shape[0]:
        raise UnsupportedError("a scan has a buffer that is longer than its steps")
    return _rows(rows, slice(-count, None))
