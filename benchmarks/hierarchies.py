"""Models whose latent variables follow a few scales: with the map, without it, and nutpie."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from benchmarks.measure import score, show


def binomial_groups() -> pm.Model:
    """Successes in 60 small groups, centred."""
    rng = np.random.default_rng(0)
    trials = rng.integers(5, 40, 60)
    successes = rng.binomial(trials, 1 / (1 + np.exp(rng.normal(1, 0.4, 60))))
    with pm.Model() as model:
        log_odds = pm.Normal("log_odds", pm.Normal("mean", 0, 2), pm.HalfNormal("spread"), shape=60)
        pm.Binomial("y", trials, logit_p=log_odds, observed=successes)
    return model


def correlated_slopes() -> pm.Model:
    """An intercept and two slopes for each of 40 groups, correlated and centred."""
    rng = np.random.default_rng(1)
    group, x = rng.integers(40, size=480), np.c_[np.ones(480), rng.normal(size=(480, 2))]
    y = rng.normal((x * rng.normal(1, [1, 0.5, 0.3], (40, 3))[group]).sum(axis=1))
    with pm.Model() as model:
        factor = pm.LKJCholeskyCov("factor", n=3, eta=2, sd_dist=pm.Exponential.dist(1))[0]
        effect = pm.MvNormal("effect", pm.Normal("mean", 0, 5, shape=3), chol=factor, shape=(40, 3))
        pm.Normal("y", (effect[group] * x).sum(axis=1), pm.HalfNormal("sd"), observed=y)
    return model


def autoregression() -> pm.Model:
    """The mean-reverting volatility of 500 returns."""
    rng, level = np.random.default_rng(2), np.zeros(500)
    for t in range(1, 500):
        level[t] = rng.normal(0.95 * level[t - 1], 0.25)
    with pm.Model() as model:
        rho, step = pm.Uniform("rho", -1, 1, shape=1), pm.HalfNormal("step")
        latent = pm.AR("latent", rho, step, init_dist=pm.Normal.dist(), ar_order=1, shape=500)
        sd = pt.exp(pm.Normal("mean", 0, 3) + latent / 2)
        pm.Normal("y", 0, sd, observed=rng.normal(0, np.exp(level / 2 - 1)))
    return model


def disease_map() -> pm.Model:
    """BYM2 counts on a grid of 14 by 14."""
    rng, (row, column) = np.random.default_rng(3), np.divmod(np.arange(196), 14)
    adjacent = np.abs(row[:, None] - row) + np.abs(column[:, None] - column) == 1
    counts = rng.poisson(5 * np.exp(rng.normal(0.5 * np.sin(row / 3), 0.2)))
    with pm.Model() as model:
        share = pm.Beta("share", 1, 1)
        smooth = pt.sqrt(share / 0.6) * pm.ICAR("smooth", W=adjacent.astype(int))
        mixed = smooth + pt.sqrt(1 - share) * pm.Normal("rough", shape=196)
        rate = pt.exp(pm.Normal("mean", 0, 5) + pm.HalfNormal("spread") * mixed)
        pm.Poisson("y", rate, observed=counts)
    return model


def hilbert_space() -> pm.Model:
    """A Gaussian process of 30 basis functions through 300 points."""
    rng = np.random.default_rng(4)
    x = rng.uniform(0, 10, (300, 1))
    with pm.Model() as model:
        length = pm.InverseGamma("length", 4, 5)
        kernel = pm.HalfNormal("height") ** 2 * pm.gp.cov.Matern52(1, length)
        f = pm.gp.HSGP(m=[30], c=1.5, cov_func=kernel).prior("f", x)
        pm.Normal("y", f, pm.HalfNormal("sd"), observed=rng.normal(np.sin(x[:, 0]), 0.3))
    return model


def item_response() -> pm.Model:
    """Answers of 80 people to 15 items, each with its own slope."""
    rng = np.random.default_rng(5)
    truth = rng.lognormal(0, 0.4, (15, 1)) * (rng.normal(size=80) - rng.normal(size=(15, 1)))
    with pm.Model() as model:
        slope = pm.LogNormal("slope", 0, pm.HalfNormal("slope_sd"), shape=(15, 1))
        level = pm.Normal("level", pm.Normal("mean"), pm.HalfNormal("level_sd", 2), shape=(15, 1))
        log_odds = slope * (pm.Normal("ability", shape=80) - level)
        pm.Bernoulli("y", logit_p=log_odds, observed=rng.logistic(size=truth.shape) < truth)
    return model


MODELS = (
    binomial_groups,
    correlated_slopes,
    autoregression,
    disease_map,
    hilbert_space,
    item_response,
)


def main(seeds: int) -> None:
    rows = {}
    for build in MODELS:
        ours = score(build, "sample", seeds)
        others = {
            "static": score(build, "sample", seeds, metric="static"),
            "nutpie": score(build, "nutpie", seeds),
        }
        rows[build.__name__] = {"ESS": ours["ESS"], "r-hat": ours["r-hat"]}
        for name, other in others.items():
            ratios = {f"{m} over {name}": ours[m] / other[m] for m in ("/gradient", "/s run")}
            rows[build.__name__] |= ratios | {f"{name} r-hat": other["r-hat"]}
    show(pd.DataFrame(rows).T)
