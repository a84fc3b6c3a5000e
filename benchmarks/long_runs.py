"""The memory of a run that is written to disk, and the time of a refit from an earlier tuning."""

import tempfile
import time

import numpy as np
import pandas as pd
import pymc as pm

import pymc_chmc
from benchmarks.measure import SETTINGS, in_new_process, peak_mb, show, smallest_ess
from benchmarks.models import independent
from pymc_chmc.report.scores import scalar_draws

SIZE, GROUPS, ROWS = 20_000, 400, 12_000


def stored_run(draws: int) -> list[float]:
    """Return the result's size and the whole process's peak, in MB, and the call's seconds."""
    with independent(SIZE), tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        pymc_chmc.sample(draws, tune=300, store=folder, random_seed=1, **SETTINGS)
        seconds = time.perf_counter() - began
    return [4 * draws * SIZE * 8 / 1e6, peak_mb(), seconds]


def refit(seed: int) -> dict[str, float]:
    """Fit centred varying intercepts and slopes, and then outcomes from other group effects."""
    rng = np.random.default_rng(seed)
    group, x = rng.integers(GROUPS, size=ROWS), rng.integers(2, size=ROWS)

    def outcomes() -> np.ndarray:
        return rng.normal(rng.normal(1, 0.5, GROUPS)[group] + rng.normal(0, 0.4, GROUPS)[group] * x)

    row, earlier = {}, None
    with pm.Model():
        mean, spread = pm.Normal("mean", 0, 5, shape=2), pm.HalfNormal("spread", shape=2)
        effect = pm.Normal("effect", mean, spread, shape=(GROUPS, 2))
        expected = effect[group, 0] + effect[group, 1] * x
        pm.Normal("y", expected, pm.HalfNormal("sd"), observed=pm.Data("seen", outcomes()))
        for call in ("first", "second"):
            began = time.perf_counter()
            earlier = pymc_chmc.sample(warm_start=earlier, random_seed=seed, **SETTINGS)
            row[f"{call} s"] = time.perf_counter() - began
            row[f"{call} ESS"] = smallest_ess(scalar_draws(earlier, ["mean", "spread", "sd"])[0])
            pm.set_data({"seen": outcomes()})
    return row


def main(seeds: int) -> None:
    refit(0)
    show(pd.DataFrame([refit(seed) for seed in range(1, 2 * seeds)]).median().to_frame().T)
    rows = {draws: in_new_process(stored_run, draws) for draws in (1000, 12_000)}
    show(pd.DataFrame(rows, index=["result MB", "peak MB", "s"]).T)
