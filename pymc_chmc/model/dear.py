"""Decide, by counted cost, whether a density is worth an emulator, and of which parameters."""

from typing import TYPE_CHECKING

import numpy as np

from pymc_chmc.chain.dear.offer import Offer
from pymc_chmc.expressions.latent.laplace import Laplace
from pymc_chmc.expressions.latent.split import Split, split
from pymc_chmc.expressions.nodes import Ints, UnsupportedError
from pymc_chmc.model.reading.terms import Reading
from pymc_chmc.model.vector_program import MULTIPLY_ADDS_A_NANOSECOND
from pymc_chmc.native import blas
from pymc_chmc.support.log import shortcut

if TYPE_CHECKING:
    from pymc_chmc.model.density import Density

MOST_COORDINATES = 20  # beyond, the fit needs more points than it could afford
# Gradients of so many multiply-adds repay the fit's own arithmetic. Latent variables take long
# paths without their map, so there a cheaper one does.
_DEAR, _DEAR_WITH_LATENTS = 1e6, 1.5e5
_MOST_LATENTS = 4000
# An emulated draw may cost as much as this many gradients. It makes about so many moves of u.
_GRADIENTS_A_DRAW, _CONDITIONAL_GRADIENTS = 30.0, 8.0


def offer(density: "Density", reading: Reading | None) -> Offer | None:
    """Return None for a density that ordinary transitions serve best."""
    in_doubles = all(dtype == "float64" for *_, dtype in density.layout.entries)
    is_fixed, laplace = in_doubles and not density.others, None
    if density.size <= MOST_COORDINATES:
        can_emulate = is_fixed and (density.cost() > _DEAR or density.has_no_price)
    else:
        can_map = is_fixed and density.is_vector_code and not density.angles.size
        if can_map and density.cost() > _DEAR_WITH_LATENTS:
            with shortcut("The latent variables get no map", UnsupportedError), blas.one_thread:
                laplace = _laplace(density, reading or density.read())
        can_emulate = laplace is not None
    if density.has_gradient and not can_emulate:
        return None
    return Offer(density.size, density.values, laplace, can_emulate, density.angles)


def offer_of(density: "Density", few: Ints) -> Offer:
    """Return the offer that emulates these coordinates."""
    reading = density.read() if few.size < density.size else None
    laplace = reading and Laplace(Split(reading.logp, reading.position, few))
    return Offer(density.size, density.values, laplace, True, density.angles)


def _laplace(density: "Density", reading: Reading) -> Laplace:
    variables = [np.r_[span] for _, span, _, _ in density.layout.entries]
    found = split(reading.logp, reading.position, variables)
    if found is None or found.many.size > _MOST_LATENTS:
        raise UnsupportedError("no dear work depends on only a few parameters")
    budget = _GRADIENTS_A_DRAW * density.cost() / MULTIPLY_ADDS_A_NANOSECOND
    if found.many.size**3 * 0.04 > budget:  # the factor alone, before anything is built
        raise UnsupportedError("a dense factor would cost more than it saves")
    laplace = Laplace(found)
    each = laplace.conditional.nanoseconds
    is_dear = 2 * MULTIPLY_ADDS_A_NANOSECOND * each < density.cost()
    if not is_dear or laplace.prepare.nanoseconds + _CONDITIONAL_GRADIENTS * each > budget:
        raise UnsupportedError("the map would cost more than it saves")
    return laplace
