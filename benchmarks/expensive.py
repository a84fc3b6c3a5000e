"""Expensive densities and loops: ESS a second, with and without the emulator, beside peers."""

import time
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.ops import wrap_py
from scipy.integrate import odeint

import pymc_chmc
from benchmarks import loops, peers_in_jax
from benchmarks.measure import SETTINGS, in_new_process, peak_mb, score, show
from pymc_chmc.kernels.exact import WholeDensity


def marginal_gp(rows: int = 250) -> pm.Model:
    """Five hyperparameters over points in three dimensions."""
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 6, (rows, 3))
    y = rng.normal(np.sin(x[:, 0]) * np.cos(x[:, 1] / 2) + x[:, 2] / 3, 0.3)
    with pm.Model() as model:
        kernel = pm.gp.cov.Matern52(3, pm.Gamma("length", 3, 1, shape=3))
        gp = pm.gp.Marginal(cov_func=pm.HalfNormal("height", 2) ** 2 * kernel)
        gp.marginal_likelihood("y", x, y, sigma=pm.HalfNormal("noise"))
    return model


def latent_gp() -> pm.Model:
    """Counts at 150 times."""
    t = np.linspace(0, 10, 150)
    with pm.Model() as model:
        cov = pm.HalfNormal("height") ** 2 * pm.gp.cov.Matern32(1, pm.Gamma("length", 3, 1.5))
        field = pm.gp.Latent(cov_func=cov).prior("field", t[:, None])
        counts = np.random.default_rng(0).poisson(np.exp(1 + np.sin(t)))
        pm.Poisson("y", pt.exp(pm.Normal("level") + field), observed=counts)
    return model


def kronecker_gp() -> pm.Model:
    """Yes-or-no answers on a grid of 16 by 16."""
    side = np.linspace(0, 5, 16)[:, None]
    seen = np.random.default_rng(0).logistic(2 * np.sin(side) * np.cos(side.T)) > 0
    with pm.Model() as model:
        covs = [pm.gp.cov.Matern52(1, pm.Gamma(name, 4, 2)) for name in ("across", "down")]
        field = pm.gp.LatentKron(cov_funcs=covs).prior("field", Xs=[side, side])
        pm.Bernoulli("y", logit_p=pm.HalfNormal("height", 2) * field, observed=seen.ravel())
    return model


def solver() -> pm.Model:
    """A drug's absorption and saturable clearance, from SciPy's solver, with no gradient."""
    hours = np.arange(0.0, 24.5)

    def levels(p: np.ndarray) -> np.ndarray:
        def slope(x: np.ndarray, _: float) -> tuple[float, float]:
            return -p[0] * x[0], p[0] * x[0] - p[1] * x[1] / (p[2] + abs(x[1]))

        return odeint(slope, [20.0, 0.0], hours)[1:, 1]

    seen = np.random.default_rng(0).normal(levels(np.array([0.8, 1.5, 4.0])), 0.3)
    with pm.Model() as model:
        rates = pm.LogNormal("rates", [0, 0.5, 1], 0.5)
        pm.Normal(
            "y",
            wrap_py([pt.dvector], [pt.dvector])(levels)(rates),
            pm.HalfNormal("sd"),
            observed=seen,
        )
    return model


def large_gp(draws: int) -> list[float]:
    """Return the evaluations, the seconds, and the peak MB before and after the chains start."""
    peaks, try_at = [], WholeDensity.try_at

    def counted(exact: WholeDensity, point: np.ndarray) -> float:
        peaks.append(peak_mb())
        return try_at(exact, point)

    began = time.perf_counter()
    with marginal_gp(2000), mock.patch.object(WholeDensity, "try_at", counted):
        pymc_chmc.sample(draws, random_seed=1, **SETTINGS)
    return [len(peaks), time.perf_counter() - began, peaks[0], peaks[-1]]


def _row(build: Any, seeds: int, peer: str) -> dict[str, float]:
    ours = score(build, "sample", seeds)
    off, theirs = score(build, "sample", 1, emulate=False), score(build, peer, 1)
    row = {"ESS": ours["ESS"], "r-hat": ours["r-hat"], "/s run": ours["/s run"]}
    return row | {
        "over emulate=False": ours["/s run"] / off["/s run"],
        "over peer": ours["/s run"] / theirs["/s run"],
        "its r-hat": theirs["r-hat"],
    }


def main(seeds: int) -> None:
    peers = {marginal_gp: "nutpie", latent_gp: "nutpie", kronecker_gp: "nutpie", solver: "PyMC"}
    show(pd.DataFrame({b.__name__: _row(b, seeds, peer) for b, peer in peers.items()}).T)
    ratios = {}
    for build in (loops.epidemic, loops.hidden_states, loops.quarters):
        ours, theirs = score(build, "sample", seeds)["/s run"], peers_in_jax.of_pymc_model(build())
        ratios[build.__name__] = {"ours": ours, "NumPyro": theirs, "ratio": ours / theirs}
    show(pd.DataFrame(ratios).T)
    print("2000 points: evaluations, seconds, MB before and after:", in_new_process(large_gp, 1000))
