"""What all moves of held numbers work on: the rows of the density that those numbers touch.

A move is a compiled routine. It calls `load`, changes the source, compares rows, and `commit`s.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from pymc_chmc.compiler.expressions.nodes import Ints
from pymc_chmc.native.calls import Stream, call_native
from pymc_chmc.native.jit import Floats, inner
from pymc_chmc.native.routines import Routine
from pymc_chmc.native.vectors import copy, fill

# Rows of `Bench.calls`, each the arguments of a call. The last has the generator's stream.
BLACK_BOX, FACTORS, ROWS, REFRESH, STREAM = range(5)


class Move(Protocol):
    """A named tuple of arrays. It keeps the held numbers' conditional distribution."""

    @property
    def places(self) -> Ints:
        """Where in the source its elements lie."""

    def how(self) -> str:
        """Return what `explain` adds about them."""

    def routine(self) -> tuple[Routine, Floats]:
        """Return a function of `(move, (bench, scratch), position)`, and new scratch."""


class Bench(NamedTuple):
    """One thread's arrays. Each `ends`, here and in a move, starts with a 0."""

    calls: Ints
    source: Floats  # the position, a black box's outputs, the held numbers and then the products
    outputs: Floats  # these two are views of it
    products: Floats
    factors: Floats  # the last and the new
    rows: Floats  # the current and the proposed
    column_ends: Ints  # of the matrix that turns the factors into the products
    column_places: NDArray[np.uint32]  # in the source
    column_entries: Floats
    least_passes: Floats  # one number
    moving: Ints  # places in the source
    origins: Floats  # theirs
    tables: Ints  # the addresses of the gradient's: anywhere, and with every window at its origin
    table_word: Ints  # which of them is in use


@inner
def _call(bench: Bench, which: int) -> None:
    calls = bench.calls
    call_native(calls[which, 0], calls[which, 1], calls[which, 2], calls[which, 3])


@inner
def stream_of(bench: Bench) -> Stream:
    """Return the chain's generator."""
    return Stream(bench.calls[STREAM, 0], bench.calls[STREAM, 1])


@inner
def evaluate(bench: Bench) -> bool:
    """Fill the proposed rows, and say whether they hold. A factor that changed costs its column."""
    is_sound = True
    if bench.outputs.size:
        fill(bench.outputs, math.nan)  # as they stay if the call fails
        _call(bench, BLACK_BOX)
    if bench.products.size:
        _call(bench, FACTORS)
        for k in range(bench.column_ends.size - 1):
            change = bench.factors[1, k] - bench.factors[0, k]
            is_sound &= math.isfinite(change)
            if change != 0.0 and math.isfinite(change):
                bench.factors[0, k] = bench.factors[1, k]
                for at in range(bench.column_ends[k], bench.column_ends[k + 1]):
                    bench.source[bench.column_places[at]] += change * bench.column_entries[at]
    _call(bench, ROWS)
    return is_sound


@inner
def load(bench: Bench, position: Floats) -> None:
    """Fill the current rows, at this position."""
    copy(position, bench.source[: position.size])
    fill(bench.products, 0.0)
    fill(bench.factors[0], 0.0)
    evaluate(bench)
    copy(bench.rows[1], bench.rows[0])


@inner
def gain(bench: Bench, rows: NDArray[np.uint32], total: float) -> float:
    """Add to `total` what the proposal has changed in these rows."""
    for row in rows:
        total += bench.rows[1, row] - bench.rows[0, row]
    return total


@inner
def keep(bench: Bench, rows: NDArray[np.uint32]) -> None:
    """Make these proposed rows the current ones."""
    for row in rows:
        bench.rows[0, row] = bench.rows[1, row]


@inner
def commit(bench: Bench, changes: int) -> float:
    """Let the gradient follow any changes. Return 1 if there were some."""
    if not changes:
        return 0.0
    _call(bench, REFRESH)
    is_home = True
    for k in range(bench.moving.size):
        is_home &= bench.source[bench.moving[k]] == bench.origins[k]
    bench.table_word[0] = bench.tables[1 if is_home else 0]
    return 1.0
