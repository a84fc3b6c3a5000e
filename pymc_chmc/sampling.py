"""`sample`: `pm.sample`, with whole chains in the kernel wherever the call allows it."""

import os
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

from pymc_chmc.bridge import bambi, hooks
from pymc_chmc.call import kernel_run, through_pymc
from pymc_chmc.call.request import Request
from pymc_chmc.step import ChaoticHMC
from pymc_chmc.support.clock import Stopwatch
from pymc_chmc.support.log import noting
from pymc_chmc.support.turn import turn
from pymc_chmc.target.gradient import NoGradientError
from pymc_chmc.target.joint import NotSummedError
from pymc_chmc.target.variables import model_in_use


def sample(
    draws: int = 1000,
    *,
    tune: int | None = None,
    chains: int | None = None,
    cores: int | None = None,
    random_seed: Any = None,
    progressbar: bool | str = True,
    progressbar_theme: Any = None,
    quiet: bool = False,
    step: Any = None,
    var_names: Sequence[str] | None = None,
    nuts_sampler: str | None = None,
    initvals: Any = None,
    init: str = "auto",
    jitter_max_retries: int = 10,
    n_init: int = 200_000,
    trace: Any = None,
    discard_tuned_samples: bool = True,
    compute_convergence_checks: bool = True,
    keep_warning_stat: bool = False,
    return_inferencedata: bool = True,
    idata_kwargs: dict[str, Any] | None = None,
    nuts_sampler_kwargs: dict[str, Any] | None = None,
    callback: Any = None,
    mp_ctx: Any = None,
    blas_cores: int | str | None = "auto",
    model: Any = None,
    backend: str | None = None,
    compile_kwargs: dict[str, Any] | None = None,
    executor: Executor | None = None,
    thin: int | None = None,
    target_ess: float | None = None,
    resume: Any = None,
    store: str | os.PathLike[str] | None = None,
    warm_start: Any = None,
    **step_options: Any,
) -> Any:
    """Sample a PyMC or Bambi model as `pm.sample` does, with `ChaoticHMC` in place of NUTS.

    It takes `pm.sample`'s arguments, `ChaoticHMC`'s options, and these:

    Parameters
    ----------
    executor
        A `concurrent.futures.Executor` to run the chains on, in place of `cores` threads.
    thin
        Keep every nth draw. `draws` counts those that are kept.
    target_ess
        Go on past `draws`, to at most 50 times as many, until every free variable's bulk and tail
        ESS reach this and its r-hat is below 1.01.
    resume
        An earlier result. `draws` more are made, with no warm-up, and all are returned.
    store
        A folder to which draws are written as they come. After a crash, the same call goes on.
    warm_start
        An earlier result, perhaps of other data, from whose tuning a short warm-up starts.
    """
    of_bambi = model if bambi.is_bambi(model) else None
    fit_options = {} if of_bambi is None else bambi.take_fit_options(step_options)
    model = model_in_use(model)
    step = step[0] if isinstance(step, list | tuple) and len(step) == 1 else step
    given = locals()
    with turn:
        request = Request(**{name: given[name] for name in Request.__match_args__})
    for ours in hooks.our_steps(step):
        ours.follow(model)
        ours.choose_variables(ours is step and not request.for_other_steps)
    if type(step) is ChaoticHMC and step.covers(model) and not request.step_options:
        step.hand_over(request)
    return _sample(request) if of_bambi is None else _sample_bambi(of_bambi, request, fit_options)


def _sample(request: Request) -> Any:
    with noting([], request.quiet):
        if (reason := through_pymc.why_needed(request)) is None:
            try:
                return kernel_run.sample(request, Stopwatch())
            except NoGradientError:
                reason = "an Op in the model has no gradient"
            except NotSummedError as error:
                reason = f"PyMC's steps take the discrete variables: {error}"
        return through_pymc.sample(request, reason, ChaoticHMC)


def _sample_bambi(model: Any, request: Request, fit_options: dict[str, Any]) -> Any:
    for name in ("var_names", "trace"):
        if getattr(request, name) is not None:
            raise ValueError(
                f"{name} cannot be used with a Bambi model, whose fit chooses and rewrites the "
                "variables. Leave it out; target_ess, resume, store and warm_start work."
            )
    if not request.return_inferencedata:
        raise ValueError("Bambi needs return_inferencedata=True. Leave it out.")

    def sampler(var_names: Sequence[str] | None) -> Any:
        request.var_names = var_names
        return _sample(request)

    return bambi.fit(model, sampler, fit_options)
