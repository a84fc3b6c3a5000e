"""Let short runs decide what is summed, over which windows, and what a flip carries."""

import contextlib
import itertools
from dataclasses import replace
from typing import Protocol

import numpy as np
from pymc.exceptions import SamplingError

from pymc_chmc.kernels.discrete import holding, searching, transport, windows
from pymc_chmc.kernels.discrete.code import Code
from pymc_chmc.kernels.discrete.held import switched
from pymc_chmc.kernels.discrete.marginal import Marginal, eliminated, or_not_summed
from pymc_chmc.kernels.discrete.sums.elimination import Windows
from pymc_chmc.native.jit import Floats
from pymc_chmc.target.joint import NotSummedError

_MOST_PILOTS = 5


class Pilot(Protocol):
    """Returns the last `kept` positions of a short chain."""

    def __call__(
        self, marginal: Marginal, start: Floats, draws: int = ..., kept: int = ...
    ) -> Floats: ...


def tuned(marginal: Marginal, pilot: Pilot) -> Marginal:
    """Return the marginal density that the chains are to sample."""
    # A black box costs more than any sum, and reads the model's own coordinates.
    if marginal.target.black_box:
        return _with_windows_laid(marginal, pilot)
    return _with_transport(_with_windows_laid(_held_if_faster(marginal, pilot), pilot), pilot)


def _rebuilt(old: Marginal, wanted: dict[str, Windows]) -> Marginal | None:
    """Return it with other windows, unless a variable would lose its own to their cost."""
    with contextlib.suppress(NotSummedError):
        found = eliminated(old.target, wanted)
        if len(found.windowed) >= sum(x.name in wanted for x in old.elimination.windowed):
            return replace(Marginal.of(old.target, wanted, found), histograms=old.histograms)
    return None


def _held_if_faster(marginal: Marginal, pilot: Pilot) -> Marginal:
    summed, joint = marginal.code, marginal.target
    stay = {
        x.name: marginal.windows[x.name]
        for x in joint.expression.unknowns
        if x.places.size > holding.MOST_ELEMENTS or (summed.strides[x.places] == 1).any()
    }
    if summed.cost < holding.LEAST_COST or len(stay) == len(marginal.windows):
        return marginal
    with contextlib.suppress(SamplingError):  # only a sum repairs a start
        trial = _rebuilt(marginal, stay)
        if trial and holding.affordable_sweeps(summed, trial.code) > 1:
            draws = pilot(trial, joint.example, holding.TRIAL_DRAWS, holding.TRIAL_KEPT)
            if holding.pays(summed, trial.code, draws):
                found, held = holding.histograms(summed, trial.code, draws), draws[-1, trial.size :]
                return replace(trial, histograms=found, held=trial.code.held(held))
    return marginal


def _with_windows_laid(marginal: Marginal, pilot: Pilot) -> Marginal:
    joint, of_trial = marginal.target, marginal.histograms
    start = joint.example
    for _ in range(_MOST_PILOTS if searching.wide_by_colour(marginal.code) else 0):
        whole, laid = pilot(marginal, start), marginal.windows
        draws, found = (
            whole[:, marginal.size :],
            searching.fitted(marginal.code, whole, joint.lifted),
        )
        marginal = replace(marginal, histograms=of_trial.then(found))
        if found.are_news_to(draws, marginal.code.strides):
            start = whole[-1]
            continue
        each = [(x, draws[:, x.places]) for x in marginal.elimination.windowed]
        wanted = {x.name: windows.fitted(x, own) for x, own in each}
        is_loose = [windows.are_better_moved(x, wanted[x.name], draws, found) for x, _ in each]
        each = list(itertools.compress(each, np.logical_not(is_loose)))
        wanted = {x.name: wanted[x.name] for x, _ in each}
        if all(windows.suit(laid[x.name], wanted[x.name], own) for x, own in each):
            return replace(marginal, trusts_windows=not any(is_loose))
        if not (rebuilt := _rebuilt(marginal, laid | wanted)):
            kept = {
                x.name: windows.around(x, own.mean(axis=0), laid[x.name].width) for x, own in each
            }
            return _rebuilt(marginal, laid | kept) or marginal
        marginal = replace(rebuilt, held=rebuilt.code.held(draws[-1]))
    return marginal


def _with_transport(marginal: Marginal, pilot: Pilot) -> Marginal:
    joint, code = marginal.target, marginal.code
    position, held = joint.expression[:2]
    indicators = np.flatnonzero((code.strides == 1) & (code.highs - code.lows == 1))
    coordinates, elements = switched(marginal.logp, held, position, indicators)
    is_line = ~np.isin(coordinates, joint.angles)
    coordinates, elements = coordinates[is_line], elements[is_line]
    with contextlib.suppress(SamplingError, NotSummedError), or_not_summed():
        if coordinates.size:
            draws, values = np.hsplit(pilot(marginal, joint.example), [marginal.size])
            helds, lows = code.held(values), code.lows[elements]
            fit = transport.fitted(coordinates, elements, lows, code.gradients(), draws, helds)
            return replace(marginal, code=Code(marginal.elimination, joint, fit), held=helds[-1])
    return marginal
