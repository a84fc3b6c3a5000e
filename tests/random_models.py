"""Seeded random regressions and hierarchies, of the kinds that the rewrites cover."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt


def _predictor(rng, rows, name="", spread=1.0):
    """An intercept and some of: a slope, a matrix, dummies, an offset and group effects."""
    groups = int(rng.choice([2, 9, 150]))
    group = rng.integers(groups, size=rows)

    def effects(label):
        sd = pm.HalfNormal(f"{name}{label}_sd")
        if rng.random() < 0.5:
            return pm.Normal(name + label, 0, sd, shape=groups)
        return sd * pm.ZeroSumNormal(name + label, shape=groups)

    def times(label, matrix):
        weights = pm.Normal(name + label, shape=matrix.shape[1])
        data = pm.Data(f"{name}{label}_data", matrix) if rng.random() < 0.5 else matrix
        return pt.dot(data, weights)

    parts = [
        lambda: pm.Laplace(f"{name}slope", 0, 1) * rng.normal(size=rows),
        lambda: times("dense", rng.normal(size=(rows, rng.integers(1, 14))) / 3),
        lambda: times("dummies", np.eye(20)[rng.integers(20, size=rows)]),
        lambda: times("binary", rng.integers(2, size=(rows, 3)) * 1.0),
        lambda: rng.normal(size=rows),
        lambda: effects("level")[group],
        lambda: effects("varying")[group] * rng.integers(2, size=rows),
        lambda: pt.tanh(effects("bent"))[group] * pm.LogNormal(f"{name}gain"),
    ]
    chosen = rng.choice(len(parts), rng.integers(1, 4), replace=False)
    return spread * sum((parts[i]() for i in chosen), pm.Normal(f"{name}intercept"))


def _positive(rng, rows, name):
    """A scale: one, one for each group or row, or one that can leave its support."""
    return [
        lambda: pm.HalfNormal(name),
        lambda: pm.Gamma(name, 2, 1, shape=3)[rng.integers(3, size=rows)],
        lambda: pm.Exponential(name, 1) * rng.uniform(0.5, 2, rows),
        lambda: pt.exp(_predictor(rng, rows, name, 0.3)),
        lambda: pm.Normal(name) + 2,
    ][rng.integers(5)]()


def _mean(rng, eta):
    return [pt.exp, pt.softplus, lambda x: x + 5][rng.integers(3)](eta)


def _chance(rng, eta):
    return {"logit_p": eta} if rng.random() < 0.5 else {"p": pm.math.invlogit(eta)}


def _outcome(kind, rng, rows):
    """Return the distribution's parameters and some data."""
    eta = _predictor(rng, rows)
    reals, counts = rng.normal(size=rows), rng.poisson(rng.choice([0.5, 30]), rows)
    match kind:
        case "Normal" | "LogNormal":
            data = reals if kind == "Normal" else np.exp(reals)
            return {"mu": eta, "sigma": _positive(rng, rows, "sd")}, data
        case "StudentT":
            shapes = {"nu": _positive(rng, rows, "nu"), "sigma": _positive(rng, rows, "sd")}
            return {"mu": eta, **shapes}, reals
        case "Bernoulli":
            return _chance(rng, eta), reals > 0
        case "Binomial":
            return {"n": counts + rng.integers(3, size=rows), **_chance(rng, eta)}, counts
        case "Poisson":
            return {"mu": _mean(rng, eta)}, counts
        case "NegativeBinomial":
            return {"mu": _mean(rng, eta), "alpha": _positive(rng, rows, "alpha")}, counts
        case "Gamma":
            alpha = _positive(rng, rows, "alpha")
            return {"alpha": alpha, "beta": alpha / _mean(rng, eta)}, np.exp(reals)
        case "Beta":
            shares = rng.beta(2, 3, rows)
            return {"mu": pm.math.invlogit(eta), "nu": _positive(rng, rows, "nu")}, shares
        case "Categorical":
            scores = pt.stack([pt.zeros_like(eta), eta, _predictor(rng, rows, "third")], axis=1)
            return {"p": pm.math.softmax(scores, axis=1)}, counts % 3
    ordered = {"transform": pm.distributions.transforms.ordered, "initval": [-1.0, 0.0, 1.0]}
    return {"eta": eta, "cutpoints": pm.Normal("cuts", shape=3, **ordered)}, counts % 4


OUTCOMES = (
    *("Normal", "StudentT", "Bernoulli", "Binomial", "Poisson", "NegativeBinomial", "Gamma"),
    *("LogNormal", "Beta", "Categorical", "OrderedLogistic"),
)


def random_model(kind, seed):
    rng = np.random.default_rng([OUTCOMES.index(kind), seed])
    with pm.Model() as model:
        parameters, data = _outcome(kind, rng, int(rng.choice([5, 131, 1500, 1500])))
        getattr(pm, kind)("y", **parameters, observed=data)
    return model
