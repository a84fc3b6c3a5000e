"""Metropolis moves of counts whose total is fixed, as a multinomial's is.

No single count can then change. A transfer takes from one and gives to another.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pymc_chmc.compiler.expressions.nodes import Ints, Node, in_order
from pymc_chmc.compiler.machine.ops import Ops
from pymc_chmc.kernels.discrete.bench import Bench, commit, evaluate, gain, keep, load, stream_of
from pymc_chmc.kernels.discrete.held import by_colour
from pymc_chmc.kernels.discrete.marginal import Marginal
from pymc_chmc.native.calls import Stream, uniform
from pymc_chmc.native.jit import Floats, inner
from pymc_chmc.native.routines import Routine
from pymc_chmc.target.factors.owners import Owners

_LINEAR = (
    Ops.INPUT,
    Ops.GATHER,
    Ops.COLLECT,
    Ops.JOIN,
    Ops.COPY,
    Ops.ADD,
    Ops.SUB,
    Ops.NEG,
    Ops.PRODUCT,
)


class Transfers(NamedTuple):
    """See `Move`. It has groups of counts, by colour. Those of one colour share no row."""

    places: Ints
    group_ends: Ints
    colour_ends: Ints
    row_ends: Ints  # for each group
    rows: NDArray[np.uint32]

    def how(self) -> str:
        return "counts pass from one element to another, which keeps their total"

    def routine(self) -> tuple[Routine, Floats]:
        """The scratch has each group's total, and the receiver and the amount of its proposal."""
        return _transfer, np.zeros((3, self.group_ends.size - 1))


def moves(marginal: Marginal) -> list[Transfers]:
    """Return one for all the groups of held elements whose sum is tested for equality."""
    if not marginal.held_by_value():
        return []
    held, is_held = marginal.target.expression.held, marginal.code.strides == 1
    found = {tuple(x) for own in _sums(marginal.logp, held) if len(x := own[is_held[own]]) > 1}
    if not (groups := sorted(found)):
        return []
    ends = np.cumsum([0, *map(len, groups)])
    shape = len(groups), is_held.size
    members = sparse.csr_array((np.ones(ends[-1], bool), np.concatenate(groups), ends), shape)
    reads = members @ marginal.rows.of_element
    order, colour_ends = by_colour(reads)
    group_ends, elements = marginal.rows.packed(members[order])
    places = marginal.code.size + elements.astype(np.int64)
    return [Transfers(places, group_ends, colour_ends, *marginal.rows.packed(reads[order]))]


def _sums(logp: Node, held: Node) -> Iterator[Ints]:
    owners = Owners(held)
    for side in (
        x for test in in_order(logp) if test.op in (Ops.EQUAL, Ops.NOT_EQUAL) for x in test.args
    ):
        if owners.most(side) > 1 and all(
            x.op in _LINEAR or owners(x) is None for x in in_order(side)
        ):
            own = owners(side).sorted_indices()
            yield from np.split(own.indices, own.indptr[1:-1])


@inner
def _pass_on(
    move: Transfers, source: Floats, group: int, giver: int, to: float, amount: float
) -> None:
    source[move.places[move.group_ends[group] + giver]] -= amount
    source[move.places[move.group_ends[group] + int(to)]] += amount


@inner
def _move(
    move: Transfers, bench: Bench, scratch: Floats, colour: int, giver: int, stream: Stream
) -> int:
    """Each group's `giver`th count gives or takes a log-uniform amount, which is symmetric."""
    totals, receivers, amounts, accepted = scratch[0], scratch[1], scratch[2], 0
    first, last = move.colour_ends[colour], move.colour_ends[colour + 1]
    for k in range(first, last):
        size = move.group_ends[k + 1] - move.group_ends[k]
        if giver < size:
            receivers[k] = (giver + 1 + int(uniform(stream) * (size - 1))) % size
            amount = math.floor((abs(totals[k]) + 1.0) ** (uniform(stream) ** 2))
            amounts[k] = amount if uniform(stream) < 0.5 else -amount
            _pass_on(move, bench.source, k, giver, receivers[k], amounts[k])
    is_sound = evaluate(bench)
    for k in range(first, last):
        if giver < move.group_ends[k + 1] - move.group_ends[k]:
            rows = move.rows[move.row_ends[k] : move.row_ends[k + 1]]
            if is_sound and math.log(1.0 - uniform(stream)) <= gain(bench, rows, 0.0) < math.inf:
                accepted += 1
                keep(bench, rows)
            else:
                _pass_on(move, bench.source, k, giver, receivers[k], -amounts[k])
    return accepted


@inner
def _transfer(move: Transfers, own: tuple[Bench, Floats], position: Floats) -> float:
    bench, scratch = own
    load(bench, position)
    accepted = 0
    for colour in range(move.colour_ends.size - 1):
        largest = 0
        for k in range(move.colour_ends[colour], move.colour_ends[colour + 1]):
            scratch[0, k], largest = 0.0, max(largest, move.group_ends[k + 1] - move.group_ends[k])
            for at in range(move.group_ends[k], move.group_ends[k + 1]):
                scratch[0, k] += bench.source[move.places[at]]
        for giver in range(largest):
            accepted += _move(move, bench, scratch, colour, giver, stream_of(bench))
    return commit(bench, accepted)
