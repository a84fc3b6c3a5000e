"""Discrete unknowns, held to full enumeration and quadrature."""

import itertools

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from helpers import (
    MAX_Z,
    QUIET,
    assert_mean,
    handled,
    run_step,
    same_draws_every_way,
)
from pymc.exceptions import SamplingError
from scipy import special, stats

import pymc_chmc
from pymc_chmc import ChaoticHMC
from pymc_chmc.bridge import compat
from pymc_chmc.compiler.symbolic import reference
from pymc_chmc.kernels.discrete.chain import DiscreteChain
from pymc_chmc.report.account import Account

SETTINGS = {"chains": 2, "random_seed": 1, **QUIET}
Y = np.array([0.3, 2.1, -0.4, 1.6, 1.2, 0.1])
MOVES = np.array([[0.7, 0.2, 0.1], [0.1, 0.6, 0.3], [0.3, 0.0, 0.7]])


def labels(x):
    pm.Normal(
        "y", (x * np.arange(3))[pm.Categorical("z", [0.5, 0.48, 0.02], shape=3)], observed=Y[:3]
    )
    return {"z": range(3)}


def groups(x):
    z = pm.Bernoulli("z", logit_p=x, shape=5)
    pm.Normal("y", z[[0, 0, 2, 3]] + x * z[[1, 1, 2, 4]], 0.7, observed=Y[:4])
    return {"z": range(2)}


def two_variables(x):
    z = pm.Bernoulli("z", 0.4, shape=2)
    w = pm.Binomial("w", 2, pt.sigmoid(x + z))
    pm.Normal("y", (x * z + w)[[0, 1, 0, 1]], observed=Y[:4])
    return {"z": range(2), "w": range(3)}


def scalar(x):
    z, w = pm.DiscreteUniform("z", 1, 5), pm.Bernoulli("w", 0.5, shape=2)
    pm.Normal("y", pt.switch(np.arange(6) < z, x, 1.0) + w[[0, 0, 0, 1, 1, 1]], observed=Y)
    return {"z": range(1, 6), "w": range(2)}


def one_after_another(x):
    first = pm.DiscreteUniform("z", 0, 5)
    second = pm.DiscreteUniform("w", first, 5)
    pm.Normal("y", x * (np.arange(6) >= first) * (np.arange(6) < second), observed=Y)
    return {"z": range(6), "w": range(6)}


def failing_checks(x):
    z = pm.DiscreteUniform("z", 0, 3, shape=3)
    pm.Binomial("y", z - np.array([0, 1, 2]), pt.sigmoid(x), observed=[1, 0, 0])
    return {"z": range(4)}


def certain_detection(x):
    z = pm.DiscreteUniform("z", 0, 3, shape=2)
    pm.Binomial("y", z[:, None], pt.clip(0.7 + 0.3 * x, 0, 1), observed=[[2, 2], [0, 0]])
    return {"z": range(4)}


def imputed(x):
    seen = np.ma.masked_less([1, -1, 0, -1, 2], 0)
    z = pm.Categorical("z", pt.special.softmax(x * np.arange(3)), observed=seen)
    pm.Normal("y", x * z, observed=Y[:5])
    return {"z_unobserved": range(3)}


def chain_by_potential(x):
    z = pm.Categorical("z", np.ones(3) / 3, shape=(2, 3))
    pm.Potential("first", pt.log(pt.as_tensor(MOVES))[z[0, :-1], z[0, 1:]].sum())
    pm.Potential("second", pm.logp(pm.Categorical.dist(pt.as_tensor(MOVES)[z[1, :-1]]), z[1, 1:]))
    pm.Normal("y", x * z.ravel(), observed=Y)
    return {"z": range(3)}


def chain_by_scan(x):
    z = pm.Bernoulli("z", 0.5, shape=6)
    logps = pytensor.scan(
        lambda before, now, x: pm.logp(pm.Bernoulli.dist(logit_p=x * (2 * before - 1)), now),
        sequences=[z[:-1], z[1:]],
        non_sequences=[x],
        return_updates=False,
    )
    pm.Potential("moves", logps)
    pm.Normal("y", z, 0.8, observed=Y)
    return {"z": range(2)}


def chain_by_running_total(x):
    z = pm.Bernoulli("z", 0.5, shape=6)
    totals = pytensor.scan(
        lambda before, now, total, x: (
            total + pm.logp(pm.Bernoulli.dist(logit_p=x * (2 * before - 1)), now)
        ),
        sequences=[z[:-1], z[1:]],
        outputs_info=[pt.zeros(())],
        non_sequences=[x],
        return_updates=False,
    )
    pm.Potential("moves", totals[-1])
    pm.Normal("y", z, 0.8, observed=Y)
    return {"z": range(2)}


def vectors(x):
    z, factor = pm.Bernoulli("z", 0.4, shape=3), np.array([[1.0, 0.0], [0.5, 0.7]])
    pm.MvNormal("y", x * z[:, None] * np.array([1, -1]), chol=factor, observed=Y.reshape(3, 2))
    return {"z": range(2)}


def indicators(x):
    z, columns = pm.Bernoulli("z", 0.3, shape=9), np.cos(np.arange(54.0) ** 2).reshape(6, 9)
    pm.Normal("y", pt.dot(columns, z * x), 0.7, observed=Y)
    return {"z": range(2)}


def lattice(x):
    z = pm.Bernoulli("z", 0.5, shape=(3, 3))
    alike = pt.eq(z[1:], z[:-1]).sum() + pt.eq(z[:, 1:], z[:, :-1]).sum()
    pm.Potential("field", 0.3 * x * alike - 2 * x + z[0].sum())
    return {"z": range(2)}


CASES = {
    labels: "element by element",
    groups: "in groups of up to 2",
    two_variables: "element by element",
    scalar: "summed out whole",
    one_after_another: "whole, summed out whole",
    failing_checks: "element by element",
    certain_detection: "element by element",
    imputed: "element by element",
    chain_by_potential: "forward algorithm",
    chain_by_scan: "forward algorithm",
    chain_by_running_total: "forward algorithm",
    vectors: "element by element",
    indicators: "moved between transitions",
    lattice: "moved between transitions",
}


def enumerated(model, supports):
    """Return every joint value, a grid of x, and the posterior mass of each pair."""
    point, grid = model.initial_point(0), np.linspace(-5, 5, 101)
    each = [values for name, values in supports.items() for _ in range(point[name].size)]
    joint, inputs, first = np.array([*itertools.product(*each)]), {}, 0
    for name in supports:
        inputs[model.rvs_to_values[model[name]]] = pt.constant(
            joint[:, first : first + point[name].size].reshape(-1, 1, *point[name].shape)
        )
        first += point[name].size
    inputs[model.rvs_to_values[model["x"]]] = pt.constant(grid[None])
    logps = reference.evaluate([pytensor.graph.vectorize_graph(model.logp(), inputs)], {})[0]
    return joint, grid, special.softmax(np.nan_to_num(logps, nan=-np.inf, neginf=-np.inf))


def by_hand(case):
    """For the cases whose graph NumPy cannot evaluate at all values at once."""
    grid = np.linspace(-5, 5, 101)
    if case is failing_checks:
        joint = np.array([*itertools.product(range(4), repeat=3)])
        each = stats.binom.pmf([1, 0, 0], joint[:, None] - [0, 1, 2], special.expit(grid)[:, None])
        masses = np.nan_to_num(each).prod(axis=2)
    elif case is certain_detection:
        joint = np.array([*itertools.product(range(4), repeat=2)])
        chance = np.clip(0.7 + 0.3 * grid, 0, 1)[:, None]
        masses = stats.binom.pmf([2, 0], joint[:, None], chance).prod(axis=2) ** 2
    elif case is imputed:
        joint = np.array([*itertools.product(range(3), repeat=2)])
        z = np.array([[1, a, 0, b, 2] for a, b in joint])
        masses = special.softmax(np.outer(np.arange(3), grid), axis=0)[z].prod(axis=1)
        masses *= stats.norm.pdf(Y[:5], z[:, None] * grid[:, None]).prod(axis=2)
    elif case is chain_by_potential:
        joint = np.array([*itertools.product(range(3), repeat=6)])
        masses = stats.norm.pdf(Y, joint[:, None] * grid[:, None]).prod(axis=2)
        masses *= MOVES[joint[:, [0, 1, 3, 4]], joint[:, [1, 2, 4, 5]]].prod(axis=1)[:, None]
    else:
        joint = np.array([*itertools.product(range(2), repeat=6)])
        signs = (2 * joint[:, 1:] - 1) * (2 * joint[:, :-1] - 1)
        masses = special.expit(signs[:, None] * grid[:, None]).prod(axis=2)
        masses *= stats.norm.pdf(Y, joint, 0.8).prod(axis=1)[:, None]
    masses *= stats.norm.pdf(grid)
    return joint, grid, masses / masses.sum()


def assert_exact(case):
    with pm.Model() as model:
        supports = case(pm.Normal("x"))
        idata = pymc_chmc.sample(6000, **SETTINGS)
    is_awkward = case in (
        failing_checks,
        certain_detection,
        imputed,
        chain_by_potential,
        chain_by_scan,
        chain_by_running_total,
    )
    joint, grid, masses = by_hand(case) if is_awkward else enumerated(model, supports)
    x = idata.posterior["x"].values
    z = np.concatenate([idata.posterior[name].values.reshape(2, 6000, -1) for name in supports], 2)
    assert_mean(x**2, masses.sum(axis=0) @ grid**2)
    for k in range(z.shape[2]):  # with x, which stale weights would lose
        assert_mean(
            x * (z[..., k] - z[..., k].mean()), (joint[:, k] - z[..., k].mean()) @ masses @ grid
        )
    chances = masses.sum(axis=1)
    rare = np.flatnonzero(chances > 0.002)[chances[chances > 0.002].argmin()]
    for index in {*np.argsort(-chances)[:4], rare}:
        hits, chance = (z == joint[index]).all(axis=2), chances[index]
        ess = min(float(np.squeeze(az.ess(hits * 1.0, method="mean"))), hits.size)
        assert abs(hits.mean() - chance) < MAX_Z * np.sqrt(chance * (1 - chance) / ess)
    assert {*map(tuple, z.reshape(-1, z.shape[2]))} <= {*map(tuple, joint[chances > 0])}
    return idata


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.__name__)
def test_the_joint_posterior_is_that_of_enumeration(case):
    idata = assert_exact(case)
    assert CASES[case] in ", ".join(handled(idata).values())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("case", [labels, groups, two_variables, failing_checks, certain_detection])
def test_so_it_is_in_the_code_for_many_elements(case, monkeypatch):
    monkeypatch.setattr("pymc_chmc.kernels.discrete.sums.summing.FEW_ROWS", 0)
    assert_exact(case)


def test_that_fails_if_the_labels_are_drawn_from_stale_weights(monkeypatch):
    sampled = DiscreteChain._sampled

    def stale(chain, positions, *rows):
        return sampled(chain, np.roll(positions, 1, axis=0), *rows)

    monkeypatch.setattr(DiscreteChain, "_sampled", stale)
    with pytest.raises(AssertionError):
        assert_exact(labels)


@pytest.mark.parametrize("rate", [4.0, 3000.0])
def test_a_count_with_no_bound_goes_far_from_its_start(rate):
    """Thinning a Poisson count leaves the unseen part a Poisson count too."""
    with pm.Model():
        number = pm.Poisson("number", rate, shape=2, initval=[3, 3])
        pm.Binomial("y", number, 0.001, observed=[3, 0])
        pm.Normal("x", number[0] / rate)
        idata = pymc_chmc.sample(4000, **SETTINGS)
    number, unseen = idata.posterior["number"].values, stats.poisson(0.999 * rate)
    assert_mean(number[..., 0], 3 + unseen.mean())
    assert_mean(number[..., 1] > unseen.ppf(0.99), unseen.sf(unseen.ppf(0.99)))
    assert "windows" in handled(idata)["number"]


def test_windows_that_are_far_too_narrow_are_exact_too(monkeypatch):
    monkeypatch.setattr("pymc_chmc.kernels.discrete.windows.FIRST_WIDTH", 2)
    monkeypatch.setattr("pymc_chmc.kernels.discrete.pilots._MOST_PILOTS", 0)
    with pm.Model():
        pm.Poisson("number", pm.Gamma("rate", 3, 1), shape=2)
        number = pymc_chmc.sample(20_000, **SETTINGS).posterior["number"].values
    assert_mean(number[..., 0], 3)
    assert_mean(number[..., 1] >= 9, stats.nbinom(3, 0.5).sf(8))


def segments(counts, cuts):
    """Return the evidence for Poisson segments with Exponential(1) rates, for each row of cuts."""
    ends = np.c_[0 * cuts[:, :1], cuts, np.full(len(cuts), counts.size)]
    totals = np.diff(np.r_[0, counts.cumsum()][ends]) + 1
    return (special.gammaln(totals) - totals * np.log(np.diff(ends) + 1)).sum(axis=1)


def test_a_change_point_in_each_series_costs_no_more_than_its_rows():
    times = np.arange(150)
    counts = np.random.default_rng(0).poisson(np.where(times < [[40], [100]], 20.0, 23.0))
    counts[0, 140:] = 0
    with pm.Model() as model:
        cut, rate = pm.DiscreteUniform("cut", 0, 149, shape=2), pm.Exponential("rate", shape=(2, 2))
        exposure = 20.0 * pt.switch(times < cut[:, None], rate[:, :1], rate[:, 1:])
        pm.Poisson("y", exposure * (times < np.array([[140], [150]])), observed=counts)
        pm.Poisson("impossible_early", 1.0 * (times[:50] < cut[0]), observed=1 * (times[:50] == 9))
    step = ChaoticHMC(model.free_RVs, model=model)
    assert step._sampler.kernel.marginal.code.gradient.cost < 5 * 150**2
    cuts = run_step(model, 3000, step=step).posterior["cut"].values
    for k, seen in enumerate([counts[0, :140], counts[1]]):
        before = np.minimum(times, seen.size)
        totals = np.c_[(first := np.r_[0, seen.cumsum()][before]), seen.sum() - first] + 1
        lengths = np.c_[before, seen.size - before]
        logs = (special.gammaln(totals) - totals * np.log(20 * lengths + 1)).sum(axis=1)
        logs += np.where(times > 9, -np.minimum(times, 50), -np.inf) if k == 0 else 0
        assert_mean(cuts[..., k], special.softmax(logs) @ times)
    assert cuts[..., 0].min() > 9


def test_two_change_points_are_held_since_that_is_faster():
    times = np.arange(80)
    counts = np.random.default_rng(0).poisson(np.where(abs(times - 40) < 15, 3.0, 1.0))
    with pm.Model():
        first, rate = pm.DiscreteUniform("first", 0, 79), pm.Exponential("rate", shape=3)
        second = pm.DiscreteUniform("second", first, 79)
        pm.Poisson("y", rate[1 * (times >= first) + (times >= second)], observed=counts)
        idata = pymc_chmc.sample(4000, **SETTINGS)
    assert all("faster than its sum" in how for how in handled(idata).values())
    cuts = np.transpose(np.triu_indices(80))
    chances = special.softmax(segments(counts, cuts) - np.log(80 - cuts[:, 0]))
    assert_mean(idata.posterior["first"], chances @ cuts[:, 0])
    assert_mean(idata.posterior["second"] - idata.posterior["first"], chances @ np.diff(cuts)[:, 0])


def test_every_chain_finds_a_value_that_its_neighbours_give_no_hint_of():
    rng = np.random.default_rng(0)
    signal = rng.normal(size=1000)
    with pm.Model():
        echo = pt.constant(signal)[pm.DiscreteUniform("lag", 0, 899) + np.arange(100)]
        pm.Normal("y", pm.Normal("gain", 1, 0.1) * echo, observed=rng.normal(signal[77:177]))
        idata = pymc_chmc.sample(50, tune=100, **SETTINGS | {"chains": 8})
    assert (idata.posterior["lag"] == 77).all()


def birds(start=0):
    with pm.Model(coords={"site": list("abcd")}) as model:
        lives = pm.Bernoulli(
            "lives", pm.Beta("share", 2, 2), dims="site", initval=np.full(4, start)
        )
        pm.Deterministic("occupied", lives.sum())
        pm.Binomial("y", 3, 0.4 * lives, observed=[0, 2, 0, 1], dims="site")
        pm.Poisson("visitors", 2 + lives.sum())
    return model


def test_an_impossible_start_is_repaired_and_the_result_goes_with_the_values():
    model = birds()
    idata = pymc_chmc.sample(200, model=model, idata_kwargs={"log_likelihood": True}, **SETTINGS)
    posterior = compat.group(idata, "posterior")
    assert posterior["lives"].dims == ("chain", "draw", "site")
    assert posterior["lives"].dtype == posterior["occupied"].dtype == np.int64
    assert (posterior["lives"].sel(site=["b", "d"]) == 1).all()
    xr.testing.assert_equal(posterior["occupied"], posterior["lives"].sum("site"))
    lives, share = posterior["lives"].values, posterior["share"].values
    likelihood = stats.binom.logpmf([0, 2, 0, 1], 3, 0.4 * lives)
    np.testing.assert_allclose(idata.log_likelihood["y"], likelihood, atol=1e-6)
    lp = likelihood.sum(axis=2) + stats.bernoulli.logpmf(lives, share[..., None]).sum(axis=2)
    lp += stats.beta.logpdf(share, 3, 3) - np.log(5)  # the prior, with its Jacobian
    lp += stats.poisson.logpmf(posterior["visitors"], 2 + lives.sum(axis=2))
    np.testing.assert_allclose(idata.sample_stats["lp"], lp, atol=1e-6)
    assert "accepted" in idata.sample_stats


def test_an_impossible_start_that_cannot_be_repaired_is_named():
    with pm.Model():
        z = pm.Bernoulli("z", 0.5, shape=12, initval=np.zeros(12, int))
        pm.Binomial("y", z.sum(), pm.Beta("p", 2, 2), observed=3)
        with pytest.raises(SamplingError, match=r"density of y,.*initvals for z"):
            pymc_chmc.sample(**SETTINGS)


def model_of(case):
    with pm.Model() as model:
        case(pm.Normal("x"))
    return model


@pytest.mark.parametrize("build", [birds, lambda: model_of(indicators)], ids=["summed", "held"])
def test_every_way_to_run_makes_the_same_draws(build, tmp_path, monkeypatch):
    model = build()
    whole = same_draws_every_way(build, tmp_path, monkeypatch, tune=1000, **SETTINGS)
    by_step = run_step(model, 40, 1000, ChaoticHMC(model.free_RVs, model=model))
    xr.testing.assert_allclose(*(compat.group(x, "posterior") for x in (by_step, whole)))
    goal = pymc_chmc.sample(60, target_ess=300, warm_start=whole, model=model, **SETTINGS)
    assert goal.posterior.attrs["stopped_by"] == "target_ess"
    with pytest.raises(ValueError, match="another model"):
        pymc_chmc.sample(resume=whole, model=model_of(lattice), **QUIET)


def test_the_plain_step_takes_them_unless_another_step_or_its_options_are_given():
    model = model_of(labels)
    step = ChaoticHMC(model=model)

    def handling(step, **options):
        idata = pm.sample(20, tune=20, cores=1, model=model, step=step, **SETTINGS | options)
        return pymc_chmc.explain(idata).sections["Discrete"]

    summed, left = pymc_chmc.explain(model).sections["Discrete"], ["z: left to PyMC's steps"]
    assert "summed out" in summed[0]
    assert handling(step) == summed
    assert handling([step, pm.CategoricalGibbsMetropolis([model["z"]], model=model)]) == left
    assert handling(step, callback=lambda **_: None) == summed
    assert handling(step, categorical_gibbs_metropolis={"proposal": "proportional"}) == left
    assert handling(ChaoticHMC(model.continuous_value_vars, model=model)) == left
    assert handling([step]) == summed


def test_a_model_with_no_vector_code_keeps_pymcs_steps():
    model = model_of(labels)
    assert Account.read(
        pymc_chmc.sample(20, tune=20, cores=1, model=model, rewrite=False, **SETTINGS)
    ).in_pymc_loop
    assert ChaoticHMC(model=model, rewrite=False).var_names == ("x",)
    with pytest.raises(ValueError, match="discrete z, which ChaoticHMC cannot take"):
        ChaoticHMC(model.free_RVs, model=model, rewrite=False)


def test_a_sum_that_costs_too_much_is_not_made():
    steps = np.arange(4000)
    with pm.Model():
        change = pm.DiscreteUniform("change", 0, 3999)
        level = pt.switch(steps < change, pm.Normal("x"), 3.0)
        pm.Normal("y", level, observed=np.sin(steps**2) + 3.0 * (steps >= 700))
        idata = pymc_chmc.sample(200, **SETTINGS | {"chains": 8})
    assert "summed out" not in handled(idata)["change"]
    assert (idata.posterior["change"].median("draw") == 700).all()


def test_a_draw_that_ctrl_c_cut_off_is_not_returned(monkeypatch):
    def interrupted(chain, positions, helds, first):
        if first >= 150:
            raise KeyboardInterrupt
        return sampled(chain, positions, helds, first)

    sampled = DiscreteChain._sampled
    monkeypatch.setattr(DiscreteChain, "_sampled", interrupted)
    monkeypatch.setattr("pymc_chmc.run.pool._LOCAL_NUMBERS", 50 * 4)
    with pytest.warns(UserWarning, match="interrupted"):
        idata = pymc_chmc.sample(tune=100, model=model_of(labels), **SETTINGS | {"chains": 1})
    assert idata.posterior.sizes["draw"] == 50
