"""One step of the leapfrog or the split integrator, in whitened coordinates."""

import math
from typing import NamedTuple

from pymc_chmc.kernels.hmc.kinetic import drift, pair_velocity
from pymc_chmc.maps.system import System, evaluate
from pymc_chmc.native.jit import Floats, inner, outlined

# Rows of a phase-space state.
WHITENED, MOMENTUM, FORCE = range(3)


class Scheme(NamedTuple):
    """The shares of a step that its kicks take, and the drifts between them."""

    kicks: tuple[float, ...]
    drifts: tuple[float, ...]


LEAPFROG = Scheme((0.5, 0.5), (1.0,))
# From Omelyan, Mryglod and Folk (2002). Its error stays negligible at a fixed sub-step in any
# dimension, where leapfrog's sub-step would have to shrink.
_XI, _LAMBDA, _CHI = 0.1786178958448091, -0.2123418310626054, -0.06626458266981849
_KICKS = (_XI, _CHI, 1.0 - 2.0 * (_CHI + _XI), _CHI, _XI)
_DRIFTS = (0.5 - _LAMBDA, _LAMBDA, _LAMBDA, 0.5 - _LAMBDA)
FOURTH_ORDER = Scheme(_KICKS, _DRIFTS)
SUB_STEP = 0.25
_MAX_SUB_STEPS = 4096.0


@inner
def _sub_step(
    x: float, y: float, u: float, v: float, time: float, coupling: float
) -> tuple[float, float, float, float]:
    """Move one pair's positions `x, y` and momenta `u, v`, which stay in registers."""
    for stage in range(4):
        kick, glide = _KICKS[stage] * time, _DRIFTS[stage] * time
        u, v = u - kick * x, v - kick * y
        x, y = x + glide * pair_velocity(u, v, coupling), y + glide * pair_velocity(v, u, coupling)
    return x, y, u - _KICKS[4] * time * x, v - _KICKS[4] * time * y


@outlined
def _oscillate(z: Floats, p: Floats, time: float, coupling: float) -> None:
    """Follow `K(p) + |z|²/2`. The sub-step count ignores the state, so this is reversible."""
    wanted = time * math.sqrt(coupling if coupling > 1.0 else 1.0) / SUB_STEP
    count = math.ceil(wanted if wanted < _MAX_SUB_STEPS else _MAX_SUB_STEPS)
    for _ in range(count):
        for pair in range(p.size // 2):
            i, j = 2 * pair, 2 * pair + 1
            z[i], z[j], p[i], p[j] = _sub_step(z[i], z[j], p[i], p[j], time / count, coupling)
        if p.size % 2:
            z[-1], _, p[-1], _ = _sub_step(z[-1], 0.0, p[-1], 0.0, time / count, coupling)


@inner
def _kick(state: Floats, time: float, split: bool) -> None:
    # The split integrator leaves the unit Gaussian's share of the force to `_oscillate`.
    stiffness = 1.0 if split else 0.0
    for i in range(state.shape[1]):
        state[MOMENTUM, i] += time * (state[FORCE, i] + stiffness * state[WHITENED, i])


@inner
def advance(system: System, state: Floats, step: float, coupling: float, split: bool) -> float:
    """Take one step, at the cost of one gradient, and return the new log density of `z`.

    Where that or its gradient is not finite, return NaN and leave the step half done.
    """
    whitened, momentum = state[WHITENED], state[MOMENTUM]
    _kick(state, 0.5 * step, split)
    if split:
        _oscillate(whitened, momentum, step, coupling)
    else:
        drift(whitened, momentum, step, coupling)

    logp = evaluate(system, whitened, state[FORCE])
    if not math.isnan(logp):
        _kick(state, 0.5 * step, split)
    return logp
