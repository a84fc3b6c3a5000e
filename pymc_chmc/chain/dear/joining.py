"""How one chain comes to an emulator: from a start of its own, so that r-hat still sees modes."""

import math

import numpy as np

from pymc_chmc.chain.dear import emulation
from pymc_chmc.chain.dear.emulation import Emulation, Walker
from pymc_chmc.chain.dear.truth import Latent, Truth
from pymc_chmc.native.jit import Floats
from pymc_chmc.support.log import log
from pymc_chmc.warmup.masses import is_negligible
from pymc_chmc.warmup.peak import climbed, shaped, unshaped

_SETTLING, _TRIAL = 4, 18  # moves
_LEAST_ACCEPTANCE = 0.2
_TRIAL_ERROR = 0.12  # by which so short a trial may fall below the fit's own estimate


def joined(
    shared: Emulation, truth: Truth, start: Floats, level: float, rng: np.random.Generator
) -> Walker | None:
    """Return the chain in the bulk of its mode, unless its own draws speak against the emulator."""
    walker, theirs = Walker(shared, truth, rng), shared.emulator.peak
    start = truth.in_its_turn(start)
    peak = climbed(truth.values, unshaped(truth.values, start, level), walker.covers)
    if not walker.covers(peak.centre, peak.level):
        peak = shaped(truth.values, peak)
    if not walker.covers(peak.centre, peak.level):
        if is_negligible(truth.values, peak, theirs, rng):
            peak = peak._replace(centre=theirs.centre)
        elif own := emulation.fitted([truth], _alone, peak.centre, rng, shared.moves.plan.coupling):
            walker = Walker(own, truth, rng)
        else:
            return None
    if isinstance(truth, Latent):
        truth.whitened = rng.standard_normal(truth.whitened.size)
    if not walker.go_to(walker.emulation.emulator.whitened(peak.centre)):
        return None
    chances = [walker.draw(1).acceptance for _ in range(_SETTLING + _TRIAL)]
    acceptance = math.fsum(chances[_SETTLING:]) / _TRIAL
    log.debug("A chain accepted %.2f of the emulator's proposals.", acceptance)
    tries = max(walker.emulation.tries, emulation.tries_for(acceptance + _TRIAL_ERROR))
    walker.emulation = walker.emulation._replace(tries=tries)
    return walker if acceptance >= _LEAST_ACCEPTANCE else None


def _alone(truths: list[Truth], points: Floats) -> Floats:
    return truths[0].values(points)
