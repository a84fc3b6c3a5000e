"""`sample_gaussian` beside its bare matrix products, and beside a Cholesky factorisation."""

import time
import tracemalloc
from typing import Any
from unittest import mock

import numpy as np
from scipy import linalg, sparse

from benchmarks.measure import smallest_ess
from pymc_chmc import sample_gaussian
from pymc_chmc.paper.gaussian.precision import Precision


def _seconds(function: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    value = function()
    return time.perf_counter() - began, value


def dense() -> None:
    size, chains, draws = 1000, 100, 200
    precision = linalg.inv(0.5 ** np.abs(np.subtract.outer(np.arange(size), np.arange(size))))
    precision[np.abs(precision) < 1e-100] = 0  # subnormal numbers would slow the products
    options = {"chains": chains, "draws": draws, "random_seed": 1, "progressbar": False}
    sample_gaussian(np.eye(2), **options)
    widths, times = [], Precision.times

    def counted(self: Precision, columns: np.ndarray) -> np.ndarray:
        widths.append(columns.shape[1])
        return times(self, columns)

    with mock.patch.object(Precision, "times", counted):
        seconds, idata = _seconds(lambda: sample_gaussian(precision, **options))
    columns, count = np.ones((size, chains)), widths.count(chains)
    bare = _seconds(lambda: [(precision @ columns)[0, 0] for _ in range(count)])[0]
    print(f"D = {size}, {chains} chains, {draws} draws: {seconds:.1f} s,")
    print(f"{seconds / bare:.2f}x its {count} bare products, warm-up's included")
    normals = np.random.default_rng(0).normal(size=(size, chains * draws))
    direct = _seconds(lambda: linalg.solve_triangular(linalg.cholesky(precision), normals))[0]
    ess = smallest_ess(idata.posterior["x"].values[..., ::50])
    print(f"ESS {ess:.0f}; Cholesky gives {chains * draws} independent draws in {direct:.2f} s")


def huge() -> None:
    side = 100
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    precision = (
        sparse.kronsum(sparse.kronsum(line, line), line) + 6 * sparse.eye_array(side**3)
    ).tocsr()
    options = {"chains": 1, "draws": 5, "thin": 2, "tune": 20, "random_seed": 1}
    tracemalloc.start()
    seconds, idata = _seconds(lambda: sample_gaussian(precision, progressbar=False, **options))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    energy = -2 * float(idata.sample_stats["lp"].mean()) / side**3
    print(f"D = 10^6, {precision.nnz} non-zeros: {seconds:.0f} s, peak {peak / 1e6:.0f} MB,")
    print(f"mean of x'Px / D = {energy:.4f} (exactly 1, with a standard deviation of 0.0014)")


def main(seeds: int) -> None:
    dense()
    huge()
