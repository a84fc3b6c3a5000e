"""What the held numbers touch: their rows of the density, and the work that they alone decide."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pymc_chmc.compiler.expressions.nodes import Ints, Node, constant, filled, in_order, join
from pymc_chmc.compiler.machine.ops import Ops
from pymc_chmc.target.factors.owners import Owners
from pymc_chmc.target.factors.terms import opened


def held_rows(logp: Node, owners: Owners, count: int) -> tuple[Node, sparse.csr_array]:
    """Return the rows that read held numbers, and which of them each element touches."""
    terms = opened(logp, owners)[0]
    reads = [owners.by_row(term) for term in terms] or [sparse.csr_array((1, count), dtype=bool)]
    return end_to_end(terms), sparse.vstack(reads).tocsc()[:, :count].T.tocsr()


def end_to_end(nodes: Sequence[Node]) -> Node:
    """Return the nodes' rows as one vector, with a spare last entry."""
    sizes = [*(node.size for node in nodes), 1]
    return filled(join([*nodes, constant(0)], sizes), max(sum(sizes), 2))


def by_colour(of_element: sparse.csr_array) -> tuple[Ints, Ints]:
    """Return an order of the elements, and the ends of its runs that share no row, after a 0."""
    colours = _coloured(of_element)
    return np.argsort(colours, kind="stable"), np.r_[0, np.cumsum(np.bincount(colours))]


def _coloured(of_element: sparse.csr_array) -> Ints:
    """Give each element the first colour that none of its rows has."""
    colours = np.zeros(of_element.shape[0], int)
    if np.bincount(of_element.indices, minlength=1).max() > 1:
        taken = np.zeros(of_element.shape[1], object)  # a bit for each colour
        for element, rows in enumerate(np.split(of_element.indices, of_element.indptr[1:-1])):
            used = int(np.bitwise_or.reduce(taken[rows], initial=0))
            colours[element] = (~used & (used + 1)).bit_length() - 1
            taken[rows] |= 1 << int(colours[element])
    return colours


def _reading(output: Node, source: Node) -> set[Node]:
    found = {source}
    for node in in_order(output):
        if not found.isdisjoint(node.args):
            found.add(node)
    return found


def decided_by(logp: Node, held: Node, position: Node) -> list[Node]:
    """Return the functions of the held numbers alone that the rest of the density reads."""
    live = _reading(logp, position)
    own = _reading(logp, held) - live
    read = [given for node in in_order(logp) if node in live for given in node.args]
    return [node for node in dict.fromkeys([*read, logp]) if node in own]


def first_products(rows: Node, held: Node) -> list[Node]:
    """Return the products of a matrix with held numbers, which a move changes by few columns."""
    varying = _reading(rows, held)
    products = [node for node in in_order(rows) if node.op == Ops.PRODUCT and node in varying]
    return [x for x in products if {*in_order(x.args[0])}.isdisjoint(products)]


def switched(logp: Node, held: Node, position: Node, indicators: Ints) -> tuple[Ints, Ints]:
    """Return the coordinates that one of these elements multiplies and no other does, and those."""
    of_held, of_position = Owners(held), Owners(position)
    first, last = np.full(position.size, held.size), np.full(position.size, -1)
    for node in in_order(logp) if indicators.size else ():
        if node.op not in (Ops.MUL, Ops.SCALE, Ops.DIV, Ops.SELECT) or of_held.most(node) != 1:
            continue
        rows = of_held.by_row(node)
        elements = rows.indices
        for given in node.args:
            if of_held(given) is not None or (own := of_position(given)) is None:
                continue
            if own.shape[0] == 1:
                places, met = np.repeat(own.indices, 2), [elements.min(), elements.max()] * own.nnz
            else:
                own = own[np.flatnonzero(np.diff(rows.indptr))]
                places, met = own.indices, elements.repeat(np.diff(own.indptr))
            np.minimum.at(first, places, met)
            np.maximum.at(last, places, met)
    coordinates = np.flatnonzero((first == last) & np.isin(last, indicators))
    return coordinates, last[coordinates]
