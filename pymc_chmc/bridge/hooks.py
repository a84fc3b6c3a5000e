"""The stages of `pm.sample` at which our step takes part in a call, since PyMC has no hooks.

They are wrapped when the first step is made. A call without our step passes straight through.
"""

import functools
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from typing import Any, NamedTuple

import numpy as np
from pymc.sampling import mcmc
from pymc.stats.convergence import SamplerWarning
from pymc.step_methods.compound import CompoundStep

from pymc_chmc.bridge import compat, compound
from pymc_chmc.support.turn import turn

DENSITY_GROUPS = ("log_likelihood", "log_prior")
Stage = Callable[..., Any]


class Ending(NamedTuple):
    """What `pm.sample` has left for the step to do."""

    model: Any
    idata_kwargs: dict[str, Any]
    seconds: float  # of sampling
    checks_convergence: bool
    is_quiet: bool
    steps: list[Any]  # all of ours in the call
    warnings: list[Any]  # that came with the draws


class Hosted:
    """A step that takes part in the stages of a call."""

    are_labels_settled = False  # by the caller of `pm.sample`, so that they need no warning

    def follow(self, model: Any) -> None:
        """Get ready to sample this model."""
        raise NotImplementedError

    def choose_variables(self, is_only_step: bool) -> bool:
        """Take the discrete variables or leave them to others. Say whether that is a change."""
        raise NotImplementedError

    def needs_loop(self, model: Any) -> bool:
        """Say whether PyMC's loop must make the draws, even if this is the only step."""
        raise NotImplementedError

    def sample_alone(self, arguments: dict[str, Any], beginnings: list[Any]) -> Any:
        """Return the result for `pm.sample`'s arguments, and each chain's generator and start."""
        raise NotImplementedError

    def serving(
        self, starts: Any, tune: int, threads: int, is_alone: bool
    ) -> AbstractContextManager[None]:
        """Get ready for PyMC's loop. If `is_alone`, nothing else runs between the draws."""
        raise NotImplementedError

    def finish(self, make_result: Any, ending: Ending) -> Any:
        """Return that loop's result. `make_result()` gives PyMC's, with no densities or checks."""
        raise NotImplementedError


class _Traces(list[Any]):
    """The traces of a call that has our step. They carry it from stage to stage.

    A step that is alone needs neither traces nor PyMC's loop, unless the last stage is asked for
    something that only those can give. So both are put off until then.
    """

    def __init__(self, step: Any, make: Callable[[], Any]) -> None:
        self.step, self._make = step, make
        self.loop: functools.partial[None] | None = None

    def make(self) -> Any:
        """Have PyMC make the traces, and return its record of the run."""
        run, self[:] = self._make()
        return run


def our_steps(step: Any) -> list[Hosted]:
    """Return those among whatever was given as `step`."""
    members = step.methods if isinstance(step, CompoundStep) else step
    if isinstance(members, list | tuple):
        return [ours for member in members for ours in our_steps(member)]
    return [step] if isinstance(step, Hosted) else []


def _assign_steps(stock: Stage, model: Any, step: Any = None, *args: Any, **given: Any) -> Any:
    """PyMC would refuse a step that was made for another copy of the model."""
    for ours in our_steps(step):
        ours.follow(model)
    return stock(model, step, *args, **given)


def _make_steps(stock: Stage, model: Any, steps: Any, selected_steps: Any, **given: Any) -> Any:
    """Only this stage sees both the other steps and options such as `metropolis={...}`."""
    is_free = len(steps) == 1 and not given.get("step_kwargs")
    changes = [ours.choose_variables(is_free and ours is steps[0]) for ours in our_steps(steps)]
    if any(changes):
        selected_steps = mcmc.assign_step_methods(model, steps, methods=compat.step_methods())[1]
    return stock(model, steps, selected_steps, **given)


def _make_traces(stock: Stage, **given: Any) -> Any:
    """They compile the recorded variables, which takes longer than most of our runs."""
    if not our_steps(step := given["step"]):
        return stock(**given)
    compound.introduce(step)
    traces = _Traces(step, functools.partial(stock, **given))
    is_alone = isinstance(step, Hosted) and given["backend"] is None
    return None if is_alone and not step.needs_loop(given["model"]) else traces.make(), traces


def _run_chains(stock: Stage, **given: Any) -> None:
    if not isinstance(traces := given["traces"], _Traces):
        stock(**given)
    elif not traces and given["callback"] is None:
        traces.loop = functools.partial(_run_loop, stock, traces, **given)
    else:
        _run_loop(stock, traces, **given)


def _run_loop(stock: Stage, traces: _Traces, /, **given: Any) -> None:
    if not traces:
        traces.make()
    with ExitStack() as stack:
        for ours in our_steps(traces.step):
            is_alone = ours is traces.step and given["callback"] is None
            serving = ours.serving(given["start"], given["tune"], given["cores"], is_alone)
            stack.enter_context(serving)
        stock(**given)


def _return_result(stock: Stage, **given: Any) -> Any:
    if not isinstance(traces := given["traces"], _Traces):
        return stock(**given)
    if traces.loop is not None:
        is_plain = given["idata_kwargs"].keys() <= set(compat.IDATA_KWARGS)
        if is_plain and given["return_inferencedata"] and not given["keep_warning_stat"]:
            return _sample_alone(traces.step, traces.loop.keywords, given)
        began = time.time()
        with mcmc._quiet_logging(given["quiet"]):
            traces.loop()
        given["t_sampling"] = time.time() - began
    if not given["return_inferencedata"]:
        return stock(**given)
    return _finished(stock, traces, given)


def _sample_alone(step: Hosted, loop: dict[str, Any], last: dict[str, Any]) -> Any:
    of_loop = ("model", "tune", "chains", "cores", "var_names", "progressbar", "progressbar_theme")
    of_last = ("discard_tuned_samples", "compute_convergence_checks", "idata_kwargs", "quiet")
    arguments = {name: loop[name] for name in of_loop} | {name: last[name] for name in of_last}
    arguments["draws"] = loop["draws"] - loop["tune"]
    return step.sample_alone(arguments, list(zip(loop["rngs"], loop["start"], strict=True)))


def _finished(stock: Stage, traces: _Traces, given: dict[str, Any]) -> Any:
    steps, wanted, is_quiet = our_steps(traces.step), given["idata_kwargs"], given["quiet"]
    checks = given["compute_convergence_checks"] and not is_quiet
    given["idata_kwargs"] = {name: v for name, v in wanted.items() if name not in DENSITY_GROUPS}
    given["compute_convergence_checks"] = False
    each = (t.get_sampler_stats("warning") for t in traces if len(t) and "warning" in t.stat_names)
    warnings = [x for own in each for x in np.ravel(own) if isinstance(x, SamplerWarning)]
    ending = Ending(given["model"], wanted, given["t_sampling"], checks, is_quiet, steps, warnings)
    return steps[0].finish(lambda: stock(**given), ending)


_WRAPPERS: dict[str, Stage] = {
    "assign_step_methods": _assign_steps,
    "instantiate_steppers": _make_steps,
    "init_traces": _make_traces,
    "_sample_many": _run_chains,
    "_mp_sample": _run_chains,
    "_sample_return": _return_result,
}


@turn
@functools.cache
def install() -> None:
    """Wrap the stages, once."""
    for name, wrapper in _WRAPPERS.items():
        stock = getattr(mcmc, name)
        setattr(mcmc, name, functools.update_wrapper(functools.partial(wrapper, stock), stock))
