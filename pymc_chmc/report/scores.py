"""The figures in a comparison's table."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_chmc.bridge import compat
from pymc_chmc.compiler.symbolic.layout import element_labels
from pymc_chmc.native.jit import Floats
from pymc_chmc.run.diagnostics import diagnostic, varies

_MAX_R_HAT = 1.02
_MIN_ESS_A_CHAIN = 25
_MAX_DIVERGENT_SHARE = 0.01


def scalar_draws(idata: Any, var_names: Sequence[str]) -> tuple[Floats, list[str]]:
    """Return the variables as one array of shape (chain, draw, scalar), and its labels."""
    arrays = {name: compat.group(idata, "posterior")[name].values for name in var_names}
    flat = [array.reshape(*array.shape[:2], -1) for array in arrays.values() if array.size]
    labels = [label for n, array in arrays.items() for label in element_labels(n, array.shape[2:])]
    return np.concatenate(flat, axis=2, dtype=np.float64), labels


def varying(draws: Sequence[Floats]) -> Any:
    """Mark the scalars that are not constants of the model, such as a correlation's diagonal."""
    low = np.min([array.min(axis=(0, 1)) for array in draws], axis=0)
    high = np.max([array.max(axis=(0, 1)) for array in draws], axis=0)
    mask = varies(low, high)
    return mask if mask.any() else ~mask


def table(
    results: dict[str, Any], seconds: dict[str, float], var_names: Sequence[str]
) -> pd.DataFrame:
    """Score each result. `seconds` is the time of each whole call."""
    draws = {label: scalar_draws(idata, var_names)[0] for label, idata in results.items()}
    mask = varying(list(draws.values()))
    draws = {label: array[..., mask] for label, array in draws.items()}
    rows = {label: _row(results[label], draws[label], seconds[label]) for label in results}
    moments = {label: _moments(array) for label, array in draws.items()}
    for label, row in rows.items():
        others = [other for other in rows if other != label]
        # A failed run should not make a good one look wrong, while there is a good one to ask.
        trusted = [other for other in others if rows[other]["converged"]] or others
        row["disagreement"] = max(_distance(moments[label], moments[other]) for other in trusted)
    frame = pd.DataFrame.from_dict(rows, orient="index").rename_axis("sampler")
    speed = frame["ess_per_second"].where(frame["converged"])
    frame.insert(0, "rank", speed.rank(ascending=False, method="first"))
    return frame


def _row(idata: Any, draws: Floats, seconds: float) -> dict[str, Any]:
    stats = compat.group(idata, "sample_stats")
    attrs = {**idata.attrs, **stats.attrs, **compat.group(idata, "posterior").attrs}
    sampling = float(attrs["sampling_time"])
    bulk = diagnostic("ess", draws, method="bulk").min()
    tail = diagnostic("ess", draws, method="tail", prob=(0.05, 0.95)).min()
    ess, r_hat = np.minimum(bulk, tail), diagnostic("rhat", draws).max()
    divergences = int(stats["diverging"].sum()) if "diverging" in stats else 0
    problems = {
        f"r-hat {r_hat:.3f}": not r_hat <= _MAX_R_HAT,
        f"ESS {ess:.0f}": not ess >= _MIN_ESS_A_CHAIN * len(draws),
        f"{divergences} divergences": divergences > _MAX_DIVERGENT_SHARE * draws[..., 0].size,
    }
    return {
        "ess_bulk": bulk,
        "ess_tail": tail,
        "ess_per_second": ess / sampling,
        "ess_per_gradient": ess / float(stats["n_steps"].sum()) if "n_steps" in stats else np.nan,
        "compile_seconds": seconds - sampling,
        "sampling_seconds": sampling,
        "r_hat": r_hat,
        "divergences": divergences,
        "converged": not any(problems.values()),
        "problem": ", ".join(text for text, found in problems.items() if found),
    }


def _moments(draws: Floats) -> tuple[Floats, Floats]:
    """Return the means and standard deviations, and their Monte Carlo standard errors."""
    mean, sd = draws.mean(axis=(0, 1)), draws.std(axis=(0, 1))
    safe_sd = np.where(sd > 0, sd, 1.0)
    standard = (draws - mean) / safe_sd
    errors = [diagnostic("mcse", x, method="mean") for x in (standard, standard**2 / 2)]
    return np.array([mean, sd]), np.nan_to_num(errors) * sd


def _distance(one: tuple[Floats, Floats], other: tuple[Floats, Floats]) -> float:
    gap, error = np.abs(one[0] - other[0]), np.hypot(one[1], other[1])
    with np.errstate(all="ignore"):
        return float(np.where(gap > 0, gap / error, 0.0).max())
