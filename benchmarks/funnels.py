"""How often each sampler reaches a funnel's neck, and at what cost, at 4 × 10,000 draws."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import walnutpie

from benchmarks.measure import SAMPLERS, SETTINGS, show
from pymc_chmc.report.scores import diagnostic
from pymc_chmc.target.density import Density

DRAWS = 10_000
Run = tuple[np.ndarray, float, float]  # the log scale's draws, gradients and divergences


def _pymc(sampler: str, model: pm.Model, seed: int, **options: Any) -> Run:
    options |= {"discard_tuned_samples": False, "idata_kwargs": {"include_transformed": True}}
    idata = SAMPLERS[sampler](draws=DRAWS, model=model, random_seed=seed, **SETTINGS, **options)
    count = sum(int(idata[g]["n_steps"].sum()) for g in ("sample_stats", "warmup_sample_stats"))
    draws = idata.posterior[model.value_vars[0].name].values
    return draws, count, int(idata.sample_stats["diverging"].sum())


def _walnutpie(model: pm.Model, seed: int) -> Run:
    density, calls = Density(model, model.value_vars, model.initial_point(), {}, False), []
    graph = density.program._function.vm.jit_fn  # safe to call from walnutpie's threads

    def evaluate(position: np.ndarray) -> tuple[float, np.ndarray]:
        calls.append(None)
        (output,) = graph(position)
        return output[-1], output[:-1]

    lengths = {"min_warmup_iter": 1000, "min_sampling_iter": DRAWS, "max_sampling_iter": DRAWS}
    chains = walnutpie.walnuts_pyfunc(evaluate, num_params=density.size, seed=seed, **lengths)
    return np.array(chains)[..., 0], len(calls), np.nan


def main(seeds: int) -> None:
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    import hard_models  # the tests know these models' exact quantiles

    samplers: dict[str, Callable[..., Run]] = {
        "sample": lambda *run: _pymc("sample", *run),
        "static": lambda *run: _pymc("sample", *run, metric="static"),
        "NUTS": lambda *run: _pymc("NUTS", *run),
        "walnutpie": _walnutpie,
    }
    rows: dict[Any, Any] = {}
    for build in (hard_models.funnel, hard_models.centred_schools):
        quantile = hard_models.QUANTILES[build](0.05)
        for name, run in samplers.items():
            for seed in range(1, seeds + 1):
                draws, gradients, divergences = run(build(), seed)
                below, ess = (draws < quantile) * 100.0, float(diagnostic("ess", draws))
                rows[build.__name__, name, seed] = {
                    "% below 5% quantile": below.mean(),
                    "standard error": float(diagnostic("mcse", below)),
                    "bulk ESS": ess,
                    "ESS / 1000 gradients": 1000 * ess / gradients,
                    "r-hat": float(diagnostic("rhat", draws)),
                    "divergences": divergences,
                }
    show(pd.DataFrame(rows).T)
