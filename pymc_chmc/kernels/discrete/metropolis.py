"""Metropolis moves of single held numbers. Those that share no row move at once."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_chmc.compiler.expressions.nodes import Ints
from pymc_chmc.kernels.discrete.bench import Bench, commit, evaluate, gain, keep, load, stream_of
from pymc_chmc.kernels.discrete.marginal import Marginal
from pymc_chmc.kernels.discrete.rows import FARTHEST_JUMP
from pymc_chmc.native.calls import Stream, uniform
from pymc_chmc.native.jit import Floats, inner
from pymc_chmc.native.routines import Routine

_LAZINESS = 0.1  # or else a flip that is always accepted would make the chain periodic
_FEW_VALUES = 12
_FROM_HISTOGRAMS = 0.6  # the share of such proposals, for an element that has one
_WINDOW_PASSES, _TRUSTED_PASSES, _WIDE_PASSES = 0.5, 1 / 32, 2.0


class Sweep(NamedTuple):
    """See `Move`. It has the moving elements by colour."""

    places: Ints
    lows: Floats
    counts: Floats  # of the values
    strides: Floats
    colour_ends: Ints
    row_ends: Ints  # for each element
    rows: NDArray[np.uint32]
    passes: Floats  # one number: so many on average follow a transition
    histograms: Ints  # each element's row of `edges`, or -1
    edges: Floats  # of bins that are all as likely

    def how(self) -> str:
        return ""

    def routine(self) -> tuple[Routine, Floats]:
        """The scratch has the values before a proposal, and the logarithms of Hastings's ratios."""
        return _sweep, np.zeros((2, self.places.size))


def moves(marginal: Marginal) -> list[Sweep]:
    """Return the one for all that is held."""
    code, rows = marginal.code, marginal.rows
    moving, ends = rows.moving, rows.colour_ends
    counts, is_window = (code.highs - code.lows + 1)[moving], code.strides[moving] > 1
    counts = np.where(is_window | (counts == math.inf), FARTHEST_JUMP, counts)
    # One evaluation moves a whole colour, so few colours can afford more tries at a wide range.
    passes = 3.0 if (counts[~is_window] > _FEW_VALUES).any() and ends.size <= 9 else 1.0
    passes = _WINDOW_PASSES if is_window.all() else passes

    # An element with a histogram also takes steps as long as that is wide.
    elements, edges, _ = marginal.histograms
    is_moved = code.strides[elements] > 0
    elements, edges = elements[is_moved], edges[is_moved]
    own = (order := np.argsort(moving))[moving.searchsorted(elements, sorter=order)]
    counts[own] = np.maximum(counts[own], (edges[:, -2] - edges[:, 1]) / code.strides[elements])
    histograms = np.full(moving.size, -1)
    histograms[own], passes = np.arange(own.size), max(passes, _WIDE_PASSES * bool(own.size))
    passes = _TRUSTED_PASSES if marginal.trusts_windows and is_window.all() else passes
    limits = code.lows[moving], counts, code.strides[moving]
    read = rows.packed(rows.of_element[moving])
    return [Sweep(code.size + moving, *limits, ends, *read, np.array([passes]), histograms, edges)]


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
def _move(sweep: Sweep, bench: Bench, scratch: Floats, colour: int, stream: Stream) -> int:
    source, earlier, hastings, accepted = bench.source, scratch[0], scratch[1], 0
    first, last = sweep.colour_ends[colour], sweep.colour_ends[colour + 1]
    for k in range(first, last):
        earlier[k], hastings[k] = source[sweep.places[k]], 0.0
        if sweep.histograms[k] >= 0 and uniform(stream) < _FROM_HISTOGRAMS:
            source[sweep.places[k]], hastings[k] = _from_histogram(sweep, k, earlier[k], stream)
        else:
            source[sweep.places[k]] = _proposed(sweep, k, earlier[k], stream)
    is_sound = evaluate(bench)
    for k in range(first, last):
        rows = sweep.rows[sweep.row_ends[k] : sweep.row_ends[k + 1]]
        log_ratio, is_new = gain(bench, rows, hastings[k]), source[sweep.places[k]] != earlier[k]
        if is_new and is_sound and math.log(1.0 - uniform(stream)) <= log_ratio < math.inf:
            accepted += 1
            keep(bench, rows)
        else:
            source[sweep.places[k]] = earlier[k]
    return accepted


@inner
def _sweep(sweep: Sweep, own: tuple[Bench, Floats], position: Floats) -> float:
    bench, scratch = own
    stream = stream_of(bench)
    passes, accepted = int(max(sweep.passes[0], bench.least_passes[0]) + uniform(stream)), 0
    if passes:
        load(bench, position)
    for _ in range(passes):
        for colour in range(sweep.colour_ends.size - 1):
            accepted += _move(sweep, bench, scratch, colour, stream)
    return commit(bench, accepted)
