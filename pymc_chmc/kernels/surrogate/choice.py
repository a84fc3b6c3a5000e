"""Decide, by counted cost, whether a density is worth an emulator, and of which parameters."""

from collections.abc import Callable

import numpy as np

from pymc_chmc.compiler.expressions.nodes import Ints, UnsupportedError
from pymc_chmc.compiler.reader.terms import Reading
from pymc_chmc.kernels.surrogate.latent.laplace import Laplace
from pymc_chmc.kernels.surrogate.latent.split import Split, split
from pymc_chmc.kernels.surrogate.shared import Emulators
from pymc_chmc.native import blas
from pymc_chmc.support.log import shortcut
from pymc_chmc.target.target import Continuous

MOST_COORDINATES = 20  # beyond, the fit needs more points than it could afford
# Gradients of so many multiply-adds repay the fit's own arithmetic. Latent variables take long
# paths without their map, so there a cheaper one does.
_EXPENSIVE, _EXPENSIVE_WITH_LATENTS = 1e6, 1.5e5
_MOST_LATENTS = 4000
# An emulated draw may cost as much as this many gradients. It makes about so many moves of u.
_GRADIENTS_A_DRAW, _CONDITIONAL_GRADIENTS = 30.0, 8.0


def emulators(density: Continuous, read: Callable[[], Reading]) -> Emulators | None:
    """Return None for a density that ordinary transitions serve best."""
    target = density.target
    if not (target.is_in_doubles and density.is_fixed):
        return None
    if density.size <= MOST_COORDINATES:
        is_expensive = density.cost() > _EXPENSIVE or density.has_no_price
        return Emulators(density, None) if is_expensive else None
    if (
        target.is_vector_code
        and not density.angles.size
        and density.cost() > _EXPENSIVE_WITH_LATENTS
    ):
        with shortcut("The latent variables get no map", UnsupportedError), blas.one_thread:
            return Emulators(density, _laplace(density, read()))
    return None


def emulators_of(density: Continuous, few: Ints) -> Emulators:
    """Return those of these coordinates, whatever would be chosen today."""
    reading = density.read() if few.size < density.size else None
    return Emulators(density, reading and Laplace(Split(reading.logp, reading.position, few)))


def _laplace(density: Continuous, reading: Reading) -> Laplace:
    variables = [np.r_[span] for _, span, _, _ in density.target.layout.entries]
    found = split(reading.logp, reading.position, variables)
    if found is None or found.many.size > _MOST_LATENTS:
        raise UnsupportedError("no expensive work depends on only a few parameters")
    budget = _GRADIENTS_A_DRAW * density.cost()
    if found.many.size**3 / 5 > budget:  # the factor alone, before anything is built
        raise UnsupportedError("a dense factor would cost more than it saves")
    laplace = Laplace(found)
    each = laplace.conditional.cost
    is_expensive = 2 * each < density.cost()
    if not is_expensive or laplace.prepare.cost + _CONDITIONAL_GRADIENTS * each > budget:
        raise UnsupportedError("the map would cost more than it saves")
    return laplace
