"""For each kind of model, the map is found and makes the latent variables a unit Gaussian."""

import tracemalloc

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import PythonOp, funnel, hmc
from pytensor import sparse as symbolic
from scipy import sparse

from pymc_chmc.maps.interface import Binding, through
from pymc_chmc.native.evaluator import Evaluator
from pymc_chmc.target.density import Density

pytestmark = pytest.mark.usefixtures("_no_c_compiler")
INTERPRETED = {"mode": "FAST_COMPILE"}  # quick to build, and so expensive that every map pays
RNG = np.random.default_rng(0)
GROUP, OTHER, X = np.arange(120) % 20, RNG.integers(6, size=120), RNG.normal(size=120)
Y = RNG.normal(size=20)[GROUP] + RNG.normal(size=20)[GROUP] * X + RNG.normal(size=120)
WALK = np.cumsum(RNG.normal(0, 0.2, 120))
COUNTS = RNG.poisson(np.exp(2.5 + WALK / 2))
CELLS = np.arange(120)
GRID = (np.abs(CELLS[:, None] // 10 - CELLS // 10) + np.abs(CELLS[:, None] % 10 - CELLS % 10)) == 1


def noisy(mean, observed=Y):
    pm.Normal("y", mean, pm.HalfNormal("noise"), observed=observed)


def nested_and_crossed():
    top = pm.Normal("top", pm.Normal("mean"), pm.HalfNormal("scale"), shape=4)
    inner = pm.Normal("inner", top[np.arange(20) % 4], tau=pm.Gamma("precision", 2, 2), shape=20)
    other = pm.Normal("other", shape=6) * pm.Uniform("width", 0, 5)
    noisy(inner[pm.Data("group", GROUP)] + np.eye(6)[OTHER] @ other + pm.Flat("slope") * X)


def _factor():
    return pm.LKJCholeskyCov("factor", n=3, eta=2, sd_dist=pm.HalfNormal.dist())[0]


def correlated():
    effects = pm.MvNormal("effects", pm.Normal("mean", shape=3), chol=_factor(), shape=(20, 3))
    noisy((effects[GROUP] * np.c_[X**0, X, X**2]).sum(axis=1))


def correlated_non_centred():
    effects = pt.dot(_factor(), pm.Normal("z", shape=(3, 20))).T
    noisy(effects[GROUP, 0] + effects[GROUP, 1] * X + effects[GROUP, 2] * X**2)


def autoregressions():
    rho, scale = pm.Normal("rho", 0, 0.3, shape=(3, 2)), pm.HalfNormal("scale", shape=3)
    series = pm.AR("series", rho, scale, init_dist=pm.Normal.dist(shape=(3, 2)), shape=(3, 40))
    noisy(series.ravel(), WALK + Y / 5)


def non_centred_walk():
    steps = pm.Normal("steps", shape=119) * pm.HalfNormal("scale")
    noisy(pt.concatenate([pm.Normal("first")[None], steps]).cumsum(), WALK + Y / 5)


def two_zero_sums():
    first = pm.ZeroSumNormal("first", pm.HalfNormal("scale"), shape=20)
    second = pm.ZeroSumNormal("second", shape=30) * pm.HalfNormal("width")
    noisy(pm.Normal("mean") + first[GROUP] + second[CELLS // 4])


def sparse_design():
    design = symbolic.as_sparse_variable(sparse.csr_matrix(np.eye(20)[GROUP]))
    effects = pm.Normal("effects", 0, pm.HalfNormal("scale"), shape=(20, 1))
    noisy(symbolic.structured_dot(design, effects)[:, 0])


def _kernel():
    return pm.HalfNormal("height") ** 2 * pm.gp.cov.Matern52(1, pm.Gamma("length", 4, 4))


def hilbert_space_process():
    noisy(pm.gp.HSGP(m=[12], c=1.5, cov_func=_kernel()).prior("f", X[:, None]), np.sin(X) + Y / 9)


def two_dimensional_process():
    kernel = pm.gp.cov.ExpQuad(2, pm.Gamma("length", 8, 8, shape=2))
    f = pm.gp.HSGP(m=[3, 3], c=1.5, cov_func=kernel).prior("f", np.c_[X, WALK])
    noisy(f, np.sin(X) + Y / 9)


def periodic_process():
    kernel = pm.gp.cov.Periodic(1, period=3, ls=pm.Gamma("length", 4, 4))
    f = pm.gp.HSGPPeriodic(m=6, scale=pm.HalfNormal("height"), cov_func=kernel)
    noisy(f.prior("f", X[:, None]), np.sin(2 * X) + Y / 9)


def by_einsum():
    effects = pm.Normal("effects", 0, pm.HalfNormal("scale", shape=2), shape=(20, 2))
    noisy(pt.einsum("ij,ij->i", effects[GROUP], np.c_[X**0, X]))


def with_named_dims():
    from pymc import dims

    pm.modelcontext(None).add_coord("group", range(20))
    dims.Normal("effect", 0, dims.HalfNormal("scale"), dims="group")


def _shares(count):
    explained = pm.Beta("explained", 2, 2)
    return pt.sqrt(pm.Dirichlet("shares", np.ones(count)) * explained / (1 - explained))


def split_variance():
    scales = _shares(2)
    first, second = pm.Normal("first", 0, scales[0], shape=20), pm.Normal("second", shape=6)
    noisy(first[GROUP] + scales[1] * second[OTHER])


def local_scales():
    noisy(np.vander(X / 2, 6) @ pm.Normal("slopes", 0, _shares(6)))


def with_a_precision_matrix():
    factor = _factor()
    effects = pm.MvNormal("effects", np.zeros(3), tau=factor @ factor.T, shape=(20, 3))
    noisy(effects[GROUP, 0])


def scale_through_any_function():
    noisy(pm.Normal("effect", 0, pt.erfc(pm.Normal("u", 0, 0.5)), shape=20)[GROUP])


def categories():
    effect = pm.Normal("effect", 0, pm.HalfNormal("scale"), shape=(20, 3))
    pm.Categorical("y", logit_p=effect[GROUP], observed=np.digitize(Y, [-1, 1]))


def latent_process():
    noisy(pm.gp.Latent(cov_func=_kernel()).prior("f", CELLS[:12, None] / 3), WALK[:12])


def binomial():
    log_odds = pm.Normal("effect", pm.Normal("mean"), pm.HalfNormal("scale"), shape=120)
    pm.Binomial("y", 60, pm.math.invlogit(log_odds), observed=np.minimum(COUNTS, 60))


def overdispersed_walk():
    start = pm.Normal.dist(0, 5)
    walk = pm.GaussianRandomWalk("walk", sigma=pm.HalfNormal("scale"), init_dist=start, shape=120)
    pm.NegativeBinomial("y", mu=pt.exp(walk), alpha=pm.Gamma("alpha", 20, 1), observed=COUNTS)


def bym2():
    share = pm.Beta("share", 2, 2)
    mixed = pt.sqrt(share) * pm.ICAR("smooth", W=GRID * 1)
    mixed += pt.sqrt(1 - share) * pm.Normal("rough", shape=120)
    pm.Poisson("y", pt.exp(pm.Flat("mean") + pm.HalfNormal("scale") * mixed), observed=COUNTS)


def ordinal():
    cuts = pm.Normal("cuts", [-1, 1], transform=pm.distributions.transforms.ordered)
    effect = pm.Normal("effect", 0, pm.HalfNormal("scale"), shape=20)
    pm.OrderedLogistic("y", effect[GROUP], cuts, observed=np.digitize(Y, [-1, 1]), compute_p=False)


def fitted(build):
    with pm.Model() as model:
        model = build() or model
    point = model.initial_point(0)
    density = Density(model, model.value_vars, point, INTERPRETED)
    return density, hmc(density).proposal(density.layout.flatten(point))


def misfit(build, reach):
    """Return the mean square of `force + u`, with the scales up to `reach` deviations out."""
    density, (maps, diagonal, scales, _) = fitted(build)
    rng = np.random.default_rng(1)
    points = rng.normal(size=(20, density.size))
    points[:, scales] = rng.uniform(-reach, reach, (20, scales.size))
    points = diagonal.centre + diagonal.scale * points
    forces = through(Binding(maps, Evaluator(density)), points).forces
    return np.square(np.delete(forces + points, scales, axis=1)).mean()


@pytest.mark.parametrize(
    "build",
    [
        funnel,
        nested_and_crossed,
        correlated,
        correlated_non_centred,
        autoregressions,
        non_centred_walk,
        two_zero_sums,
        sparse_design,
        hilbert_space_process,
        two_dimensional_process,
        latent_process,
        by_einsum,
        with_named_dims,
        split_variance,
        local_scales,
        with_a_precision_matrix,
    ],
)
def test_gaussian_latent_variables_are_whitened_exactly_at_any_scale(build):
    assert misfit(build, 3) < 1e-9


@pytest.mark.parametrize(
    "build",
    [
        binomial,
        overdispersed_walk,
        bym2,
        ordinal,
        periodic_process,
        scale_through_any_function,
        categories,
    ],
)
def test_other_outcomes_are_whitened_nearly(build):
    assert misfit(build, 2) < {ordinal: 0.25, categories: 0.1}.get(build, 0.02)


def regression():
    noisy(np.c_[X, X**2] @ pm.Normal("slopes", shape=2))


def through_python():
    noisy(PythonOp()(pm.Normal("effect", 0, pm.HalfNormal("scale"), shape=20))[GROUP])


def test_an_op_that_cannot_be_read_costs_only_its_own_term():
    def of_a_scale():
        pm.Potential("odd", -(PythonOp()(pm.modelcontext(None)["scale"]) ** 2))

    assert misfit(lambda: nested_and_crossed() or of_a_scale(), 3) < 1e-9
    assert misfit(through_python, 1) < 0.25


def convex():
    x = pm.Uniform("x", -1, 1, shape=5, default_transform=None)
    pm.Potential("bowl", ((x * pm.Beta("scale", 2, 2)) ** 2).sum())


@pytest.mark.parametrize("build", [regression, convex])
def test_a_model_that_no_map_suits_gets_none(build):
    assert fitted(build)[1] is None


def test_a_large_crossed_block_is_left_to_the_linear_maps():
    rng = np.random.default_rng(2)
    a, b = rng.integers(400, size=(2, 4000))

    def build():
        effects = pm.Normal("z", shape=(2, 400)) * pm.HalfNormal("scale", shape=(2, 1))
        noisy(effects[0, a] + effects[1, b], rng.normal(size=400)[a] + rng.normal(size=4000))

    density, proposal = fitted(build)
    assert proposal.maps.maps[0].pattern.rows.size < 2 * density.size


@pytest.mark.slow
@pytest.mark.any_pymc
def test_the_fit_forms_nothing_of_size_d_squared():
    size = 20_000
    with pm.Model() as model:
        walk = (
            pm.Normal("mean") + (pm.Normal("steps", shape=size) * pm.HalfNormal("scale")).cumsum()
        )
        noisy(walk, np.random.default_rng(3).normal(np.sin(np.arange(size) / 50)))
    density = Density(model, model.value_vars, model.initial_point(0), INTERPRETED)
    tracemalloc.start()
    proposal = hmc(density).proposal(np.zeros(density.size))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert proposal.maps.stats()["metric_latents"] == size + 1
    assert peak < 8 * size**2 / 10
