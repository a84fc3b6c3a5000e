"""One gradient's time as vector code and as PyTensor compiles it, for each kind of outcome."""

import time
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from benchmarks.measure import geometric_mean, show
from pymc_chmc.native import blas
from pymc_chmc.native.evaluator import Evaluator
from pymc_chmc.target.density import Density

ROWS, COLUMNS, GROUPS = 20_000, 8, 100
OUTCOMES = (
    *("Normal", "LogNormal", "StudentT", "Bernoulli", "Binomial", "Poisson", "NegativeBinomial"),
    *("Gamma", "Beta", "Categorical", "OrderedLogistic"),
)


def _parameters(outcome: str, eta: Any) -> dict[str, Any]:
    match outcome:
        case "Normal" | "LogNormal":
            return {"mu": eta, "sigma": pm.HalfNormal("sd")}
        case "StudentT":
            return {"mu": eta, "sigma": pm.HalfNormal("sd"), "nu": pm.Gamma("nu", 2, 0.1)}
        case "Bernoulli":
            return {"logit_p": eta}
        case "Binomial":
            return {"n": np.arange(ROWS) % 20 + 1, "logit_p": eta}
        case "Poisson":
            return {"mu": pt.exp(eta)}
        case "NegativeBinomial":
            return {"mu": pt.exp(eta), "alpha": pm.Gamma("alpha", 4, 1)}
        case "Gamma":
            return {"alpha": (alpha := pm.Gamma("alpha", 4, 1)), "beta": alpha / pt.exp(eta)}
        case "Beta":
            return {"mu": pm.math.invlogit(eta), "nu": pm.Gamma("nu", 40, 1)}
        case "Categorical":
            return {"p": pm.math.softmax(eta[:, None] * pm.Normal("gain", shape=4), axis=1)}
    ordered = {"transform": pm.distributions.transforms.ordered, "initval": [-1.0, 0.0, 1.0]}
    return {"eta": eta, "cutpoints": pm.Normal("cuts", [-3, 0, 3], 0.3, **ordered)}


def regression(outcome: str) -> pm.Model:
    """Continuous predictors, so that no rows repeat, and a varying intercept."""
    rng = np.random.default_rng(0)
    x, group = rng.normal(size=(ROWS, COLUMNS)), rng.integers(GROUPS, size=ROWS)
    with pm.Model() as model:
        level = pm.Normal("level", 0, pm.HalfNormal("spread", 0.5), shape=GROUPS)
        eta = level[group] + x @ pm.Normal("slope", 0, 0.2, shape=COLUMNS)
        family, parameters = getattr(pm, outcome), _parameters(outcome, eta)
        data = pm.draw(family.dist(**parameters), random_seed=0, mode="FAST_COMPILE")
        extra = {"compute_p": False} if outcome == "OrderedLogistic" else {}
        family("y", **parameters, observed=data, **extra)
    return model


def microseconds(model: pm.Model) -> dict[str, float]:
    """Return the best of several timings of each kind of code, taken in turns."""
    point, evaluators = model.initial_point(0), {}
    for name, rewrite in (("PyTensor", False), ("vector", True)):
        density = Density(model, model.value_vars, point, {}, rewrite)
        evaluators[name] = Evaluator(density)
    # Batches stay in the cache, as a chain's vectors do. Fresh pages would cost up to 2 µs a row.
    rows = int(np.clip(min(3e7 / density.cost(), 2**14 / density.size), 4, 2000))
    batches = int(np.clip(3e7 / density.cost() / rows, 5, 100))
    points = density.layout.flatten(point) + np.random.default_rng(0).uniform(
        -0.1, 0.1, (rows, density.size)
    )
    best = dict.fromkeys(evaluators, np.inf)
    for name in list(evaluators) * 7:
        with blas.one_thread:  # as while chains run
            began = time.perf_counter()
            for _ in range(batches):
                evaluators[name].map(points)
            best[name] = min(best[name], 1e6 * (time.perf_counter() - began) / (rows * batches))
    return best


def main(seeds: int) -> None:
    table = pd.DataFrame({outcome: microseconds(regression(outcome)) for outcome in OUTCOMES}).T
    table["ratio"] = table["PyTensor"] / table["vector"]
    show(table)
    print(f"Geometric mean: {geometric_mean(table['ratio']):.1f}")
