"""Discrete unknowns as first written, beside pm.sample and NumPyro's enumeration."""

import time
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_chmc
from benchmarks import peers_in_jax
from benchmarks.measure import SAMPLERS, SETTINGS, in_new_process, peak_mb, show, smallest_ess
from pymc_chmc.report.scores import diagnostic, scalar_draws


def _points(rows: int) -> np.ndarray:
    rng = np.random.default_rng(1)
    return rng.normal(np.array([-3.0, 0.5, 4.0])[rng.integers(3, size=rows)])


def mixture(rows: int = 1000) -> pm.Model:
    """A label for each point."""
    with pm.Model() as model:
        label = pm.Categorical("label", pm.Dirichlet("weights", np.ones(3)), shape=rows)
        mean = pm.Normal("mean", [-3, 0, 3], 3, transform=pm.distributions.transforms.ordered)
        pm.Normal("y", mean[label], pm.HalfNormal("sd"), observed=_points(rows))
    return model


def mixture_in_numpyro() -> None:
    import numpyro
    from numpyro import distributions as d

    weights = numpyro.sample("weights", d.Dirichlet(np.ones(3)))
    mean = numpyro.sample("mean", d.ImproperUniform(d.constraints.ordered_vector, (), (3,)))
    numpyro.factor("prior", d.Normal(np.array([-3.0, 0, 3]), 3).log_prob(mean).sum())
    sd = numpyro.sample("sd", d.HalfNormal(1.0))
    with numpyro.plate("points", 1000):
        label = numpyro.sample("label", d.Categorical(weights), infer={"enumerate": "parallel"})
        numpyro.sample("y", d.Normal(mean[label], sd), obs=_points(1000))


def _sightings() -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(2)
    height = rng.normal(size=500)
    return height, rng.binomial(4, 0.4 * (rng.logistic(height) > 0))


def presence() -> pm.Model:
    """Whether each of 500 ponds holds newts, from four visits."""
    height, seen = _sightings()
    with pm.Model() as model:
        a = pm.Normal("a", 0, 2, shape=2)
        holds = pm.Bernoulli("holds", logit_p=a[0] + a[1] * height, initval=np.ones(500, int))
        pm.Binomial("y", 4, holds * pm.Beta("detection", 2, 2), observed=seen)
    return model


def presence_in_numpyro() -> None:
    import numpyro
    from numpyro import distributions as d

    (height, seen), detection = _sightings(), numpyro.sample("detection", d.Beta(2.0, 2.0))
    a = numpyro.sample("a", d.Normal(0.0, 2.0).expand([2]).to_event(1))
    with numpyro.plate("ponds", 500):
        holds = numpyro.sample(
            "holds", d.Bernoulli(logits=a[0] + a[1] * height), infer={"enumerate": "parallel"}
        )
        numpyro.sample("y", d.Binomial(4, holds * detection + 1e-12), obs=seen)


def hidden_chain() -> pm.Model:
    """Two states over 400 steps."""
    rng = np.random.default_rng(3)
    y = rng.normal(2.0 * (np.cumsum(rng.random(400) < 0.08) % 2))
    with pm.Model() as model:
        state, moves = (
            pm.Bernoulli("state", 0.5, shape=400),
            pm.Dirichlet("moves", np.eye(2) * 4 + 1),
        )
        pm.Potential("chain", pt.log(moves)[state[:-1], state[1:]])
        pm.Normal("y", pm.Normal("low") + pm.LogNormal("gap", 0.5, 0.5) * state, observed=y)
    return model


def counts() -> pm.Model:
    """An unbounded count at each of 100 sites, from three partial counts."""
    rng = np.random.default_rng(4)
    seen = rng.binomial(rng.poisson(6, 100)[:, None], 0.5, (100, 3))
    with pm.Model() as model:
        number = pm.Poisson(
            "number", pm.Gamma("rate", 2, 0.2), initval=seen.max(axis=1) + 2, shape=100
        )
        pm.Binomial("y", number[:, None], pm.Beta("detection", 2, 2), observed=seen)
    return model


def indicators() -> pm.Model:
    """Which of 30 predictors belong in a regression. This cannot be summed."""
    rng = np.random.default_rng(5)
    x = rng.normal(size=(120, 30))
    with pm.Model() as model:
        slopes = pm.Bernoulli("included", 0.2, shape=30) * pm.Normal("slope", shape=30)
        y = rng.normal(x[:, :4] @ [0.8, -0.5, 0.3, 0.2])
        pm.Normal("y", pt.dot(x, slopes), pm.HalfNormal("sd"), observed=y)
    return model


def _score(build: Any, sampler: str, seeds: int) -> pd.Series:
    """A discrete variable counts by the ESS of its mean."""
    rows = []
    for seed in range(seeds + 1):  # the first warms the caches
        with build() as model:
            idata = SAMPLERS[sampler](
                draws=1000 if seed else 5, tune=1000 if seed else 20, random_seed=seed, **SETTINGS
            )
        if seed:
            real, whole = (
                scalar_draws(
                    idata, [v.name for v in model.free_RVs if ("float" in v.dtype) == kind]
                )[0]
                for kind in (True, False)
            )
            ess = min(smallest_ess(real), np.nanmin(diagnostic("ess", whole, method="mean")))
            rate = ess / idata.posterior.attrs["sampling_time"]
            rows.append({"ESS": ess, "r-hat": diagnostic("rhat", real).max(), "/s run": rate})
    return pd.DataFrame(rows).median()


def growth(rows: int) -> list[float]:
    """Return the seconds of sampling, and the peak MB that the call adds."""
    model = mixture(rows)
    pymc_chmc.sample(5, tune=20, model=mixture(100), **SETTINGS)
    before, began = peak_mb(), time.perf_counter()
    idata = pymc_chmc.sample(model=model, var_names=["mean", "sd"], random_seed=1, **SETTINGS)
    return [time.perf_counter() - began, idata.posterior.attrs["sampling_time"], peak_mb() - before]


def main(seeds: int) -> None:
    in_numpyro, table = {mixture: mixture_in_numpyro, presence: presence_in_numpyro}, {}
    for build in (mixture, presence, hidden_chain, counts, indicators):
        ours, theirs = _score(build, "sample", seeds), _score(build, "PyMC", 1)
        row = {
            **ours,
            "over pm.sample": ours["/s run"] / theirs["/s run"],
            "its r-hat": theirs["r-hat"],
        }
        table[build.__name__] = row
    for build, enumerated in in_numpyro.items():  # last, since JAX's threads do not survive a fork
        row = table[build.__name__]
        row["over NumPyro"] = row["/s run"] / peers_in_jax.of_numpyro_model(enumerated)
    show(pd.DataFrame(table).T)
    sizes = {rows: in_new_process(growth, rows) for rows in (10**3, 10**4, 10**5)}
    show(pd.DataFrame(sizes, index=["call, s", "run, s", "peak MB"]).T)
