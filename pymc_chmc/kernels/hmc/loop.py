"""The compiled loop over draws: plan a path, make the transition, tune, record."""

import math
from typing import Any

import numba
import numpy as np

from pymc_chmc.kernels.hmc.integrators import FORCE, MOMENTUM, WHITENED
from pymc_chmc.kernels.hmc.kinetic import draw_momentum
from pymc_chmc.kernels.hmc.overrelaxation import overrelax
from pymc_chmc.kernels.hmc.plan import JITTER, Plan
from pymc_chmc.kernels.hmc.transition import Outcome, Path, transition
from pymc_chmc.kernels.hmc.warmup.path_length import exploring_factor
from pymc_chmc.kernels.hmc.warmup.step_size import update
from pymc_chmc.maps.system import System, evaluate
from pymc_chmc.native.calls import Stream, uniform
from pymc_chmc.native.jit import Floats, entry, inner
from pymc_chmc.native.routines import call_routine
from pymc_chmc.native.vectors import copy


@inner
def _budget(plan: Plan, spent_on_start: int) -> int:
    """Return the gradients that one transition may cost."""
    budget = (plan.max_steps - max(spent_on_start, plan.reserved)) // plan.repeats
    return max(budget, plan.n_steps, 1)


@inner
def _redraw_momentum(plan: Plan, states: Floats, stream: Stream) -> None:
    momentum = states[0, MOMENTUM]
    first = math.isnan(momentum[0])
    if plan.overrelax and not first:
        overrelax(momentum, states[1:], stream, plan.coupling)
    elif plan.refresh == 1.0 or first or uniform(stream) < plan.refresh:
        draw_momentum(momentum, stream, plan.coupling)
    for i in range(momentum.size if plan.temperature > 1.0 else 0):
        momentum[i] *= math.sqrt(plan.temperature)


@inner
def _nominal(plan: Plan, tuner: Any) -> tuple[float, float]:
    """Return the step size and the path length before jitter."""
    length = plan.length if plan.exact_length else plan.length * tuner.reach
    step = plan.step_size
    if step == 0.0:
        step = tuner.trial if plan.adapt else tuner.step
        if plan.n_steps > 0 and step * plan.n_steps > length:
            step = length / plan.n_steps
    return step, step * plan.n_steps if plan.n_steps > 0 else length


@inner
def _steps(plan: Plan, step: float, length: float, stream: Stream) -> tuple[float, float]:
    """Return one trajectory's step and step count. What the user gave is not jittered."""
    jitter = 1.0 + JITTER * (2.0 * uniform(stream) - 1.0)
    if plan.n_steps > 0:
        return step if plan.step_size > 0.0 else step * jitter, float(plan.n_steps)
    if not (plan.exact_length or plan.explore):
        length *= jitter
    if plan.step_size > 0.0:
        return step, np.floor(length / step + 0.5) if length > step else 1.0
    count = np.ceil(length / step)
    return length / count, count


@inner
def _plan_path(plan: Plan, tuner: Any, budget: int, stream: Stream, record: Any) -> Path:
    """Choose the next path without a look at the state, and note it in the record."""
    record.step_size, record.path_length = _nominal(plan, tuner)
    if plan.explore:
        record.path_length *= exploring_factor(uniform(stream))
    step, count = _steps(plan, record.step_size, record.path_length, stream)
    record.reached_max_steps |= count > budget
    n_steps = int(count) if count < budget else budget
    shortest = step * n_steps
    if not plan.exact_length and plan.shortest < record.path_length:
        shortest *= plan.shortest / record.path_length
    split = record.split_integrator
    return Path(
        step, n_steps, shortest, plan.coupling, split, budget, plan.max_energy_error, plan.retry
    )


@inner
def _note(record: Any, outcome: Outcome, repeats: int) -> None:
    record.energy, record.energy_error = outcome.energy, outcome.energy_error
    record.acceptance_rate += outcome.acceptance / repeats
    record.diverging |= outcome.diverging
    record.retries = max(record.retries, outcome.retries)


@entry
def _run(
    system: System,
    plan: Plan,
    tuners: Any,
    stream: Stream,
    states: Floats,
    points: Floats,
    first_draw: int,
    unbilled: int,
    blank: Any,
    positions: Floats,
    gradients: Floats,
    stats: Any,
    helds: Floats,
) -> int:
    """Fill the rows of `positions`, `stats` and any of the others; return how many were filled.

    `unbilled` gradients were spent on the starting point, and count toward the first draw.
    Each record starts as a copy of `blank`.
    """
    model, kept, found = system.model[0], points[0], points[1]
    for row in range(len(stats)):
        stats[row] = blank[0]
        record, draw, owed = stats[row], first_draw + row, unbilled if row == 0 else 0
        on_trial = plan.trial_every > 0 and draw % plan.trial_every == 0
        record.split_integrator = plan.split != on_trial
        tuner = tuners[1 if record.split_integrator else 0]
        # Later debts come from another step's move, which depends on the state; the plan must not.
        budget = _budget(plan, owed if draw == 0 else 0)
        first_call = model.calls - owed
        for _ in range(plan.repeats):
            _redraw_momentum(plan, states, stream)
            path = _plan_path(plan, tuner, budget, stream, record)
            outcome = transition(system, path, states, kept, found, stream)
            if plan.adapt:
                largest = (1.0 + JITTER) * plan.length
                update(tuner, outcome.step_quality, plan.target_accept, outcome.hit_wall, largest)
            _note(record, outcome, plan.repeats)
            changes = 0.0
            for k in range(len(system.between)):
                changes += call_routine(system.between[k].forward, kept[0], system.between[k].table)
            if changes:
                kept[0, -1] = evaluate(system, states[0, WHITENED], states[0, FORCE])
                copy(system.output, kept[1])
        record.lp, record.n_steps = kept[1, -1], model.calls - first_call
        record.n_trajectories = plan.repeats
        copy(kept[0], positions[row])
        if row < len(gradients):
            copy(kept[1], gradients[row])
        if row < len(helds):
            copy(system.held, helds[row])
        if model.pause:
            model.pause = 0
            return row + 1
    return len(stats)


_compiled: list[Any] = []


def compiled_run(arguments: tuple[Any, ...]) -> Any:
    """Return the loop without Numba's type dispatch, which costs more than a small transition.

    Every later call must pass the types of these `arguments`.
    """
    if not _compiled:
        dispatcher: Any = _run
        _compiled.append(dispatcher.compile(tuple(map(numba.typeof, arguments))))
    return _compiled[0]
