import numpy as np
import pymc as pm
import pytest
from helpers import (
    MAX_Z,
    assert_mean,
    assert_normal,
    assert_quantiles,
    awkward,
    awkward_draws,
    awkward_uniforms,
    funnel,
    normal,
    run_kernel,
    warmed_up,
)
from scipy import stats

from pymc_chmc import KineticEnergy
from pymc_chmc.kernels.hmc.integrators import MOMENTUM
from pymc_chmc.kernels.interface import draws_of


@pytest.mark.parametrize("integrator", ["leapfrog", "split", "auto"])
@pytest.mark.parametrize("metric", ["diag", "low_rank", "dense", "auto"])
def test_long_runs_match_quantiles(metric, integrator):
    positions, records = run_kernel(awkward, 8000, metric=metric, integrator=integrator)
    for uniform in awkward_uniforms(positions):
        assert_quantiles(uniform, lambda p: p)
    ranks = {"diag": [0], "low_rank": range(1, 7), "dense": [7], "auto": range(1, 8)}[metric]
    assert set(records["metric_rank"].ravel()) <= set(ranks)
    assert integrator == "auto" or (records["split_integrator"] == (integrator == "split")).all()


@pytest.mark.parametrize(
    "options",
    [
        {"coupling": 0},
        {"coupling": 10},
        {"refresh": 0.3},
        {"n_steps": 8},
        {"path_length": 2},
        {"step_size": 0.2},
        {"max_steps": 6},
    ],
    ids=str,
)
def test_every_mode_is_exact(options):
    for uniform in awkward_uniforms(run_kernel(awkward, 8000, **options)[0]):
        assert_quantiles(uniform, lambda p: p, (0.05, 0.5, 0.95))


@pytest.mark.parametrize("size", [1, 2, 3, 5])
def test_small_and_odd_dimensions(size):
    positions, records = run_kernel(normal(size), 4000)
    for coordinate in range(size):
        assert_quantiles(positions[..., coordinate], stats.norm.ppf)
    kinetic = KineticEnergy().energy(KineticEnergy().draw((10**6, size), rng=0)).mean()
    assert_mean(records["energy"] + records["lp"], kinetic)


def transitions_from(chain, starts, count):
    ends, retried = np.empty_like(starts), 0
    for start, end in zip(starts, ends, strict=True):
        chain.move_to(start)
        chain.state.unbilled = 0
        chain.state.phase[MOMENTUM] = np.nan
        positions, records = draws_of(chain, count)
        end[:] = positions[-1]
        retried += records["retries"].any()
    assert (ends != starts).any(axis=1).mean() > 0.5
    return ends, retried / len(starts)


def assert_uniform(values):
    assert stats.kstest(values, "uniform").pvalue > 1e-4
    for share in ((values < 0.02).mean(), (values > 0.98).mean()):
        assert abs(share - 0.02) < MAX_Z * np.sqrt(0.02 * 0.98 / len(values))


@pytest.mark.parametrize(
    "options", [{"integrator": "leapfrog"}, {"integrator": "split"}, {"refresh": 0.1}], ids=str
)
def test_transitions_leave_exact_draws_exact(options):
    chain = warmed_up(awkward, 0, **options)
    chain.state.tuners["step"] *= 2  # so that rejections and retries are common
    starts = awkward_draws(np.random.default_rng(1), 20_000)
    ends, retried = transitions_from(chain, starts, 4)
    assert retried > 0.2
    for uniform in awkward_uniforms(ends):
        assert_uniform(uniform)


@pytest.mark.parametrize("size", [1, 2, 7])
def test_overrelaxation_keeps_the_energys_law_and_opposes_the_last_one(size):
    chain = warmed_up(normal(size), 0, tune=0, step_size=1e-9, n_steps=1)
    chain.state.plan = chain.state.plan._replace(overrelax=True)
    records = draws_of(chain, 20_000)[1]
    kinetic = records["energy"] + records["lp"]  # so short a path leaves it as it was drawn
    exact = KineticEnergy().energy(KineticEnergy().draw((10**6, size), rng=1))
    assert_quantiles(kinetic[None], lambda p: np.quantile(exact, p))
    # The correlation between opposite order statistics of six uniforms.
    correlation = stats.spearmanr(kinetic[1:], kinetic[:-1]).statistic
    assert abs(correlation + 4 / 7) < MAX_Z / np.sqrt(len(kinetic))


@pytest.mark.parametrize(("max_steps", "overrelax"), [(1024, False), (1024, True), (20, False)])
def test_retries_leave_the_funnel_invariant(max_steps, overrelax):
    rng = np.random.default_rng(2)
    log_variance = rng.normal(0, 3, (20_000, 1))
    starts = np.hstack([log_variance, rng.normal(size=(20_000, 9)) * np.exp(log_variance / 2)])
    chain = warmed_up(funnel, 0, tune=0, max_steps=max_steps)
    chain.state.plan = chain.state.plan._replace(overrelax=overrelax)
    ends, retried = transitions_from(chain, starts, 8)
    assert retried > 0.2
    assert_uniform(stats.norm(0, 3).cdf(ends[:, 0]))
    assert_uniform(stats.chi2(9).cdf((ends[:, 1:] ** 2).sum(axis=1) / np.exp(ends[:, 0])))


def cliff():
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Potential("cliff", pm.math.switch(x > 0, -4.0, 0.0))
    return model


def test_a_jump_in_the_density_is_crossed_and_is_no_divergence():
    positions, records = run_kernel(cliff, 10_000)
    assert_mean(positions[..., 0] > 0, 1 / (1 + np.exp(4)))
    assert records["diverging"].mean() < 1e-3


def test_one_period_stalls_ordinary_hmc_but_not_the_chaotic_one():
    period = {"step_size": 2 * np.pi / 100, "n_steps": 100, "scaling": [1, 1], "tune": 0}
    stalled = run_kernel(normal(2), 300, coupling=0, start=[1, -1], **period)[0]
    assert np.abs(stalled - [1, -1]).max() < 0.1
    mixed = run_kernel(normal(2), 2000, coupling=1, start=[1, -1], **period)[0]
    assert_normal(mixed[..., 0])


def test_the_papers_mode_is_the_papers_algorithm():
    precision, step, n_steps = np.array([4.0, 0.25, 2.0]), 0.1, 7
    x = np.array([0.3, -0.2, 0.5])
    options = {"step_size": step, "n_steps": n_steps, "scaling": precision}
    positions, records = draws_of(warmed_up(normal(3), 5, tune=0, start=x, **options), 1)

    def energy(x, p):
        a, b, c = p**2 / precision
        return (x @ x + a + b + a * b + c) / 2

    p = KineticEnergy().draw(3, rng=5) * np.sqrt(precision)
    before = energy(x, p)
    for _ in range(n_steps):
        p = p - step / 2 * x
        partner = np.array([p[1] ** 2 / precision[1], p[0] ** 2 / precision[0], 0])
        x = x + step * p / precision * (1 + partner)
        p = p - step / 2 * x
    np.testing.assert_allclose(positions[0], x)
    assert records["energy_error"][0] == pytest.approx(energy(x, p) - before)


def heavy_tail():
    with pm.Model() as model:
        pm.MvStudentT("x", nu=5, scale=np.eye(3) / 3)
    return model


def test_one_split_step_does_not_trap_a_chain_in_a_heavy_tail():
    chain = warmed_up(heavy_tail, 0, tune=0, integrator="split", scaling=[2.5] * 3)
    chain.state.tuners["step"] = 2.0
    moved = []
    for _ in range(8000):
        chain.move_to(start := np.array([2.0, 1.5, 0.0]))
        moved.append((draws_of(chain, 1)[0][0] != start).any())
    assert np.mean(moved) > 0.31  # 0.26 if only a rise in the energy fails a step
