"""Run one sampler on one model, and score it."""

import resource
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import pymc_chmc
from pymc_chmc.report.scores import diagnostic, scalar_draws

SETTINGS = {"chains": 4, "cores": 2, "progressbar": False, "compute_convergence_checks": False}
SAMPLERS: dict[str, Callable[..., Any]] = {
    "step": lambda **options: pm.sample(step=pymc_chmc.ChaoticHMC(), **options),
    "sample": pymc_chmc.sample,
    "NUTS": lambda **options: pm.sample(nuts_sampler="pymc", **options),
    "nutpie": lambda **options: pm.sample(nuts_sampler="nutpie", **options),
    "PyMC": pm.sample,
    "nutpie low-rank": lambda **options: pm.sample(
        nuts_sampler="nutpie", nuts={"adaptation": "low_rank"}, **options
    ),
}


def smallest_ess(draws: np.ndarray) -> float:
    """Return the smallest bulk, folded or tail ESS, so that antithetic draws cannot flatter it."""
    kinds = ({"method": "bulk"}, {"method": "folded"}, {"method": "tail", "prob": (0.05, 0.95)})
    return float(min(diagnostic("ess", draws, **kind).min() for kind in kinds))


def score(build: Callable[[], pm.Model], sampler: str, seeds: int, **options: Any) -> pd.Series:
    """Return the median figures over the seeds, after a short run that warms the caches."""
    options = SETTINGS | options
    with build():
        SAMPLERS[sampler](draws=5, tune=20, **options)
    rows = []
    for seed in range(1, seeds + 1):
        with build() as model:
            began = time.perf_counter()
            idata = SAMPLERS[sampler](random_seed=seed, **options)
            seconds = time.perf_counter() - began
        draws = scalar_draws(idata, [variable.name for variable in model.free_RVs])[0]
        ess = smallest_ess(draws)
        rows.append(
            {
                "ESS": ess,
                "/gradient": ess / float(idata.sample_stats["n_steps"].sum()),
                "/s run": ess / idata.posterior.attrs["sampling_time"],
                "/s call": ess / seconds,
                "r-hat": diagnostic("rhat", draws).max(),
            }
        )
    return pd.DataFrame(rows).median()


def geometric_mean(values: Any) -> Any:
    return np.exp(np.log(values).mean())


def peak_mb() -> float:
    """Return this process's peak resident memory. Linux's `ru_maxrss` starts at its parent's."""
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1e3


def in_new_process(function: Callable[..., Any], *arguments: Any, env: Any = None) -> list[float]:
    """Call a module's function in a fresh interpreter, and return the numbers that it returns."""
    name = function.__name__
    code = f"from {function.__module__} import {name}; print(*{name}(*{arguments!r}))"
    run = subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, text=True)
    if run.returncode:
        raise RuntimeError(run.stderr)
    return [float(word) for word in run.stdout.splitlines()[-1].split()]


def show(table: pd.DataFrame) -> None:
    print(table.to_string(float_format=lambda x: f"{x:.0f}" if x >= 100 else f"{x:.3g}"), "\n")
