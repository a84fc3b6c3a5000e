"""Time a gradient and peak memory as the dimension grows."""

import tracemalloc

import pandas as pd

import pymc_chmc
from benchmarks.measure import SETTINGS, show
from benchmarks.models import independent


def _peak_bytes(size: int) -> int:
    """Return the peak of NumPy's and Python's allocations in a whole call."""
    with independent(size):
        tracemalloc.start()
        pymc_chmc.sample(random_seed=1, **SETTINGS)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return peak


def main(seeds: int) -> None:
    _peak_bytes(10**3)  # so that no compiler's memory is counted
    rows = {}
    for size in (10**3, 10**4, 10**5):
        with independent(size):
            options = SETTINGS | {"chains": 1, "discard_tuned_samples": False, "random_seed": 1}
            idata = pymc_chmc.sample(**options)
        count = sum(int(idata[g]["n_steps"].sum()) for g in ("sample_stats", "warmup_sample_stats"))
        microseconds = 1e6 * idata.posterior.attrs["sampling_time"] / count
        del idata
        peak, result = _peak_bytes(size), 4 * 1000 * size * 8
        rows[size] = {
            "µs a gradient": microseconds,
            "ns a coordinate": 1000 * microseconds / size,
            "peak MB": peak / 1e6,
            "peak / result": peak / result,
        }
    show(pd.DataFrame(rows).T)
