"""Single tuners, on draws with known answers."""

import itertools

import numpy as np
import pytest
from helpers import toeplitz

from pymc_chmc.kernels.hmc.warmup.integrator_choice import split_advantage
from pymc_chmc.kernels.stats import STATS
from pymc_chmc.maps.diagonal import Diagonal
from pymc_chmc.maps.fitting.bend_fit import fit_bends
from pymc_chmc.maps.fitting.linear_fit import fit_linear
from pymc_chmc.maps.fitting.tuning import Evidence
from pymc_chmc.maps.interface import Composition
from pymc_chmc.maps.low_rank import LowRank


def fit(positions, gradients, kind="auto"):
    current = Composition([Diagonal(np.zeros(positions.shape[1]), np.ones(positions.shape[1]))])
    with np.errstate(all="ignore"):
        return fit_linear(kind, Evidence(positions, gradients, 1e6, current, True, True)).linear


def covariance(maps):
    identity = np.eye(maps.find(Diagonal).scale.size)
    root = maps.inverse(identity, identity)[1]
    return root @ root.T


def test_dense_fit_is_exact_for_a_gaussian_from_any_points():
    positions = np.random.default_rng(0).normal(0, 3, (25, 12))
    metric = fit(positions, (1.5 - positions) @ np.linalg.inv(toeplitz(12)), "dense")
    np.testing.assert_allclose(covariance(metric), toeplitz(12), atol=1e-6)
    np.testing.assert_allclose(metric.find(Diagonal).centre, 1.5, atol=1e-6)


@pytest.mark.parametrize("kind", ["auto", "low_rank", "dense"])
@pytest.mark.parametrize("value", [np.nan, np.inf, 1e200])
def test_the_linear_fit_survives_any_spoilt_entry(kind, value):
    for count, field, row in itertools.product([12, 20, 200], [0, 1], [0, -1]):
        arrays = np.random.default_rng(0).normal(size=(2, count, 32))
        arrays[field, row, 1:] = value
        assert np.isfinite(fit(*arrays, kind).find(Diagonal).scale).all()


def test_low_rank_fit_finds_a_wide_direction_from_fewer_draws_than_dimensions():
    rng, size = np.random.default_rng(1), 2000
    wide = rng.choice([-1, 1], size) / np.sqrt(size)
    truth = LowRank(wide[None], np.array([30.0]))
    whitened = rng.normal(size=(200, size))
    metric = fit(truth.power(whitened, 1.0), truth.power(-whitened, -1.0)).find(LowRank)
    assert abs(metric.directions[metric.stretch.argmax()] @ wide) > 0.95
    assert metric.stretch.max() > 10
    np.testing.assert_allclose(
        metric.directions @ metric.directions.T, np.eye(metric.stretch.size), atol=1e-12
    )


def test_auto_stays_near_diagonal_when_there_is_no_correlation():
    positions = np.random.default_rng(2).standard_t(4, (200, 300))
    metric = fit(positions, -5 * positions / (4 + positions**2))
    assert metric.stats().get("metric_rank", 0) <= 3


@pytest.mark.parametrize("kind", ["diag", "low_rank", "dense", "auto"])
@pytest.mark.parametrize("moving", [0, 1, 3])
def test_a_still_chain_or_a_constant_gradient_gives_a_usable_metric(kind, moving):
    positions = np.full((40, 3), 0.1)
    positions[:, :moving] += np.random.default_rng(3).normal(size=(40, moving))
    metric = fit(positions, np.full((40, 3), 0.7), kind)
    eigenvalues = np.linalg.eigvalsh(covariance(metric))
    assert np.isfinite(metric.find(Diagonal).centre).all()
    assert 1e-6 < eigenvalues.min() <= eigenvalues.max() < 1e6


def test_a_skewed_coordinate_is_bent_unless_it_lies_on_a_ridge():
    rng = np.random.default_rng(4)
    skewed, noise = np.log(rng.exponential(size=300)), rng.normal(size=300)
    slope = 1 - np.exp(skewed)
    apart = np.c_[noise, skewed], np.c_[-noise, slope]
    assert fit_bends(*apart, fit(*apart)).coordinates.tolist() == [1]
    ridge = np.c_[skewed + 0.01 * noise, skewed], np.c_[-100 * noise, slope + 100 * noise]
    assert not fit_bends(*ridge, fit(*ridge)).coordinates.size


def test_an_integrator_that_sticks_in_the_tails_loses():
    records = np.zeros(200, STATS)
    records["lp"] = np.random.default_rng(5).normal(size=200)
    records["split_integrator"][::2] = True
    records["n_steps"] = np.where(records["split_integrator"], 2, 3)
    records["acceptance_rate"], records["path_length"] = 0.9, 1.0
    assert split_advantage(records, 2, 1e6) == pytest.approx(1.5, rel=0.01)
    assert split_advantage(records, 10**6, 1e6) < 1  # the sub-steps now outweigh the gradient
    from_tail = np.roll(records["lp"] < -0.7, 1)
    records["acceptance_rate"][from_tail & records["split_integrator"]] = 0.1
    assert split_advantage(records, 2, 1e6) < 1
