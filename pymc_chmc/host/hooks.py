"""Tell our step which model and chains `pm.sample` is about to run, and let it finish the result.

PyMC has no hook for these. Calls without our step are untouched.
"""

import functools
import weakref
from contextlib import AbstractContextManager, ExitStack
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np
from pymc.sampling import mcmc
from pymc.stats.convergence import SamplerWarning
from pymc.step_methods.compound import CompoundStep

DENSITY_GROUPS = ("log_likelihood", "log_prior")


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
    """A step that takes part in the start and the end of a call."""

    def follow(self, model: Any) -> None:
        """Get ready to sample this model."""
        raise NotImplementedError

    def serving(
        self, starts: Any, tune: int, threads: int, is_alone: bool
    ) -> AbstractContextManager[None]:
        """Get ready for chains. If `is_alone`, nothing else runs between their draws."""
        raise NotImplementedError

    def finish(self, make_result: Any, ending: Ending) -> Any:
        """Return the call's result. `make_result()` gives PyMC's, with no densities or checks."""
        raise NotImplementedError


_serving: ContextVar[tuple[weakref.ref[Hosted], ...]] = ContextVar("pymc_chmc_steps", default=())
_stock_assign, _stock_return = mcmc.assign_step_methods, mcmc._sample_return


def our_steps(step: Any) -> list[Hosted]:
    """Return those among whatever was given as `step`."""
    members = step.methods if isinstance(step, CompoundStep) else step
    if isinstance(members, list | tuple):
        return [ours for member in members for ours in our_steps(member)]
    return [step] if isinstance(step, Hosted) else []


@functools.wraps(_stock_assign)
def assign_step_methods(model: Any, step: Any = None, *args: Any, **kwargs: Any) -> Any:
    steps = our_steps(step)
    for each in steps:
        each.follow(model)
    _serving.set(tuple(map(weakref.ref, steps)))
    return _stock_assign(model, step, *args, **kwargs)


@functools.wraps(_stock_return)
def _sample_return(**given: Any) -> Any:
    steps = [step for held in _serving.get() if (step := held()) is not None]
    _serving.set(())
    if not (steps and given["return_inferencedata"] and isinstance(given["traces"], list)):
        return _stock_return(**given)
    wanted = given["idata_kwargs"]
    checks = given["compute_convergence_checks"] and not given.get("quiet")
    given["idata_kwargs"] = {name: v for name, v in wanted.items() if name not in DENSITY_GROUPS}
    given["compute_convergence_checks"] = False
    each = (
        t.get_sampler_stats("warning")
        for t in given["traces"]
        if len(t) and "warning" in t.stat_names
    )
    warnings = [x for own in each for x in np.ravel(own) if isinstance(x, SamplerWarning)]
    ending = Ending(
        given["model"],
        wanted,
        given["t_sampling"],
        checks,
        bool(given.get("quiet")),
        steps,
        warnings,
    )
    return steps[0].finish(lambda: _stock_return(**given), ending)


def _announced(run_chains: Any) -> Any:
    @functools.wraps(run_chains)
    def run(*args: Any, **given: Any) -> Any:
        step = given.get("step")
        with ExitStack() as stack:
            for ours in our_steps(step):
                is_alone = ours is step and given.get("callback") is None
                stack.enter_context(
                    ours.serving(given["start"], given["tune"], given.get("cores", 1), is_alone)
                )
            return run_chains(*args, **given)

    return run


mcmc._sample_many, mcmc._mp_sample = map(_announced, (mcmc._sample_many, mcmc._mp_sample))
mcmc.assign_step_methods, mcmc._sample_return = assign_step_methods, _sample_return
