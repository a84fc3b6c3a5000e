"""Metropolis moves of the held numbers, in compiled code, a colour at a time."""

import math
from typing import Any, NamedTuple

from pymc_chmc.native.calls import Stream, call_native, uniform
from pymc_chmc.native.jit import Floats, inner
from pymc_chmc.native.vectors import copy, fill

# Rows of `Bench.calls`, each the arguments of a call. The last has the generator's stream.
FACTORS, ROWS, REFRESH, STREAM = range(4)
_LAZINESS = 0.1  # or else a flip that is always accepted would make the chain periodic
_FEW_VALUES = 12
_FROM_HISTOGRAMS = 0.6  # the share of such proposals, for an element that has one


class Sweep(NamedTuple):
    """The moving elements by colour, and two sparse matrices. Each `ends` starts with a 0."""

    places: Any  # in the source
    lows: Floats
    counts: Floats  # of the values
    strides: Floats
    origins: Floats
    colour_ends: Any
    row_ends: Any  # for each element
    rows: Any
    column_ends: Any  # of the matrix that turns the factors into the products
    column_places: Any  # in the source
    column_entries: Floats
    passes: Floats  # one number: so many on average follow a transition
    histograms: Any  # each element's row of `edges`, or -1
    edges: Floats  # of bins that are all as likely


class Bench(NamedTuple):
    """One thread's arrays. `source` is the position, the held numbers and then the products."""

    calls: Any
    source: Floats
    products: Floats  # a view of it
    factors: Floats  # the last and the new
    rows: Floats  # the current and the proposed
    earlier: Floats  # the values before a proposal, and the logarithms of its Hastings ratios
    tables: Any  # the addresses of the gradient's: anywhere, and with every window at its origin
    table_word: Any  # which of them is in use


@inner
def _call(bench: Bench, which: int) -> None:
    calls = bench.calls
    call_native(calls[which, 0], calls[which, 1], calls[which, 2], calls[which, 3])


@inner
def _evaluate(sweep: Sweep, bench: Bench) -> None:
    """Fill the proposed rows. A factor that changed costs its column of the matrix."""
    if bench.products.size:
        _call(bench, FACTORS)
        for k in range(sweep.column_ends.size - 1):
            change = bench.factors[1, k] - bench.factors[0, k]
            if change != 0.0 and math.isfinite(change):
                bench.factors[0, k] = bench.factors[1, k]
                for at in range(sweep.column_ends[k], sweep.column_ends[k + 1]):
                    bench.source[sweep.column_places[at]] += change * sweep.column_entries[at]
    _call(bench, ROWS)


@inner
def _proposed(sweep: Sweep, k: int, value: float, stream: Stream) -> float:
    """Return another of a few values, or jump by a log-uniform distance. Both are symmetric."""
    count = sweep.counts[k]
    if count <= _FEW_VALUES:
        shift = 0.0 if uniform(stream) < _LAZINESS else 1.0 + int(uniform(stream) * (count - 1.0))
        return sweep.lows[k] + (value - sweep.lows[k] + shift) % count
    distance = sweep.strides[k] * int(count ** (uniform(stream) ** 2))
    return value + (distance if uniform(stream) < 0.5 else -distance)


@inner
def _bins_below(edges: Floats, value: float) -> tuple[int, float]:
    """Count the whole bins below a value, and the share of the next."""
    whole = 0
    while whole < edges.size - 2 and edges[whole + 1] <= value:
        whole += 1
    share = (value - edges[whole]) / (edges[whole + 1] - edges[whole])
    return whole, min(max(share, 0.0), 1.0)


@inner
def _log_chance(edges: Floats, start: float, stride: float) -> float:
    """Return how likely a histogram is to propose the window that starts here."""
    (first, before), (last, through) = _bins_below(edges, start), _bins_below(edges, start + stride)
    return math.log((last - first) + (through - before))


@inner
def _from_histogram(sweep: Sweep, k: int, value: float, stream: Stream) -> tuple[float, float]:
    """Return a proposal, and the logarithm of its Hastings ratio."""
    edges, stride = sweep.edges[sweep.histograms[k]], sweep.strides[k]
    chosen = int(uniform(stream) * (edges.size - 1))
    point = edges[chosen] + uniform(stream) * (edges[chosen + 1] - edges[chosen])
    new = value + stride * math.floor((point - value) / stride)
    return new, _log_chance(edges, value, stride) - _log_chance(edges, new, stride)


@inner
def _move(sweep: Sweep, bench: Bench, first: int, last: int, stream: Stream) -> int:
    source, current, proposed, accepted = bench.source, bench.rows[0], bench.rows[1], 0
    earlier, hastings = bench.earlier[0], bench.earlier[1]
    for k in range(first, last):
        earlier[k], hastings[k] = source[sweep.places[k]], 0.0
        if sweep.histograms[k] >= 0 and uniform(stream) < _FROM_HISTOGRAMS:
            source[sweep.places[k]], hastings[k] = _from_histogram(sweep, k, earlier[k], stream)
        else:
            source[sweep.places[k]] = _proposed(sweep, k, earlier[k], stream)
    _evaluate(sweep, bench)
    is_sound = True
    for k in range(sweep.column_ends.size - 1):
        is_sound &= math.isfinite(bench.factors[1, k])
    for k in range(first, last):
        gain = hastings[k]
        for at in range(sweep.row_ends[k], sweep.row_ends[k + 1]):
            gain += proposed[sweep.rows[at]] - current[sweep.rows[at]]
        is_new = source[sweep.places[k]] != earlier[k]
        if is_new and is_sound and math.log(1.0 - uniform(stream)) <= gain < math.inf:
            accepted += 1
            for at in range(sweep.row_ends[k], sweep.row_ends[k + 1]):
                current[sweep.rows[at]] = proposed[sweep.rows[at]]
        else:
            source[sweep.places[k]] = earlier[k]
    return accepted


@inner
def swept(sweep: Sweep, bench: Bench, position: Floats) -> float:
    """Move the held numbers given the position, and return 1 if any changed."""
    stream = Stream(bench.calls[STREAM, 0], bench.calls[STREAM, 1])
    passes, accepted = int(sweep.passes[0] + uniform(stream)), 0
    if passes:
        copy(position, bench.source[: position.size])
        fill(bench.products, 0.0)
        fill(bench.factors[0], 0.0)
        _evaluate(sweep, bench)
        copy(bench.rows[1], bench.rows[0])
        for _ in range(passes):
            for colour in range(sweep.colour_ends.size - 1):
                first, last = sweep.colour_ends[colour], sweep.colour_ends[colour + 1]
                accepted += _move(sweep, bench, first, last, stream)
    if accepted:
        _call(bench, REFRESH)
        is_home = True
        for k in range(sweep.places.size):
            is_home &= bench.source[sweep.places[k]] == sweep.origins[k]
        bench.table_word[0] = bench.tables[1 if is_home else 0]
    return 1.0 if accepted else 0.0
