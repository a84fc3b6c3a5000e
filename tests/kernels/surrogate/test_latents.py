"""The dense map of latent Gaussian processes."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import QUIET, assert_quantiles
from oracle import output_at

import pymc_chmc
from pymc_chmc.kernels.surrogate.latent.density import LatentDensity
from pymc_chmc.kernels.surrogate.latent.laplace import Laplace
from pymc_chmc.kernels.surrogate.latent.split import split
from pymc_chmc.target.density import Density

T = np.linspace(0, 5, 12)[:, None]


def kernel(name="length"):
    return pm.gp.cov.Matern32(1, pm.LogNormal(name, 0, 0.5))


def prior(**how):
    return pm.gp.Latent(cov_func=kernel()).prior("f", T, **how)


def coregional():
    outputs = pm.gp.cov.Coregion(2, B=pt.eye(2) + pm.HalfNormal("shared"), active_dims=[1])
    cov = pm.gp.cov.Matern32(2, pm.LogNormal("length"), active_dims=[0]) * outputs
    return pm.gp.Latent(cov_func=cov).prior("f", np.c_[T, np.arange(12) % 2])


def factor():
    return pt.linalg.cholesky(kernel()(T))


FIELDS = {
    "not centred": prior,
    "centred": lambda: prior(reparameterize=False),
    "looked up, beside slopes": lambda: (
        prior()[np.arange(30) % 12] + np.cos(np.arange(60)).reshape(30, 2) @ pm.Normal("b", shape=2)
    ),
    "scaled outside": lambda: pm.HalfNormal("height") * prior() - pm.Normal("level"),
    "two fields": lambda: prior() + pm.gp.Latent(cov_func=kernel("other")).prior("g", 2 * T),
    "Kronecker": lambda: pm.gp.LatentKron(cov_funcs=[kernel(), kernel("other")]).prior(
        "f", Xs=[T[:4], T[:3]]
    ),
    "coregional": coregional,
    "several outputs": lambda: factor() @ pm.Normal("z", shape=(12, 3)) @ (np.eye(3) + 0.3),
    "outputs by rows": lambda: pm.MvNormal("f", 0, chol=factor(), shape=(3, 12)),
}


@pytest.mark.parametrize("name", FIELDS)
def test_under_a_normal_outcome_the_map_whitens_exactly_and_keeps_the_density(name):
    with pm.Model() as model:
        field = FIELDS[name]().ravel()
        size = field.eval(mode="FAST_COMPILE").size
        pm.Normal("y", field, pm.HalfNormal("sd"), observed=np.sin(np.arange(size)))
    density = Density(model, model.value_vars, model.initial_point(0), {})
    reading, variables = density.read(), [np.r_[x[1]] for x in density.layout.entries]
    exact, rng = (
        LatentDensity(Laplace(split(reading.logp, reading.position, variables))),
        np.random.default_rng(0),
    )
    for _ in range(2):
        position, levels = rng.uniform(-0.5, 0.5, density.size), []
        for _ in range(3):
            exact.whitened = u = rng.normal(size=exact.many.size)
            logp = exact.try_at(position[exact.few])
            exact.keep()
            position[exact.many] = exact.latents()
            assert logp + exact.log_determinant == pytest.approx(output_at(density, position)[-1])
            exact.whiten(position[exact.many])
            np.testing.assert_allclose(exact.whitened, u, atol=1e-7)
            levels.append(logp + u @ u / 2)
        assert np.ptp(levels) < 1e-5


@pytest.mark.parametrize("centred", [False, True])
def test_a_posterior_is_that_of_quadrature(centred):
    """Only three sites have counts, so the field can be integrated out by brute force."""
    t, sites, counts = np.linspace(0, 8, 90)[:, None], [10, 18, 60], np.array([0, 9, 2])
    with pm.Model():
        field = pm.gp.Latent(cov_func=kernel()).prior("f", t, reparameterize=not centred)
        pm.Poisson("y", pt.exp(field[sites]), observed=counts)
        idata = pymc_chmc.sample(2500, chains=2, random_seed=1, **QUIET)
    assert idata.sample_stats["emulated"].all()
    lengths, grid = np.exp(np.linspace(-2.5, 2.2, 95)), np.linspace(-4.5, 4.5, 61)
    f = np.stack(np.meshgrid(grid, grid, grid, indexing="ij"), axis=-1)
    likelihood, masses = np.exp(f @ counts - np.exp(f).sum(axis=-1)), []
    for length in lengths:
        gaps = np.sqrt(3) * np.abs(t[sites] - t[sites].T) / length
        cov = (1 + gaps) * np.exp(-gaps)
        weight = np.exp(-2 * np.log(length) ** 2) / np.sqrt(np.linalg.det(cov))
        joint = likelihood * np.exp(-0.5 * ((f @ np.linalg.inv(cov)) * f).sum(axis=-1))
        masses.append(weight * joint.sum(axis=(1, 2)))
    draws = np.log(idata.posterior["length"]), idata.posterior["f"][..., sites[0]]
    for k, axis in enumerate((np.log(lengths), grid)):
        below = np.cumsum(np.sum(masses, axis=1 - k)) / np.sum(masses)
        edges = axis + (axis[1] - axis[0]) / 2
        assert_quantiles(draws[k], lambda p: np.interp(p, below, edges))  # noqa: B023
