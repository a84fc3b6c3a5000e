"""The vector code gives PyMC's own log density and gradient."""

import functools

import numpy as np
import pymc as pm
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from random_models import OUTCOMES, random_model
from scipy import sparse

from pymc_chmc.compiler.symbolic import reference
from pymc_chmc.target.density import Density
from pymc_chmc.target.variables import model_in_use

pytestmark = pytest.mark.usefixtures("_no_c_compiler")
# How far from the start, and the gradient's tolerance there: far out, its terms cancel.
DISTANCES = {0.1: 1e-9, 1.0: 1e-7, 4.0: 1e-3, 30.0: 1e-3}
MORE = [pytest.mark.slow, pytest.mark.any_pymc]


@pytest.fixture(autouse=True)
def _no_safety_net(monkeypatch):
    """A wrong rewrite must fail here, and not be replaced by PyTensor's code."""
    monkeypatch.setattr(reference, "agree", lambda *_: True)


@functools.cache
def steadied(model):
    """PyMC's log density with the rewrites under which log(1 - sigmoid) does not saturate."""
    with pytensor.config.change_flags(cxx=""):
        return model.compile_logp(mode=pytensor.compile.Mode("py", "fast_run"))


def assert_as_pymc(model, distances=DISTANCES):
    """Return the log densities that were compared."""
    point = model.initial_point(0)
    density = Density(model, model.value_vars, point, {})
    assert density.program.remainder is None
    with pytensor.config.change_flags(cxx=""):
        options = {"ravel_inputs": True, "initial_point": point, "mode": "FAST_COMPILE"}
        by_pymc = model.logp_dlogp_function(**options)
    by_pymc.set_extra_values({})
    rng, found, logps = np.random.default_rng(0), np.empty(density.output_size), []
    for distance, tolerance in distances.items():
        for _ in range(3):
            position = density.layout.flatten(point) + rng.normal(0, distance, density.size)
            density(position, found)
            with np.errstate(all="ignore"):
                logp, gradient = by_pymc(position)
            logps.append(logp)
            if not np.isfinite(logp) and np.isfinite(found[-1]):
                logp = steadied(model)(density.layout.unflatten(position))
            if not np.isfinite(logp):
                assert not found[-1] > -np.inf
                continue
            assert found[-1] == pytest.approx(logp, rel=1e-9, abs=1e-9)
            if np.isfinite(logps[-1]) and np.isfinite(gradient).all():
                assert np.abs(found[:-1] - gradient).max() < tolerance * (1 + abs(gradient).max())
    assert np.isfinite(logps[:3]).all()
    return np.array(logps)


@pytest.mark.parametrize("seed", [0, *(pytest.param(s, marks=MORE) for s in (1, 9))])
@pytest.mark.parametrize("kind", OUTCOMES)
def test_a_random_model(kind, seed):
    assert_as_pymc(random_model(kind, seed))


RNG = np.random.default_rng(0)
CODES, TABLE = RNG.integers(12, size=300), RNG.normal(size=(300, 12))
MASK = RNG.random((300, 12)) < 0.05
EXPRESSIONS = {
    "slices": lambda x: pt.concatenate([x[::-2], x[3:5], pt.ones(2)]),
    "tiles": lambda x: pt.tile(x.reshape((3, 4)).T, (2, 3)) * pt.repeat(x[:3], 3),
    "increments": lambda x: x[CODES].inc(x[CODES[::-1]] * TABLE[:, 0] / 9),
    "assignments": lambda x: pt.outer(x, x)[[1, 5], 2:4].set(x[:2]),
    "masks": lambda x: (TABLE * x)[MASK],
    "running sums": lambda x: pt.cumsum(TABLE * x, axis=0).mean(axis=1) + pt.cumsum(x)[CODES],
    "extremes": lambda x: (TABLE * x).max(axis=0) + (TABLE * x).min(axis=1)[:12] + x[:3].prod(),
    "softmax": lambda x: pt.special.log_softmax(TABLE * x, axis=0) + pt.logsumexp(x),
    "switches": lambda x: pt.where(TABLE * x > 0.3, pt.sqrt(abs(x) + 1), pt.clip(x, -0.2, 0.5)),
    "powers": lambda x: (1 + x**2)[CODES] ** (TABLE @ x / 9) + pt.expm1(x / 3)[CODES] ** 3,
    "library": lambda x: pt.erf(x) * pt.cos(x) + pt.arctan(x) * pt.arcsinh(x),
    "products": lambda x: pt.tanh(TABLE[:, :4] @ x.reshape((4, 3))) @ x.reshape((3, 4)),
    "scaled columns": lambda x: (TABLE * x) @ pt.sin(x) + pt.dot(MASK * x, x[::-1]),
    "scaled rows": lambda x: (TABLE * x[CODES, None]) @ x + (TABLE * x) @ np.arange(12.0) / 9,
    "row sums": lambda x: (np.tile(TABLE, 2) * pt.concatenate([x, x**2])).sum(axis=1),
    "column sums": lambda x: (np.tile(MASK.T, (2, 1)) * pt.tile(x, 2)[:, None]).sum(axis=0),
    "sparse": lambda x: pytensor.sparse.structured_dot(sparse.csr_matrix(TABLE * MASK), x[:, None]),
}


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_an_expression(name):
    with pm.Model() as model:
        values = EXPRESSIONS[name](pm.Normal("x", shape=12)).ravel()
        pm.Potential("term", pt.sin(values + pt.arange(values.size)).sum())
    assert_as_pymc(model, {0.1: 1e-9, 1.0: 1e-9})


@pytest.mark.parametrize("latent", [False, True])
def test_a_gaussian_process(latent):
    t, y = TABLE[:40, :1], TABLE[:40, 1]
    with pm.Model() as model:
        kernel = pm.HalfNormal("height") ** 2 * pm.gp.cov.Matern32(1, pm.Gamma("length", 2, 4))
        if latent:
            pm.Bernoulli("y", logit_p=pm.gp.Latent(cov_func=kernel).prior("f", t), observed=y > 0)
        else:
            pm.gp.Marginal(cov_func=kernel).marginal_likelihood("y", t, y, pm.HalfNormal("sd"))
    assert_as_pymc(model, {0.1: 1e-7, 0.5: 1e-7})


def test_correlated_effects():
    with pm.Model() as model:
        factor = pm.LKJCholeskyCov("factor", n=3, eta=2, sd_dist=pm.Exponential.dist(1))[0]
        effect = pm.MvNormal("effect", np.zeros(3), chol=factor, shape=(12, 3))
        pm.Normal("y", (effect[CODES] * TABLE[:, :3]).sum(axis=1), observed=TABLE[:, 4])
    assert_as_pymc(model, {0.1: 1e-9, 1.0: 1e-7})


@pytest.mark.parametrize(
    "observe",
    [
        lambda x: pm.Normal("y", 0, x[CODES], observed=TABLE[:, 0]),
        lambda x: pm.Poisson("y", x[CODES], observed=CODES % 2),
        lambda x: pm.Bernoulli("y", x[CODES] / 2, observed=CODES % 2),
        lambda x: pm.Uniform("y", -9, 5 * x[CODES], observed=TABLE[:, 0]),
        lambda x: pm.MvNormal("y", np.zeros(12), pt.diag(x) + 0.1, observed=TABLE),
    ],
)
def test_outside_the_support(observe):
    with pm.Model() as model:
        observe(pm.Normal("x", 1, shape=12))
    assert not np.isfinite(assert_as_pymc(model, {0.01: 1e-9, 3.0: 1e-9})[3:]).any()


@pytest.mark.parametrize("covariate", [np.positive, np.sign])
@pytest.mark.parametrize("groups", [1, 7, 100])
def test_data_with_a_huge_mean_lose_no_digits(groups, covariate):
    rng = np.random.default_rng(1)
    group, x = rng.integers(groups, size=20_000), covariate(rng.normal(size=20_000))
    noise = (1e8 + rng.normal(size=x.size)) - 1e8
    with pm.Model() as model:
        mean = pm.Flat("level", shape=groups)[group] + pm.Flat("slope") * x
        pm.Normal("y", mean, pm.HalfFlat("sd"), observed=1e8 + noise)
    density = Density(model, model.value_vars, model.initial_point(), {})
    found = np.empty(density.output_size)
    density(np.r_[np.full(groups, 1e8), 2.0**-7, 0.0], found)
    residual = noise - 2.0**-7 * x
    squares = residual @ residual
    expected = [*np.bincount(group, residual), residual @ x, squares - x.size + 1]
    np.testing.assert_allclose(found[:-1], expected, atol=1e-3)  # a rounding of 10⁸ in each row
    assert found[-1] == pytest.approx(-(squares + x.size * np.log(2 * np.pi)) / 2, abs=1e-5)
    assert density.cost() < x.size / 4 + 25 * groups  # so the rows are gone


@pytest.mark.parametrize("groups", [9, 150])
@pytest.mark.parametrize("slopes", [0, 1, 2])
@pytest.mark.parametrize("covariates", ["discrete", "continuous", "with scales"])
@pytest.mark.any_pymc
def test_a_mixed_model_keeps_a_row_a_group_for_each_varying_effect(covariates, slopes, groups):
    rng = np.random.default_rng(2)
    # Some groups have fewer rows than effects.
    group = np.r_[np.arange(groups), 0, rng.integers(3, groups, size=4000)]
    x = rng.normal(size=(group.size, 4))
    x = np.sign(x[:, :3]) if covariates == "discrete" else x
    with pm.Model() as model:
        mean = x @ pm.Normal("shared", shape=x.shape[1]) + pm.Normal("level", shape=groups)[group]
        for k in range(slopes):
            mean += pm.Normal(f"slope_{k}", shape=groups)[group] * x[:, k]
        sd = pm.HalfNormal("sd", shape=groups)[group] if covariates == "with scales" else 0.7
        pm.Normal("y", mean, sd, observed=rng.normal(size=group.size))
    assert_as_pymc(model)
    if covariates != "with scales":
        logp = Density(model, model.value_vars, model.initial_point(), {})
        assert logp.cost() < 5000 + 40 * groups * (1 + slopes)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "family",
    [
        "gaussian",
        "t",
        "bernoulli",
        "poisson",
        "negativebinomial",
        "gamma",
        "beta",
        "categorical",
        "cumulative",
    ],
)
def test_bambis_models_are_vector_code_alone_with_pymcs_density(family):
    import bambi
    import pandas as pd

    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=300), "g": rng.choice(list("abcde"), 300)})
    counts = rng.integers(2 if family == "bernoulli" else 4, size=300)
    data["y"] = rng.uniform(size=300) if family in ("gaussian", "t", "gamma", "beta") else counts
    if family in ("categorical", "cumulative"):
        data["y"] = pd.Categorical(counts, ordered=True)
    link = "log" if family == "gamma" else None
    model = bambi.Model("y ~ x + (1|g)", data, family=family, link=link)
    assert_as_pymc(model_in_use(model), {0.1: 1e-9, 1.0: 1e-7})


def test_rows_that_are_summed_into_a_covariance_keep_their_gradient():
    group, x = RNG.integers(5, size=900), RNG.normal(size=900)
    with pm.Model() as model:
        spread = pt.exp(pm.Normal("effect", shape=5)[group] * x).mean()
        pm.MvNormal("y", np.zeros(12), spread * np.eye(12) + 0.1, observed=TABLE[:3])
    assert_as_pymc(model, {0.3: 1e-9})


def test_cutpoints_that_are_out_of_order_are_impossible():
    with pm.Model() as model:
        cuts = pm.Normal("cuts", [-0.5, 0, 0.5])
        pm.OrderedLogistic("y", pm.Normal("slope") * TABLE[:, 0], cuts, observed=CODES % 2 * 3)
    assert not np.isfinite(assert_as_pymc(model, {0.01: 1e-9, 1.0: 1e-9, 1.1: 1e-9})[3:]).all()
