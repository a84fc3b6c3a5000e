"""Run the forward algorithm on probabilities, though it was written in logarithms.

    α'ⱼ = eⱼ + log Σᵢ exp(αᵢ + vᵢ + Tᵢⱼ)

makes each step wait for an exp and a log. With α = e + log g + (a running sum), only products are
left in the loop. That loses nothing to underflow so long as every state can follow every other,
and where one all but cannot, the recursion runs as it was written.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pymc_chmc.compiler.expressions import dense
from pymc_chmc.compiler.expressions.formulas import select
from pymc_chmc.compiler.expressions.loops import Carry, Stream
from pymc_chmc.compiler.expressions.nodes import (
    Ints,
    Node,
    collect,
    constant,
    filled,
    gather,
    in_order,
    join,
    new_input,
    numbered,
    plain_sum,
    scattered,
)
from pymc_chmc.compiler.expressions.rewriting import rewritten
from pymc_chmc.compiler.expressions.tables import peak_of, scaled_weights
from pymc_chmc.compiler.machine.ops import Ops
from pymc_chmc.compiler.passes.hoisting import over_steps
from pymc_chmc.compiler.passes.paths import Paths, paths_of

_RAREST = -150.0  # a move's log weight, beside the best move to its state
_TINY = 1e-300
_FEWEST_STEPS = 50  # a shorter loop is not worth compiling twice


class _Chains(NamedTuple):
    """Independent chains of equally many states. The last axis of each node counts the chains."""

    places: Ints  # in the carry
    leaving: Node  # v
    moves: Node  # T
    arriving: Node  # e


def with_fast_forward(
    steps: int, carries: Sequence[Carry], streams: Sequence[Stream], outputs: Sequence[Node]
) -> list[Node]:
    """Return what `over_steps` does."""
    for carry in carries if steps >= _FEWEST_STEPS else ():
        others = [other for other in carries if other is not carry]
        if {other.before for other in others}.isdisjoint(in_order(carry.after)) and (
            chains := _as_chains(carry)
        ):
            afters, row = _states(steps, carry, streams, chains), new_input(carry.before.size)
            size = row.size
            befores = join([carry.initial, afters], [size, steps * size])
            streams = [*streams, Stream(row, afters)]
            streams.append(Stream(carry.before, gather(befores, np.arange(steps * size))))
            made = rewritten([*(other.after for other in others), *outputs], {carry.after: row})
            others = [other._replace(after=x) for other, x in zip(others, made, strict=False)]
            return with_fast_forward(steps, others, streams, made[len(others) :])
    return over_steps(steps, carries, streams, outputs)


def _as_chains(carry: Carry) -> _Chains | None:
    size = carry.before.size
    if size < 2 or (paths := paths_of(carry.after, carry.before)) is None:
        return None
    links = sparse.csr_array((np.ones(paths.rows.size), (paths.states, paths.rows)), (size, size))
    count, labels = csgraph.connected_components(links, directed=False)
    k = size // count
    if k < 2 or np.ptp(np.bincount(labels)) or not paths.rows.size == links.nnz == k * size:
        return None
    places = np.argsort(labels, kind="stable").reshape(count, k).T
    ranks = np.argsort(places.ravel()) // count
    order = np.lexsort((labels[paths.rows], ranks[paths.rows], ranks[paths.states]))
    return _Chains(places, *_sorted_out(paths.at(order), numbered((k, k, count))))


def _sorted_out(paths: Paths, numbers: Ints) -> list[Node]:
    """Return the sums of the addends that depend on the old state alone, on both, and the new."""
    kinds = [numbers[:, :1], numbers, numbers[:1]]
    sums = [constant(0)] * 3
    for node, weights in paths.addends.items():
        for kind in (2, 0, 1):
            spread = np.broadcast_to(kinds[kind], numbers.shape).ravel()
            if not (weights != weights[spread]).nnz:
                sums[kind] += _applied(weights[kinds[kind].ravel()], node)
                break
    return sums


def _applied(weights: Any, node: Node) -> Node:
    entries = weights.tocoo()
    values = gather(node, entries.col) * constant(entries.data)
    if np.array_equal(entries.row, np.arange(weights.shape[0])):
        return values
    return collect(weights.shape[0], [scattered(values, entries.row)])


def _states(steps: int, carry: Carry, streams: Sequence[Stream], chains: _Chains) -> Node:
    """Return α after each step."""
    (k, count), size = chains.places.shape, chains.places.size
    old, new, _ = np.indices((k, k, count)) * count + np.arange(count)
    chain, by_state = np.tile(np.arange(count), k), numbered((k, count))
    moves, best = scaled_weights(filled(chains.moves, k * size), (k, size))
    is_safe = constant(np.exp(_RAREST)).then(Ops.LESS, moves)

    # A node for each state, so that the work outside the loop needs no look-ups.
    g, delays = (
        new_input(size),
        [
            Carry(
                new_input(count),
                filled(gather(chains.arriving, own) + gather(best, own), count),
                gather(carry.initial, places),
            )
            for own, places in zip(by_state, chains.places, strict=True)
        ],
    )
    rows = [x.before + gather(chains.leaving, own) for x, own in zip(delays, by_state, strict=True)]
    peak = peak_of(rows)
    pairs = zip(rows, by_state, strict=True)
    shares = join([(row - peak).then(Ops.EXP) * gather(g, own) for row, own in pairs], [count] * k)
    total = collect(count, [scattered(shares, chain)]).then(Ops.MAXIMUM, _TINY)
    g_after = collect(size, [scattered(gather(shares, old) * moves, new)]) / gather(total, chain)
    outputs = [chains.arriving + best + g_after.then(Ops.LOG), total.then(Ops.LOG) + peak]
    logs, gains = over_steps(steps, [Carry(g, g_after, constant(1)), *delays], streams, outputs)
    levels = dense.running_sum(dense.transposed(gains, (steps, count)), (count, steps))
    logs += gather(levels, numbered((count, steps)).T[:, chain])
    fast = gather(logs, numbered((steps, size))[:, np.argsort(chains.places.ravel())])

    checks = is_safe.size
    if not {stream.row for stream in streams}.isdisjoint(in_order(is_safe)):
        (is_safe,), checks = over_steps(steps, [], streams, [is_safe]), steps * checks
    (as_written,) = over_steps(steps, [carry], streams, [carry.after])
    return select(plain_sum(is_safe, checks).then(Ops.EQUAL, checks), fast, as_written)
