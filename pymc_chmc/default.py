"""`as_default`: the fast path for calls of `pm.sample` that others make."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

from pymc_chmc.bridge import interception
from pymc_chmc.call import arguments
from pymc_chmc.kernels.options import Options
from pymc_chmc.sampling import sample
from pymc_chmc.step import ChaoticHMC
from pymc_chmc.support import checks

_OF_THE_RUN = ("executor", "thin", "target_ess", "resume", "store", "warm_start")
_OF_THE_STEP = (*(field.name for field in dataclasses.fields(Options)), "rewrite")
_FOR_NUTS = ("nuts", "nuts_sampler_kwargs")


@contextlib.contextmanager
def as_default(**options: Any) -> Iterator[None]:
    """Inside this block, `pm.sample` is `pymc_chmc.sample`, whoever calls it.

    A call that names another step is left to PyMC. The block holds for this thread and those that
    it starts. In nested blocks the options add up, and the inner ones win.

    Parameters
    ----------
    **options
        What `sample` takes beyond `pm.sample`'s arguments, such as `target_ess`, `store` or
        `coupling`. They win over the call's own, but not over those of a `ChaoticHMC` step.
    """
    checks.no_unknown(
        "as_default", options.keys() - {*_OF_THE_RUN, *_OF_THE_STEP}, _OF_THE_RUN + _OF_THE_STEP
    )
    if isinstance(outer := interception.current_sampler(), _Default):
        options = outer.options | options
    Options(**{n: v for n, v in options.items() if n in _OF_THE_STEP and n != "rewrite"})
    if options.get("target_ess") is not None:
        checks.real("target_ess", options["target_ess"], 0)
    with interception.intercepted(_Default(options)):
        yield


@dataclasses.dataclass
class _Default:
    options: dict[str, Any]

    def __call__(self, *args: Any, **call: Any) -> Any:
        step, options = call.get("step"), self.options
        step = step[0] if isinstance(step, list | tuple) and len(step) == 1 else step
        if type(step) is ChaoticHMC:
            idle = (*_FOR_NUTS, "target_accept", "init")  # as under PyMC
            call = {name: value for name, value in call.items() if name not in idle}
            options = {name: v for name, v in options.items() if name in _OF_THE_RUN}
        elif step is not None:
            return interception.stock_sample(*args, **call)
        elif call.get("nuts_sampler") not in (None, "pymc"):
            call = _without_other_samplers_options(call)
        for group in (group for group in _FOR_NUTS if isinstance(call.get(group), dict)):
            call[group] = arguments.without(call[group], options)
        call = arguments.without(call, options) | options | {"step": step}
        return sample(*args, **call)


def _without_other_samplers_options(call: dict[str, Any]) -> dict[str, Any]:
    """A library may name nutpie or NumPyro, and steer it in ways that we have never heard of."""
    kept = {name: v for name, v in call.items() if name not in ("backend", "compile_kwargs")}
    for group in (group for group in _FOR_NUTS if isinstance(call.get(group), dict)):
        kept[group] = arguments.of_another_sampler(call[group])
    return kept
