"""Fit histograms to the wide elements of a density, from its own rows."""

from collections.abc import Callable

import numpy as np

from pymc_chmc.compiler.expressions.nodes import Ints
from pymc_chmc.kernels.discrete.code import Code
from pymc_chmc.kernels.discrete.histograms import (
    FARTHEST,
    NO_HISTOGRAMS,
    Histograms,
    LogDensity,
    Profile,
    pooled,
)
from pymc_chmc.kernels.discrete.rows import FARTHEST_JUMP
from pymc_chmc.native.jit import Floats

_DRAWS = 5  # of the other variables


def wide_by_colour(code: Code) -> list[Ints]:
    """Return the elements that a few short steps cannot cross, in groups that share no row."""
    is_wide = (code.strides > 1) | (code.highs - code.lows > FARTHEST_JUMP)
    groups = np.split(code.rows.moving, code.rows.colour_ends[1:-1]) if code.rows else []
    return [group[is_wide[group]] for group in groups if is_wide[group].any()]


def fitted(code: Code, draws: Floats, lifted: Callable[[Floats], Floats]) -> Histograms:
    """Return them for the elements that have mass beyond their window, given whole positions."""
    chosen = np.linspace(len(draws) - 1, 0, _DRAWS).astype(int)
    draws, found = np.array([lifted(draw) for draw in draws[chosen]]), []
    with np.errstate(all="ignore"):
        for elements in wide_by_colour(code):
            here = _steps(code, elements, draws[0, code.size + elements])
            if (elements := elements[_profile(code, elements, draws[0]).are_spread(here)]).size:
                quantiles, within = pooled([_profile(code, elements, draw) for draw in draws])
                origins, strides = code.origins[elements], code.strides[elements]
                edges = origins[:, None] + strides[:, None] * quantiles
                found.append(Histograms(elements, edges, within * strides**2))
    return NO_HISTOGRAMS.then(*found)


def _steps(code: Code, elements: Ints, values: Floats) -> Floats:
    """Return the number of the window that holds each value."""
    return (np.clip(values, -FARTHEST, FARTHEST) - code.origins[elements]) // code.strides[elements]


def _profile(code: Code, elements: Ints, draw: Floats) -> Profile:
    places = draw[code.size :], np.clip(0.0, code.lows, code.highs), code.lows, code.highs
    steps = (_steps(code, elements, values[elements]) for values in places)
    log_density = _conditional(code, elements, draw)
    return Profile.of(log_density, *steps).refined(log_density)


def _conditional(code: Code, elements: Ints, draw: Floats) -> LogDensity:
    """Return these elements' log densities by their steps, given the rest of a draw."""
    rows, held = code.rows, code.held(draw[code.size :])
    assert rows is not None
    own, position = rows.of_element[elements], code.transport.from_model(draw[: code.size], held)
    tables = rows.factors.table, rows.program.table

    def log_density(steps: Floats) -> Floats:
        held[elements] = code.origins[elements] + code.strides[elements] * steps
        logps = own @ rows.at(np.r_[position, held], tables)[: own.shape[1]]
        return np.where(np.isfinite(logps), logps, -np.inf)

    return log_density
