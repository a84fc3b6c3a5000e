"""Benchmark models of several kinds, on simulated data."""

from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special


def collinear() -> pm.Model:
    """Linear regression on 15 uncentred predictors with correlations of 0.9."""
    rng = np.random.default_rng(0)
    x = 3 + rng.normal(size=(400, 15)) + 3 * rng.normal(size=(400, 1))
    y = rng.normal(x @ rng.normal(size=15))
    with pm.Model() as model:
        mean = pm.Normal("intercept", 0, 10) + x @ pm.Normal("slope", 0, 10, shape=15)
        pm.Normal("y", mean, pm.HalfNormal("sd", 5), observed=y)
    return model


def logistic() -> pm.Model:
    """Logistic regression on 25 correlated predictors."""
    rng = np.random.default_rng(1)
    x = rng.normal(size=(300, 25)) + rng.normal(size=(300, 1))
    y = rng.random(300) < special.expit(x @ rng.normal(0, 0.4, 25))
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=x @ pm.Normal("slope", 0, 2, shape=25), observed=y)
    return model


def hierarchical() -> pm.Model:
    """Non-centred varying intercepts and slopes in 40 groups."""
    rng = np.random.default_rng(2)
    group, x = rng.integers(40, size=600), rng.normal(size=600)
    y = rng.normal(rng.normal(1, 1, 40)[group] + rng.normal(0.5, 0.4, 40)[group] * x)
    with pm.Model() as model:
        mean, spread = (
            pm.Normal("mean", 0, 5, shape=(2, 1)),
            pm.HalfNormal("spread", 2, shape=(2, 1)),
        )
        effect = mean + spread * pm.Normal("z", shape=(2, 40))
        pm.Normal("y", effect[0, group] + effect[1, group] * x, pm.HalfNormal("sd", 2), observed=y)
    return model


def weak_groups() -> pm.Model:
    """Six noisy group means, which leave the log of their spread skewed."""
    y = np.random.default_rng(3).normal(2, 1.1, 6)
    with pm.Model() as model:
        effect = pm.Normal("mean", 0, 5) + pm.HalfNormal("spread") * pm.Normal("z", shape=6)
        pm.Normal("y", effect, 1, observed=y)
    return model


def gaussian_process() -> pm.Model:
    """Counts whose log rate is a latent Gaussian process at 15 points."""
    x = np.linspace(0, 10, 15)
    counts = np.random.default_rng(4).poisson(np.exp(1 + np.sin(x)))
    with pm.Model() as model:
        kernel = pm.HalfNormal("height", 2) ** 2 * pm.gp.cov.Matern52(1, pm.Gamma("length", 8, 4))
        log_rate = pm.gp.Latent(cov_func=kernel).prior("f", X=x[:, None])
        pm.Poisson("counts", pt.exp(log_rate), observed=counts)
    return model


def volatility() -> pm.Model:
    """Centred stochastic volatility of 150 returns."""
    rng = np.random.default_rng(5)
    returns = rng.normal(0, np.exp(np.cumsum(rng.normal(0, 0.2, 150))))
    with pm.Model() as model:
        start = pm.Normal.dist(0, 5)
        walk = pm.GaussianRandomWalk(
            "walk", sigma=pm.HalfNormal("step"), init_dist=start, shape=150
        )
        pm.Normal("returns", 0, pt.exp(walk), observed=returns)
    return model


def heavy_tails() -> pm.Model:
    """Twenty independent Student-t variables with 4 degrees of freedom."""
    with pm.Model() as model:
        pm.StudentT("x", nu=4, shape=20)
    return model


def independent(size: int = 300) -> pm.Model:
    """Independent normals: a cheap gradient, and no correlation for a metric to find."""
    with pm.Model() as model:
        pm.Normal("x", 0, np.geomspace(0.1, 10, size))
    return model


MODELS: dict[str, Callable[[], pm.Model]] = {
    build.__name__: build
    for build in (
        collinear,
        logistic,
        hierarchical,
        weak_groups,
        gaussian_process,
        volatility,
        heavy_tails,
        independent,
    )
}
