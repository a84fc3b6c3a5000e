"""A block draw of a hidden chain that is too long, or has too many states, to be summed out.

A single element seldom moves if its neighbours hold it. So the states are paired at random, each
element may take its state or that one's partner, and the whole chain is drawn from those 2ⁿ paths
by forward filtering and backward sampling. Every such path has the same pairs, so the draw is
exact, and its cost does not grow with the states. Compare Neal (2003), "Markov chain sampling for
non-linear state space models using embedded hidden Markov models".
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pymc_chmc.compiler.expressions.nodes import Ints
from pymc_chmc.kernels.discrete.bench import Bench, commit, evaluate, load, stream_of
from pymc_chmc.kernels.discrete.marginal import Marginal
from pymc_chmc.kernels.discrete.sums.summing import along_chains
from pymc_chmc.native.calls import Stream, uniform
from pymc_chmc.native.jit import Floats, inner
from pymc_chmc.native.routines import Routine

# Columns of the scratch: an element's value, its pair, and a log weight for each choice of the
# element before it and of its own.
_OLD, _PAIR, _WEIGHTS, _COLUMNS = 0, 1, 3, 7


class HiddenChain(NamedTuple):
    """See `Move`. A row reads only neighbouring elements, and belongs to the later one."""

    places: Ints
    lows: Floats
    counts: Floats  # of the values
    row_ends: Ints
    rows: NDArray[np.uint32]

    def how(self) -> str:
        return "the whole chain is drawn at once, over pairs of states"

    def routine(self) -> tuple[Routine, Floats]:
        return _draw, np.zeros((self.places.size, _COLUMNS))


def moves(marginal: Marginal) -> list[HiddenChain]:
    """Return one for each held variable whose elements form chains."""
    code, found = marginal.code, []
    for unknown in marginal.held_by_value():
        reads, counts = marginal.rows.of_element[unknown.places], unknown.highs - unknown.lows + 1
        if np.bincount(reads.indices, minlength=1).max() != 2 or not np.isfinite(counts).all():
            continue
        if (steps := along_chains((reads @ reads.T).tocsr())) is not None:
            order, by_row = np.argsort(steps), reads.tocoo()
            last = np.full(reads.shape[1], -1)
            np.maximum.at(last, by_row.col, steps[by_row.row])
            rows = np.flatnonzero(last >= 0)
            own = sparse.csr_array((np.ones(rows.size, bool), (last[rows], rows)), reads.shape)
            limits = unknown.lows[order], counts[order]
            places = code.size + unknown.places[order]
            found.append(HiddenChain(places, *limits, *marginal.rows.packed(own)))
    return found


@inner
def _tabulate(chain: HiddenChain, bench: Bench, table: Floats) -> bool:
    """Four evaluations give every weight, as the even and the odd elements each take a side."""
    is_sound = True
    for even in range(2):
        for odd in range(2):
            for t in range(chain.places.size):
                bench.source[chain.places[t]] = table[t, _PAIR + (odd if t % 2 else even)]
            is_sound &= evaluate(bench)
            for t in range(chain.places.size):
                total = 0.0
                for at in range(chain.row_ends[t], chain.row_ends[t + 1]):
                    total += bench.rows[1, chain.rows[at]]
                choices = 2 * even + odd if t % 2 else 2 * odd + even
                table[t, _WEIGHTS + choices] = total if math.isfinite(total) else -math.inf
    return is_sound


@inner
def _log_sum(a: float, b: float) -> float:
    top = max(a, b)
    return top if top == -math.inf else top + math.log1p(math.exp(-abs(a - b)))


@inner
def _choice(first: float, second: float, stream: Stream) -> int:
    """Choose 0 or 1 by their log weights."""
    return 0 if uniform(stream) * (1.0 + math.exp(second - first)) < 1.0 else 1


@inner
def _partner(state: int, count: int, pairing: float) -> int:
    """Pair neighbours, which are often alike, in half of all draws. Else mirror the states."""
    if pairing < 0.5 or count == 2:
        shift = 1 if pairing < 0.25 and count > 2 else 0
        partner = ((state + shift) ^ 1) - shift
        return partner if 0 <= partner < count else state
    return (int((2 * pairing - 1) * count) - state) % count


@inner
def _draw(chain: HiddenChain, own: tuple[Bench, Floats], position: Floats) -> float:
    bench, table = own
    stream, source, size = stream_of(bench), bench.source, chain.places.size
    load(bench, position)
    pairing = uniform(stream)
    for t in range(size):
        value, low = source[chain.places[t]], chain.lows[t]
        partner = low + _partner(int(value - low), int(chain.counts[t]), pairing)
        table[t, _OLD] = value
        table[t, _PAIR], table[t, _PAIR + 1] = min(value, partner), max(value, partner)
    is_sound, first, second = _tabulate(chain, bench, table), 0.0, 0.0
    for t in range(size):
        weights = table[t, _WEIGHTS:]
        for choice in range(2):
            weights[choice] += first
            weights[2 + choice] += second
        first, second = _log_sum(weights[0], weights[2]), _log_sum(weights[1], weights[3])
    is_sound &= max(first, second) > -math.inf
    choice, changes = _choice(first, second, stream), 0
    for t in range(size - 1, -1, -1):
        source[chain.places[t]] = table[t, _PAIR + choice if is_sound else _OLD]
        changes += source[chain.places[t]] != table[t, _OLD]
        choice = _choice(table[t, _WEIGHTS + choice], table[t, _WEIGHTS + 2 + choice], stream)
    return commit(bench, changes)
