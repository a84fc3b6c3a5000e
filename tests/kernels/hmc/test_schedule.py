import pickle
import tracemalloc

import arviz as az
import hard_models as hard
import numpy as np
import pymc as pm
import pytest
from helpers import (
    MAX_Z,
    awkward,
    compiled,
    funnel,
    gaussian,
    normal,
    run_kernel,
    toeplitz,
    warmed_up,
)

from pymc_chmc.kernels.interface import draws_of


def correlated():
    return gaussian(np.linalg.inv(toeplitz(30)))


def test_a_correlated_gaussian_costs_about_one_gradient_a_trajectory():
    positions, records = run_kernel(correlated)
    assert records["split_integrator"].all()
    assert records["n_steps"].sum() < 1.2 * records["n_trajectories"].sum()
    for values in (positions[..., 7], positions[..., 7] ** 2):
        assert az.ess(values) > 2000


def collinear_regression():
    rng = np.random.default_rng(6)
    x = rng.normal(size=(1000, 1)) + rng.normal(size=(1000, 20)) * np.geomspace(0.003, 1, 20)
    with pm.Model() as model:
        mean = x @ pm.Normal("slope", shape=20)
        pm.Normal("y", mean, pm.HalfNormal("sd"), observed=rng.normal(x.sum(axis=1), 0.1))
    return model


def test_split_wins_once_the_metric_is_good_however_it_began():
    assert run_kernel(collinear_regression, 1, chains=10)[1]["split_integrator"].all()


def test_the_path_grows_with_the_slowest_direction():
    lengths = run_kernel(correlated, 1, metric="diag")[1]["path_length"]
    widest = np.sqrt(np.linalg.eigvalsh(toeplitz(30))[-1] * np.sqrt(1.81 / 0.19))
    assert np.all((0.7 * widest < lengths) & (lengths < 2 * widest))


@pytest.mark.parametrize("target", [0.7, 0.95])
def test_acceptance_follows_its_target(target):
    records = run_kernel(normal(50), integrator="leapfrog", target_accept=target)[1]
    assert records["acceptance_rate"].mean() == pytest.approx(target, abs=0.05)


def test_the_kernel_is_fixed_after_warm_up():
    chain = warmed_up(awkward, 0)
    state = chain.state
    before = pickle.dumps((state.plan, state.tuners, state.maps))
    draws_of(chain, 2000)
    assert before == pickle.dumps((state.plan, state.tuners, state.maps))


def test_auto_forms_nothing_of_size_d_squared():
    size = 6000
    warmed_up(funnel, 0, tune=1)
    compiled(normal(size))
    tracemalloc.start()
    warmed_up(normal(size), 0, tune=100)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * size**2 / 4


def test_only_a_slowly_drifting_energy_is_overrelaxed():
    assert warmed_up(funnel, 0, metric="static").state.plan.overrelax
    assert not warmed_up(funnel, 0, metric="static", n_steps=10).state.plan.overrelax
    assert not warmed_up(normal(10), 0).state.plan.overrelax


def test_a_long_way_out_of_the_neck_leaves_no_long_paths_behind():
    lengths = run_kernel(hard.unscaled_hierarchy, 1, chains=100, metric="static")[1]["path_length"]
    assert lengths.max() < 2.5  # the posterior is nearly Gaussian, which needs 1.4


def wide_funnel():
    with pm.Model() as model:
        pm.Normal("x", 0, pm.LogNormal("scale", 0, 1.5), shape=50)
    return model


@pytest.mark.parametrize("cut_at", [150, 1000])
def test_heat_does_not_leave_a_chain_far_out_in_a_funnel(cut_at):
    for seed in range(8):
        chain = warmed_up(wide_funnel, seed, cut_at=cut_at, metric="static")
        assert abs(chain.state.position[0]) < MAX_Z * 1.5
        assert chain.state.plan.temperature == 1
