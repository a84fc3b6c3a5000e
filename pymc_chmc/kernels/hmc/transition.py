"""One exact transition: a trajectory, retries at smaller steps, and the accept test.

The accept test's random number is drawn first, as a ceiling on the energy. A trajectory that
overshoots the ceiling, or whose energy swings widely, is run again at half the step. The end of the
first one that holds is kept if it lies under the ceiling and the same search, run back from there,
picks the same step.
"""

import math
from typing import NamedTuple

from pymc_chmc.kernels.hmc.integrators import MOMENTUM, advance
from pymc_chmc.kernels.hmc.kinetic import kinetic_energy
from pymc_chmc.maps.system import System
from pymc_chmc.native.calls import Stream, uniform
from pymc_chmc.native.jit import Floats, inner, outlined
from pymc_chmc.native.vectors import copy

# How a search for a step ends: the energy stayed low; it rose at every step size; the density
# stopped being finite; the density itself jumped.
HELD, UNSTABLE, WALL, CLIFF = range(4)
RETRY_MARGIN = 2.0  # an overshoot below this is an ordinary rejection
MAX_RETRIES = 12
# A step that gains energy on the way out of a heavy tail loses it on the way in. Unless that fails
# too, the way back picks a larger step than the way out, and the chain cannot leave.
_LARGEST_SWING = 1.7
_SWING_LEVELS = 2  # smaller steps may swing, or no path could cross a jump in the density
# What a retry that held counts for in tuning. At 0, a funnel's neck would set the step size.
_RETRY_CREDIT = 0.6


class Path(NamedTuple):
    """One trajectory's plan. None of it may depend on the state."""

    step: float
    n_steps: int
    shortest: float  # a retry keeps `n_steps` until its path would be shorter than this
    coupling: float
    split: bool
    max_gradients: int
    max_energy_error: float
    retry: bool


class Outcome(NamedTuple):
    """What a transition did. `energy` is that of the kept state."""

    accepted: bool
    diverging: bool
    hit_wall: bool
    energy: float
    energy_error: float
    acceptance: float
    step_quality: float  # the acceptance for tuning, which does not blame the step for a wall
    retries: int


@outlined
def copy_state(source: Floats, target: Floats) -> None:
    """Copy a phase-space state."""
    for row in range(len(source)):
        copy(source[row], target[row])


@outlined
def _negate(momentum: Floats) -> None:
    for i in range(momentum.size):
        momentum[i] = -momentum[i]


@inner
def _may_retry(path: Path) -> bool:
    return path.retry and 3 * path.n_steps <= path.max_gradients


@inner
def _retry_steps(path: Path, step: float) -> int:
    """Return a retry's step count. Where steps must be small, long paths are seldom needed."""
    wanted = path.shortest / step + 0.5
    if wanted < path.n_steps:
        wanted = path.n_steps
    return int(wanted) if 3 * wanted < path.max_gradients else path.max_gradients // 3


@outlined
def _search(
    system: System,
    path: Path,
    start: Floats,
    start_energy: float,
    end: Floats,
    limit: float,
    tries: int,
    last_call: int,
) -> tuple[int, int, float, float]:
    """Halve the step until the energy stays below `limit`, for at most `tries` trajectories.

    Return the ending, the number of halvings, and the last and the first try's final energy.
    """
    model = system.model[0]
    energy = first_energy = previous_jump = math.nan
    for level in range(tries):
        step = path.step / (1 << level)
        n_steps = path.n_steps if level == 0 else _retry_steps(path, step)
        copy_state(start, end)
        energy, jump, ending = start_energy, math.nan, HELD
        kinetic = kinetic_energy(start[MOMENTUM], path.coupling)
        lowest = highest = energy
        swing = _LARGEST_SWING if level < _SWING_LEVELS and _may_retry(path) else math.inf
        for _ in range(n_steps):
            if model.calls >= last_call:
                return UNSTABLE, level, math.nan, first_energy
            logp = advance(system, end, step, path.coupling, path.split)
            before, kinetic = kinetic, kinetic_energy(end[MOMENTUM], path.coupling)
            if math.isnan(logp) and kinetic < 10.0 * before + 50.0:
                ending = WALL  # reached at an ordinary speed, so a smaller step would hit it too
                break
            jump, energy = kinetic - logp - energy, kinetic - logp
            if not energy <= limit:
                # A jump in the density does not shrink with the step.
                ending = CLIFF if abs(jump - previous_jump) < 0.01 * jump else UNSTABLE
                break
            lowest, highest = min(lowest, energy), max(highest, energy)
            if highest - lowest > swing:
                ending = UNSTABLE
                break
        if level == 0:
            first_energy = energy
        if ending != UNSTABLE:
            return ending, level, energy, first_energy
        previous_jump = jump
    return UNSTABLE, tries - 1, energy, first_energy


@inner
def _acceptance(energy_error: float) -> float:
    if energy_error <= 0.0:
        return 1.0
    return math.exp(-energy_error) if energy_error > 0.0 else 0.0


@inner
def transition(
    system: System, path: Path, states: Floats, kept: Floats, found: Floats, stream: Stream
) -> Outcome:
    """Move `states[0]` and `kept`, or negate the momentum. The rest of the arrays is scratch.

    `kept` holds the position followed by the log density of `z`, and below them the model's
    gradient followed by its log density.
    """
    current, proposal, ghost = states[0], states[1], states[2]
    start_energy = kinetic_energy(current[MOMENTUM], path.coupling) - kept[0, -1]
    ceiling = start_energy - math.log(1.0 - uniform(stream))
    # The way back costs what the way there does, so a cap on their sum keeps the balance.
    last_call = system.model[0].calls + path.max_gradients
    tries = 1 + MAX_RETRIES if _may_retry(path) else 1
    margin = path.max_energy_error
    if tries > 1 and margin > RETRY_MARGIN:
        margin = RETRY_MARGIN
    limit = ceiling + margin

    ending, level, energy, first_energy = _search(
        system, path, current, start_energy, proposal, limit, tries, last_call
    )
    error = math.inf if ending == WALL or math.isnan(energy) else energy - start_energy
    acceptance = _acceptance(error) if ending == HELD else 0.0
    accepted = ending == HELD and energy <= ceiling
    if accepted:
        copy(system.output, found[1])
        copy(system.position, found[0, :-1])
        found[0, -1] = kinetic_energy(proposal[MOMENTUM], path.coupling) - energy
    if accepted and level > 0:
        _negate(proposal[MOMENTUM])
        back, _, _, _ = _search(system, path, proposal, energy, ghost, limit, level, last_call)
        _negate(proposal[MOMENTUM])
        accepted = back == UNSTABLE and system.model[0].calls < last_call
        acceptance = acceptance if accepted else 0.0
    if accepted:
        copy_state(proposal, current)
        copy_state(found, kept)
    else:
        _negate(current[MOMENTUM])
    diverging = ending in (UNSTABLE, WALL) or error > path.max_energy_error
    quality = 1.0 if ending == CLIFF else _acceptance(first_energy - start_energy)
    if ending == HELD and level > 0:
        quality = _RETRY_CREDIT * _acceptance(error)
    kept_energy = (energy if accepted else start_energy) + (kept[0, -1] - kept[1, -1])
    return Outcome(
        accepted, diverging, ending == WALL, kept_energy, error, acceptance, quality, level
    )
