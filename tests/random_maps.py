"""A random member of each kind of map, in seven dimensions. A new map adds its line here."""

from dataclasses import astuple

import numpy as np

from pymc_chmc.maps.bends import Bends
from pymc_chmc.maps.diagonal import Diagonal
from pymc_chmc.maps.differences import Differences
from pymc_chmc.maps.low_rank import LowRank
from pymc_chmc.maps.polar import Polar
from pymc_chmc.maps.scale_map.compiled import tape
from pymc_chmc.maps.scale_map.compiled.gaussian import ConditionalGaussian
from pymc_chmc.maps.scale_map.compiled.linearised import LinearisedGaussian
from pymc_chmc.maps.scale_map.fitting.surrogate import Surrogate
from pymc_chmc.maps.scale_map.structure.affine import CONSTANT, Affine
from pymc_chmc.maps.scale_map.structure.scalars import Recorder, Scalars
from pymc_chmc.maps.scale_map.structure.structure import Structure

SIZE = 7


def low_rank(rng):
    rank = rng.integers(SIZE + 1)
    directions = np.linalg.qr(rng.normal(size=(SIZE, SIZE)))[0][:rank]
    return LowRank(np.ascontiguousarray(directions), rng.uniform(0.6, 1.5, rank))


def diagonal(rng):
    return Diagonal(rng.normal(0, 0.3, SIZE), rng.uniform(0.3, 0.8, SIZE))


def bends(rng):
    return Bends(rng.permutation(SIZE)[:2], rng.normal(0, 0.3, 2), rng.uniform(1.5, 3, 2))


def differences(rng):
    walk = rng.permutation(SIZE)[:4].astype("u4")
    return Differences(walk[1:].copy(), walk[:-1].copy())


def polar(rng):
    return Polar.of([rng.permutation(SIZE)[:6]])


def conditional_gaussian(rng):
    """Random products of five latent variables and up to two sums, under two scales."""
    order, recorder = rng.permutation(SIZE), Recorder(2)
    structure = Structure(SIZE, order[:2], recorder)
    for _ in range(rng.integers(3)):
        structure.sums.append(rng.normal(0, 0.5, SIZE) * np.isin(range(SIZE), order[2:]))
    scales = Scalars(rng.uniform(0.3, 0.6, 2), np.array([1, 2]))
    positive = recorder.apply(tape.EXP, np.exp, scales)
    factors = [Scalars.of([1.0, 1.0]), recorder.power(positive, 0.7)]
    factors += [recorder.apply(op, np.exp, positive) for op in range(tape.SCALE, tape.COS + 1)]
    factors += [recorder.add(scales, positive), recorder.maximum(scales, positive.take([1, 0]))]
    slots = np.concatenate([factor.slots for factor in factors])
    variables = np.r_[order[2:], SIZE + np.arange(len(structure.sums))]
    rows = np.arange(variables.size)
    terms = Affine(rows.size, rows, variables, 0 * rows, np.full(rows.size, 2.0))
    structure.products.append((terms, Affine(*astuple(terms)[:4], -terms.weights / 2)))
    rows, links = np.repeat(range(4), 3), rng.choice([CONSTANT, *variables], 12)
    terms = Affine(4, rows, links, rng.choice(slots, 12), rng.normal(size=12))
    structure.products.append((terms, Affine(*astuple(terms)[:4], -terms.weights / 2)))
    return Surrogate(structure, 1e9).expand(np.zeros(SIZE), None)


def linearised_gaussian(rng):
    gaussian = conditional_gaussian(rng)
    linearised = LinearisedGaussian.of(gaussian, rng.normal(0, 0.1, SIZE), np.full(2, 0.1))
    return linearised._replace(factors=linearised.factors * [[1], [0.2], [0.2]])


MAKERS = {
    LinearisedGaussian: linearised_gaussian,
    Polar: polar,
    Differences: differences,
    ConditionalGaussian: conditional_gaussian,
    LowRank: low_rank,
    Diagonal: diagonal,
    Bends: bends,
}
