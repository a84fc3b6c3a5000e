"""Fit histograms to the wide elements of a density, from its own rows."""

import numpy as np

from pymc_chmc.chain.discrete.code import Code
from pymc_chmc.chain.discrete.histograms import FARTHEST, Histograms, Profile, pooled
from pymc_chmc.expressions.nodes import Ints
from pymc_chmc.native.jit import Floats

_DRAWS = 5  # of the other variables


def fitted(code: Code, draws: Floats) -> Histograms:
    """Return them for the elements that have mass beyond their window, given whole positions."""
    draws, found = draws[np.linspace(len(draws) - 1, 0, _DRAWS).astype(int)], []
    with np.errstate(all="ignore"):
        for elements in code.wide_by_colour():
            here = _steps(code, elements, draws[0, code.size + elements])
            if (elements := elements[_profile(code, elements, draws[0]).are_spread(here)]).size:
                quantiles, within = pooled([_profile(code, elements, draw) for draw in draws])
                origins, strides = code.origins[elements], code.strides[elements]
                edges = origins[:, None] + strides[:, None] * quantiles
                found.append(Histograms(elements, edges, within * strides**2))
    return Histograms().then(*found)


def _steps(code: Code, elements: Ints, values: Floats) -> Floats:
    """Return the number of the window that holds each value."""
    return (np.clip(values, -FARTHEST, FARTHEST) - code.origins[elements]) // code.strides[elements]


def _profile(code: Code, elements: Ints, draw: Floats) -> Profile:
    places = draw[code.size :], np.clip(0.0, code.lows, code.highs), code.lows, code.highs
    steps = (_steps(code, elements, values[elements]) for values in places)
    log_density = code.conditional(elements, draw)
    return Profile.of(log_density, *steps).refined(log_density)
