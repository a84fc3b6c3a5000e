"""A random member of each kind of map, in seven dimensions. A new map adds its line here."""

import numpy as np

from pymc_chmc.maps.bends import Bends
from pymc_chmc.maps.diagonal import Diagonal
from pymc_chmc.maps.low_rank import LowRank

SIZE = 7


def low_rank(rng):
    rank = rng.integers(SIZE + 1)
    directions = np.linalg.qr(rng.normal(size=(SIZE, SIZE)))[0][:rank]
    return LowRank(np.ascontiguousarray(directions), rng.uniform(0.6, 1.5, rank))


def diagonal(rng):
    return Diagonal(rng.normal(0, 0.3, SIZE), rng.uniform(0.3, 0.8, SIZE))


def bends(rng):
    return Bends(rng.permutation(SIZE)[:2], rng.normal(0, 0.3, 2), rng.uniform(1.5, 3, 2))


MAKERS = {LowRank: low_rank, Diagonal: diagonal, Bends: bends}
