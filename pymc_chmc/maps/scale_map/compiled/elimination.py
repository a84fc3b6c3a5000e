"""Where a sparse symmetric matrix's factor has entries, in an order that keeps them few."""

import heapq
import itertools
from typing import Any, NamedTuple

import numpy as np


class Pattern(NamedTuple):
    """A lower triangle by columns, each led by its diagonal. Unsigned indices compile best.

    Eliminating a column updates one entry for each pair of its rows. `targets` lists those in
    order, but gives only the first of a row's pairs if `in_a_run` says that the rest follow it.
    """

    starts: Any
    rows: Any
    in_a_run: Any
    targets: Any

    @property
    def size(self) -> int:
        """The matrix's order."""
        return len(self.starts) - 1

    def locate(self, i: Any, j: Any) -> Any:
        """Return where the entries that join `i` and `j` are stored."""
        columns = np.repeat(np.arange(self.size), np.diff(self.starts.astype(int)))
        keys = columns * self.size + self.rows
        return np.searchsorted(keys, np.minimum(i, j) * self.size + np.maximum(i, j))

    def updates(self) -> int:
        """Count the multiply-adds of one factorisation."""
        below = np.diff(self.starts.astype(int)) - 1
        return int(below @ (below + 1)) // 2


def eliminate(size: int, i: Any, j: Any, last: int, budget: float) -> tuple[Any, Pattern] | None:
    """Order a graph's nodes by minimum degree, leaving the `last` few at the end.

    Return each node's place and the pattern, or None if that takes over `budget` multiply-adds.
    """
    neighbours = _neighbours(size, i, j)
    free = size - last
    # Among equals, nodes whose neighbours were just eliminated wait: the CPU can overlap the rest.
    queue = [(len(neighbours[node]), 0, node) for node in range(free)]
    heapq.heapify(queue)
    touched, order = [0] * size, []
    while queue:
        degree, stamp, node = heapq.heappop(queue)
        if stamp != touched[node]:
            continue
        order.append(node)
        budget -= degree * (degree + 1) / 2
        if budget < 0:
            return None
        for other in _join(neighbours, node):
            touched[other] = len(order)
            if other < free:
                heapq.heappush(queue, (len(neighbours[other]), len(order), other))
    for node in range(free, size):
        order.append(node)
        _join(neighbours, node)
    places = np.argsort(order)
    return places, _pattern([neighbours[node] for node in order], places)


def _neighbours(size: int, i: Any, j: Any) -> list[set[int]]:
    keys = np.unique(np.concatenate([i * size + j, j * size + i])[np.tile(i != j, 2)])
    ends = np.searchsorted(keys, np.arange(size + 1) * size).tolist()
    others = (keys % size).tolist()
    return [set(others[start:stop]) for start, stop in itertools.pairwise(ends)]


def _join(neighbours: list[set[int]], node: int) -> set[int]:
    """Take a node out of the graph, and link its neighbours to one another."""
    clique = neighbours[node]
    for other in clique:
        linked = neighbours[other]
        linked |= clique
        linked.remove(other)
        linked.remove(node)
    return clique


def _pattern(cliques: list[set[int]], places: Any) -> Pattern:
    size, below = len(cliques), np.array([len(clique) for clique in cliques])
    rows = places[np.fromiter(itertools.chain.from_iterable(cliques), int, below.sum())]
    keys = np.repeat(np.arange(size), below) * size + rows
    keys = np.sort(np.concatenate([keys, np.arange(size) * (size + 1)]))
    columns, rows = np.divmod(keys, size)
    starts = np.concatenate([[0], np.cumsum(below + 1)])
    ends = starts[columns + 1]
    lengths = (ends - np.arange(keys.size)) * (rows != columns)
    in_a_run = np.searchsorted(keys, rows * size + rows[ends - 1]) - starts[rows] == lengths - 1
    listed = np.where(in_a_run, 1, lengths)
    entries = np.repeat(np.arange(keys.size), listed)
    targets = np.searchsorted(keys, rows[entries] * size + rows[entries + ranks(listed)])
    return Pattern(
        starts.astype("u8"), rows.astype("u4"), in_a_run.astype("u1"), targets.astype("u4")
    )


def ranks(counts: Any) -> Any:
    """Return `0, …, count - 1` for each count, in one array."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
