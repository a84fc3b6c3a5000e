"""Models with a scan: one gradient's time, and the seconds of a call that are not sampling."""

import time
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt

import pymc_chmc
from benchmarks.gradients import microseconds
from benchmarks.measure import SETTINGS, in_new_process, show


def _scan(step: Any, sequences: list[Any], states: list[Any], fixed: list[Any], **more: Any) -> Any:
    sequences = [pt.as_tensor(sequence) for sequence in sequences]
    return pytensor.scan(step, sequences, states, fixed, return_updates=False, **more)


def epidemic() -> pm.Model:
    """Susceptible, exposed and infectious people, by 240 midpoint steps."""

    def step(state: Any, rates: Any) -> Any:
        def slope(x: Any) -> Any:
            flows = rates * pt.stack([x[0] * x[2], x[1], x[2]])
            return pt.concatenate([-flows[:1], flows[:2] - flows[1:]])

        return state + slope(state + slope(state) / 8) / 4

    cases = np.random.default_rng(0).poisson(1 + 150 * np.exp(-((np.arange(60) / 12 - 3) ** 2)))
    with pm.Model() as model:
        rates = pm.LogNormal("rates", np.log([0.7, 0.4, 0.25]), 0.3)
        states = _scan(step, [], [pt.as_tensor([1, 0.001, 0.001])], [rates], n_steps=240)
        pm.Poisson("y", pm.LogNormal("people", 7, 1) * states[3::4, 2], observed=cases)
    return model


def hidden_states() -> pm.Model:
    """1500 counts under two hidden states, by the forward algorithm."""
    rng = np.random.default_rng(1)
    counts = rng.poisson(np.where(np.cumsum(rng.random(1500) < 0.05) % 2, 2, 9))
    with pm.Model() as model:
        moves = pt.log(pm.Dirichlet("moves", np.ones((2, 2))))
        seen = pm.logp(pm.Poisson.dist(pm.LogNormal("rate", [0.5, 2.5], 0.3)), counts[:, None])
        forward = _scan(
            lambda now, before, moves: now + pt.logsumexp(before[:, None] + moves, axis=0),
            *([seen], [pt.zeros(2)], [moves]),
        )
        pm.Potential("y", pt.logsumexp(forward[-1]))
    return model


def _filtered(seasons: int) -> pm.Model:
    move = np.zeros((seasons + 1, seasons + 1))
    move[0, :2], move[1, 1], move[2, 2:], move[3:, 2:-1] = 1, 1, -1, np.eye(seasons - 2)
    seen, rng = np.eye(seasons + 1)[[0, 2]].sum(axis=0), np.random.default_rng(2)
    series = rng.normal(np.cumsum(rng.normal(0, 0.3, 200)) + (np.arange(200) % seasons == 0), 0.5)

    def step(value: Any, mean: Any, cov: Any, shocks: Any, noise: Any) -> Any:
        along = cov @ seen
        variance, error = along @ seen + noise, value - mean @ seen
        cov = move @ (cov - pt.outer(along, along) / variance) @ move.T + shocks
        return move @ (mean + along * error / variance), cov, error, variance

    with pm.Model() as model:
        squares = pm.HalfNormal("scales", shape=4) ** 2
        shocks = pt.diag(pt.zeros(seasons + 1)[:3].set(squares[:3]))
        starts = [pt.zeros(seasons + 1), pt.eye(seasons + 1), None, None]
        *_, errors, variances = _scan(step, [series], starts, [shocks, squares[3]])
        pm.Potential("y", pm.logp(pm.Normal.dist(0, pt.sqrt(variances)), errors))
    return model


def quarters() -> pm.Model:
    """A Kalman filter with 5 states over 200 quarters."""
    return _filtered(4)


def months() -> pm.Model:
    """A Kalman filter with 13 states over 200 months."""
    return _filtered(12)


def garch() -> pm.Model:
    """The volatility of 2000 returns."""
    with pm.Model() as model:
        shares = pm.Dirichlet("shares", np.ones(3))
        returns = np.random.default_rng(3).standard_t(6, 2000)
        pm.GARCH11("y", pm.HalfNormal("omega"), shares[0], shares[1], 1.0, observed=returns)
    return model


MODELS = {build.__name__: build for build in (epidemic, hidden_states, quarters, months, garch)}


def seconds_beside_sampling(name: str) -> list[float]:
    with MODELS[name]():
        began = time.perf_counter()
        idata = pymc_chmc.sample(100, tune=100, random_seed=1, **SETTINGS)
    return [time.perf_counter() - began - idata.posterior.attrs["sampling_time"]]


def main(seeds: int) -> None:
    seconds_beside_sampling("garch")  # caches the kernel
    table = pd.DataFrame({name: microseconds(build()) for name, build in MODELS.items()}).T
    table["ratio"] = table["PyTensor"] / table["vector"]
    table["other s"] = [in_new_process(seconds_beside_sampling, name)[0] for name in MODELS]
    show(table)
