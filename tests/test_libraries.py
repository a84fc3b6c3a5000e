"""Real libraries, which call `pm.sample` themselves."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from helpers import MAX_Z, QUIET, assert_mean

import pymc_chmc
from benchmarks import libraries
from pymc_chmc.report.scores import diagnostic, scalar_draws

pytestmark = pytest.mark.libraries
INTERPRETED = {"compile_kwargs": {"mode": "FAST_COMPILE"}, "progressbar": False, "random_seed": 1}
# With their standard errors, from 4 × 1000 draws of nutpie 0.16, which takes minutes to compile it.
NUTPIE_ON_STATE_SPACE = {
    "mean": ([0.1016, 0.0147, 0.265, 0.6209, 0.4688], [0.0129, 0.0122, 0.0053, 0.0047, 0.0037]),
    "sd": ([0.7599, 0.6965, 0.1153, 0.1384, 0.0778], [0.0126, 0.0117, 0.0035, 0.0039, 0.0034]),
}


def assert_same_posterior(ours, theirs, names):
    runs = [scalar_draws(idata, names)[0] for idata in (ours, theirs)]
    centre = runs[0].mean(axis=(0, 1))
    for each in (runs, [np.abs(draws - centre) for draws in runs]):
        error = np.hypot(*(diagnostic("mcse", draws, method="mean") for draws in each))
        assert (np.abs(np.subtract(*(x.mean(axis=(0, 1)) for x in each))) < MAX_Z * error).all()


def fitted_as_by_nutpie(build):
    case = build()
    idata = libraries.fitted(case, True, random_seed=1)
    theirs = libraries.fitted(build(), False, draws=400, tune=400, chains=2, random_seed=1)
    assert idata.posterior.attrs["sampler"] == "pymc_chmc"
    assert set(idata.posterior.data_vars) >= {n for n in theirs.posterior if n[-2:] != "__"}
    assert "PyTensor's code" not in pymc_chmc.explain(idata).sections
    assert_same_posterior(idata, theirs, case.names)
    return case, idata


def test_a_media_mix_model():
    (model, (data, y), _, names), idata = fitted_as_by_nutpie(libraries.media_mix)
    assert model.plot.contributions_over_time(var=["channel_contribution"])[0].axes
    step = pymc_chmc.ChaoticHMC(model=model.model)
    by_step = model.fit(data, y, step=step, draws=300, chains=2, cores=1, random_seed=2, **QUIET)
    assert_same_posterior(by_step, idata, names)
    predicted = model.sample_posterior_predictive(data, **INTERPRETED)["y"]
    assert np.corrcoef(predicted.mean("sample"), y)[0, 1] > 0.9


def test_a_lifetime_value_model():
    from pymc_marketing import clv

    (model, data, *_), _ = fitted_as_by_nutpie(libraries.lifetime_value)
    expected = model.expected_purchases_new_customer(t=data["T"].mean())
    assert float(expected.mean()) == pytest.approx(data["frequency"].mean(), rel=0.15)
    assert clv.plot_probability_alive_matrix(model, max_frequency=4, max_recency=4).images


def test_a_state_space_model():
    model, data, _, names = case = libraries.state_space()
    idata = libraries.fitted(case, True, random_seed=1)
    draws = scalar_draws(idata, names)[0]
    for moment, (theirs, error) in NUTPIE_ON_STATE_SPACE.items():
        error = np.hypot(error, diagnostic("mcse", draws, method=moment))
        ours = draws.mean(axis=(0, 1)) if moment == "mean" else draws.std(axis=(0, 1))
        assert (np.abs(ours - theirs) < MAX_Z * error).all()
    few = idata.isel(draw=slice(10), missing_dims="ignore")
    ahead = model.forecast(few, start=data.index[-1], periods=3, **INTERPRETED)
    assert abs(float(ahead["forecast_observed"].mean()) - data["y"].iloc[-5:].mean()) < 2
    assert az.plot_dist(idata, var_names=["sigma_trend"]).viz["figure"].item().axes


def test_a_discrete_markov_chain_is_summed_out():
    from pymc_extras.distributions import DiscreteMarkovChain

    moves = np.array([[0.9, 0.1], [0.3, 0.7]])
    with pm.Model():
        first = pm.Categorical.dist([0.0, 1.0])
        states = DiscreteMarkovChain("states", P=moves, init_dist=first, shape=30)
        pm.Normal("x", states[3])
        idata = pymc_chmc.sample(chains=2, random_seed=1, **QUIET)
    assert "forward algorithm" in pymc_chmc.explain(idata).sections["Discrete"][0]
    assert_mean(idata.posterior["x"], np.linalg.matrix_power(moves, 3)[1, 1])
    assert_mean(idata.posterior["states"][..., :3].prod(axis=-1), 0.49)


def test_a_bambi_model():
    import bambi

    (model, data, *_), idata = fitted_as_by_nutpie(libraries.mixed_effects)
    few = idata.isel(draw=slice(50), missing_dims="ignore")
    assert bambi.interpret.plot_predictions(model, few, "x") is not None
    model.predict(few)
    assert float(few.posterior["p"].mean()) == pytest.approx(data["y"].mean(), abs=0.02)
