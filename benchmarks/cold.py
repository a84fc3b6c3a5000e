"""The first call on a machine, with empty compile caches, and the next one in a new process."""

import os
import tempfile
import time

import pandas as pd

from benchmarks.measure import SAMPLERS, SETTINGS, in_new_process, show
from benchmarks.models import MODELS


def call_seconds(name: str, sampler: str) -> list[float]:
    with MODELS[name]():
        began = time.perf_counter()
        SAMPLERS[sampler](random_seed=1, **SETTINGS)
        return [time.perf_counter() - began]


def main(seeds: int) -> None:
    rows = {}
    for name in ("weak_groups", "hierarchical"):
        for sampler in ("step", "sample", "NUTS", "nutpie"):
            with tempfile.TemporaryDirectory() as cache:
                flags = {"NUMBA_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
                rows[name, sampler] = {
                    state: in_new_process(call_seconds, name, sampler, env=os.environ | flags)[0]
                    for state in ("cold s", "warm s")
                }
    show(pd.DataFrame(rows).T)
