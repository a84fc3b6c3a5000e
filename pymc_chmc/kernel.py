"""The compiled loop over draws: plan a path, make the transition, tune, record."""

import math
from typing import Any

import numba
import numpy as np

from pymc_chmc.core.integrators import MOMENTUM, System
from pymc_chmc.core.jit import Floats, entry, inner
from pymc_chmc.core.kinetic import draw_momentum
from pymc_chmc.core.native import Stream, seal, uniform
from pymc_chmc.core.overrelaxation import overrelax
from pymc_chmc.core.plan import JITTER, Plan
from pymc_chmc.core.port import copy
from pymc_chmc.core.transition import Path, transition
from pymc_chmc.warmup.step_size import update

STATS = np.dtype(
    [
        ("lp", np.float64),
        ("energy", np.float64),
        ("energy_error", np.float64),
        ("acceptance_rate", np.float64),
        ("step_size", np.float64),
        ("path_length", np.float64),
        ("n_steps", np.int64),
        ("retries", np.int64),
        ("n_trajectories", np.int64),
        ("metric_rank", np.int64),
        ("metric_bends", np.int64),
        ("split_integrator", np.bool_),
        ("diverging", np.bool_),
        ("reached_max_steps", np.bool_),
    ],
    align=True,
)
STAT_NAMES = STATS.names or ()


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
    positions: Floats,
    gradients: Floats,
    stats: Any,
) -> int:
    """Fill the rows of `positions`, `stats` and any of `gradients`; return how many were filled.

    `unbilled` gradients were spent on the starting point, and count toward the first draw.
    """
    seal()
    link, kept, found = system.link[0], points[0], points[1]
    for row in range(len(stats)):
        record = stats[row]
        on_trial = plan.trial_every > 0 and (first_draw + row) % plan.trial_every == 0
        split = plan.split != on_trial
        tuner = tuners[1 if split else 0]
        owed = unbilled if row == 0 else 0
        # Later debts come from another step's move, which depends on the state; the plan must not.
        held_back = owed if first_draw + row == 0 and owed > plan.reserved else plan.reserved
        budget = (plan.max_steps - held_back) // plan.repeats
        if budget < 1 or budget < plan.n_steps:
            budget = plan.n_steps if plan.n_steps > 0 else 1
        first_call = link.calls - owed
        record.acceptance_rate, record.retries = 0.0, 0
        record.diverging = record.reached_max_steps = False
        for _ in range(plan.repeats):
            momentum = states[0, MOMENTUM]
            first = math.isnan(momentum[0])
            if plan.overrelax and not first:
                overrelax(momentum, states[1:], stream, plan.coupling)
            elif plan.refresh == 1.0 or first or uniform(stream) < plan.refresh:
                draw_momentum(momentum, stream, plan.coupling)
            for i in range(momentum.size if plan.temperature > 1.0 else 0):
                momentum[i] *= math.sqrt(plan.temperature)
            record.step_size, record.path_length = _nominal(plan, tuner)
            if plan.explore:
                record.path_length *= math.exp(1.5 * uniform(stream) - 0.55)
            step, count = _steps(plan, record.step_size, record.path_length, stream)
            record.reached_max_steps |= count > budget
            n_steps = int(count) if count < budget else budget
            shortest = step * n_steps
            if not plan.exact_length and plan.shortest < record.path_length:
                shortest *= plan.shortest / record.path_length
            path = Path(
                step,
                n_steps,
                shortest,
                plan.coupling,
                split,
                budget,
                plan.max_energy_error,
                plan.retry,
            )
            outcome = transition(system, path, states, kept, found, stream)
            if plan.adapt:
                largest = (1.0 + JITTER) * plan.length
                update(tuner, outcome.step_quality, plan.target_accept, outcome.hit_wall, largest)
            record.energy, record.energy_error = outcome.energy, outcome.energy_error
            record.acceptance_rate += outcome.acceptance / plan.repeats
            record.diverging |= outcome.diverging
            if outcome.retries > record.retries:
                record.retries = outcome.retries
        record.lp, record.n_steps = kept[1, -1], link.calls - first_call
        record.n_trajectories, record.metric_rank = plan.repeats, system.metric.stretch.size
        record.split_integrator, record.metric_bends = split, len(system.metric.bends)
        copy(kept[0], positions[row])
        if row < len(gradients):
            copy(kept[1], gradients[row])
        if link.pause:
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
