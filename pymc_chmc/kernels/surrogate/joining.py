"""How one chain comes to an emulator: from a start of its own, so that r-hat still sees modes."""

import math

import numpy as np

from pymc_chmc.kernels.exact import ExactDensity
from pymc_chmc.kernels.masses import is_negligible
from pymc_chmc.kernels.peak import climbed, shaped, unshaped
from pymc_chmc.kernels.surrogate import correction
from pymc_chmc.kernels.surrogate.correction import CorrectedChain, Emulation
from pymc_chmc.kernels.surrogate.latent.density import LatentDensity
from pymc_chmc.native.jit import Floats
from pymc_chmc.support.log import log

_SETTLING, _TRIAL = 4, 18  # moves
_LEAST_ACCEPTANCE = 0.2
_TRIAL_ERROR = 0.12  # by which so short a trial may fall below the fit's own estimate


def joined(
    shared: Emulation, exact: ExactDensity, start: Floats, level: float, rng: np.random.Generator
) -> CorrectedChain | None:
    """Return the chain in the bulk of its mode, unless its own draws speak against the emulator."""
    corrected, theirs = CorrectedChain(shared, exact, rng), shared.emulator.peak
    start = exact.in_its_turn(start)
    peak = climbed(exact.values, unshaped(exact.values, start, level), corrected.covers)
    if not corrected.covers(peak.centre, peak.level):
        peak = shaped(exact.values, peak)
    if not corrected.covers(peak.centre, peak.level):
        if is_negligible(exact.values, peak, theirs, rng):
            peak = peak._replace(centre=theirs.centre)
        elif own := correction.fitted(
            [exact], _alone, peak.centre, rng, shared.moves.plan.coupling
        ):
            corrected = CorrectedChain(own, exact, rng)
        else:
            return None
    if isinstance(exact, LatentDensity):
        exact.whitened = rng.standard_normal(exact.whitened.size)
    if not corrected.go_to(corrected.emulation.emulator.whitened(peak.centre)):
        return None
    chances = [corrected.draw(1).acceptance for _ in range(_SETTLING + _TRIAL)]
    acceptance = math.fsum(chances[_SETTLING:]) / _TRIAL
    log.debug("A chain accepted %.2f of the emulator's proposals.", acceptance)
    tries = max(corrected.emulation.tries, correction.tries_for(acceptance + _TRIAL_ERROR))
    corrected.emulation = corrected.emulation._replace(tries=tries)
    return corrected if acceptance >= _LEAST_ACCEPTANCE else None


def _alone(densities: list[ExactDensity], points: Floats) -> Floats:
    return densities[0].values(points)
