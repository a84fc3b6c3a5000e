"""A table whose rows count from some choice on, or up to it, as a change point's do.

Such a table is two running sums, one from each end. Nothing is subtracted, so no digits are lost
and an impossible row spoils only the choices that have it.
"""

import numpy as np

from pymc_chmc.compiler.expressions import dense
from pymc_chmc.compiler.expressions.nodes import (
    Ints,
    Node,
    collect,
    constant,
    filled,
    gather,
    numbered,
    scattered,
)
from pymc_chmc.compiler.machine.ops import Ops

_FEWEST_CHOICES, _LEAST_SAVING = 16, 3


def by_running_sums(rows: Node, places: Ints, shape: tuple[int, int]) -> tuple[Node, Ints] | None:
    """Return a table of choices by slots and the rows left out, if this way is far cheaper."""
    (choices, width), size = shape, shape[0] * shape[1]
    if rows.op != Ops.GATHER or choices < _FEWEST_CHOICES or rows.size < _LEAST_SAVING * size:
        return None
    source, (choice, slot) = rows.args[0], np.divmod(places, width)
    lines = rows.data * width + slot
    keys, counts = np.unique(lines * choices + choice, return_counts=True)
    total, entries, work = constant(0), keys.size, size
    for way in (1, -1):
        line, step = np.divmod(keys, choices)
        step = np.arange(choices)[::way][step]
        gains, is_rising = _gains(line[::way], step[::way], counts[::way], choices)
        if (new := np.flatnonzero((is_rising & (gains > 0))[::way])).size:
            values = gather(source, line[new] // width) * gains[::way][new]
            added = collect(size, [scattered(values, line[new] % width * choices + step[new])])
            sums = dense.running_sum(filled(added, size), (width, choices))
            total += gather(sums, numbered((width, choices)).T[::way])
        keys, counts, work = keys[~is_rising[::way]], counts[~is_rising[::way]], work + new.size
    if _LEAST_SAVING * (work + keys.size) > entries:
        return None
    return total, np.flatnonzero(np.isin(lines, keys // choices))


def _gains(line: Ints, step: Ints, counts: Ints, steps: int) -> tuple[Ints, np.ndarray]:
    """Return each count less the one a step before it, and whether its line never falls."""
    follows = (np.diff(line, prepend=-1) == 0) & (np.diff(step, prepend=0) == 1)
    gains = counts - np.roll(counts, 1) * follows
    falls = (gains < 0) | (~np.roll(follows, -1) & (step < steps - 1))
    return gains, ~np.isin(line, line[falls])
