"""Undo what Bambi does to a result, so that a run can go on from it."""

from typing import Any

import numpy as np

from pymc_chmc.bridge import bambi, compat
from pymc_chmc.run.labels import SAMPLE_DIMS
from pymc_chmc.target import over_draws

_OFFSET = "_offset"


def as_sampled(idata: Any, model: Any) -> Any:
    """Return the result with centred intercepts, its offsets, and each variable's own axes."""
    if not bambi.made(idata) or (tidy := bambi.tidying(model)) is None:
        return idata
    groups = {name: compat.group(idata, name) for name in compat.group_names(idata)}
    posterior, every = groups["posterior"].copy(), model.named_vars_to_dims
    free = [variable.name for variable in model.free_RVs]
    omitted = [name for name in free if name not in posterior]
    if any(name.removesuffix(_OFFSET) not in posterior for name in omitted):
        return idata  # another model's, which is refused with the difference
    # Bambi takes from each intercept a sum of the slopes, which it leaves as they are.
    tidied = tidy(posterior)
    for name in (name for name in free if name in posterior):
        if not tidied[name].variable.equals(posterior[name].variable):
            zeroed = posterior.assign({name: 0 * posterior[name]})
            posterior[name] = posterior[name] - tidy(zeroed)[name]
    for name in (n for n in posterior.data_vars if {*every.get(n, "?")} <= {*posterior[n].dims}):
        posterior[name] = posterior[name].transpose(*SAMPLE_DIMS, *every[name], ...)
    if omitted:
        effects = [name.removesuffix(_OFFSET) for name in omitted]
        posterior.update({name + _OFFSET: 0 * posterior[name] + 1 for name in effects})
        for name, scale in over_draws.deterministics(model, effects, posterior).items():
            posterior[name + _OFFSET] = posterior[name] / np.where(scale, scale, 1.0)
    undone = compat.result(groups | {"posterior": posterior})
    undone.attrs.update(idata.attrs)
    return undone
