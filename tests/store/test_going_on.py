"""`thin`, `target_ess`, `resume` and `warm_start`."""

import logging
from concurrent.futures import ThreadPoolExecutor

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from helpers import MAX_Z, QUIET, assert_normal, assert_same_draws, awkward, normal, schools

import pymc_chmc
from pymc_chmc.bridge import compat
from pymc_chmc.maps.bends import Bends
from pymc_chmc.run import stopping
from pymc_chmc.store import record


def sample(model, draws=100, **options):
    settings = {"tune": 300, "chains": 2, "random_seed": 1, **QUIET, **options}
    return pymc_chmc.sample(draws, model=model, **settings)


def test_thin_keeps_every_nth_draw_and_counts_all_the_work():
    full, thinned = sample(schools(), 300), sample(schools(), 100, thin=3)
    np.testing.assert_array_equal(thinned.posterior["effect"], full.posterior["effect"][:, 2::3])
    steps = full.sample_stats["n_steps"].values.reshape(2, 100, 3).sum(axis=2)
    np.testing.assert_array_equal(thinned.sample_stats["n_steps"], steps)


@pytest.mark.parametrize("build", [schools, awkward])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"thin": 2, "refresh": 0.5, "discard_tuned_samples": False},
        {"tune": 0, "idata_kwargs": {"include_transformed": True, "log_prior": True}},
    ],
    ids=str,
)
def test_500_draws_and_500_more_are_1000(build, options, tmp_path):
    whole, half = sample(build(), 1000, **options), sample(build(), 500, **options)
    assert_same_draws(pymc_chmc.sample(500, resume=half, model=build(), **QUIET), whole)
    half.to_netcdf(tmp_path / "half.nc")
    with ThreadPoolExecutor(2) as executor:
        opened = az.from_netcdf(tmp_path / "half.nc")
        more = sample(build(), 200, resume=opened, executor=executor, **options)
    assert_same_draws(sample(build(), 300, resume=more, **options), whole)


def test_resume_takes_a_result_that_was_cut_or_extended():
    model = schools()
    whole, half = sample(model, 200, chains=3), sample(model, 100, chains=3)
    pm.sample_posterior_predictive(half, model, extend_inferencedata=True, progressbar=False)
    cut = half.sel(chain=[0, 2], draw=slice(40, None))
    more = pymc_chmc.sample(100, resume=cut, model=model, **QUIET)
    np.testing.assert_array_equal(more.posterior["gap"], whole.posterior["gap"][[0, 2], 40:])
    assert "posterior_predictive" not in compat.group_names(more)


def test_results_can_still_be_joined():
    one, other = sample(schools()), sample(schools(), random_seed=2)
    join = xr.concat if compat.PYMC_6 else az.concat
    assert join([one, other], dim="chain").posterior["mean"].shape == (4, 100)


def test_resume_refuses_what_would_not_be_the_same_chain():
    first, other_prior = sample(schools()), schools()
    with other_prior:
        pm.Potential("nudge", -1e-4 * other_prior["mean"] ** 2)
    for model, options, message in [
        (schools(1e-9), {}, "resume belongs to other data"),
        (other_prior, {}, "resume belongs to another model"),
        (schools(groups=31), {}, "resume belongs to another model"),
        (schools(), {"chains": 3}, "chains=2"),
        (schools(), {"coupling": 0}, "coupling=1.0"),
        (schools(), {"var_names": ["mean"]}, "var_names"),
        (schools(), {"warm_start": first}, "not both"),
    ]:
        with pytest.raises(ValueError, match=message):
            sample(model, resume=first, **options)
    first.attrs[record._ATTRIBUTE] = first.attrs[record._ATTRIBUTE][:-8]
    with pytest.raises(ValueError, match="resume has a damaged state"):
        sample(schools(), resume=first)
    first.attrs.clear()
    with pytest.raises(ValueError, match="resume holds no state"):
        sample(schools(), resume=first)


@pytest.mark.parametrize("chains", [1, 3])
def test_target_ess_goes_on_until_it_is_reached(chains):
    idata = sample(schools(), target_ess=1500, chains=chains)
    free = compat.group(idata, "posterior")[["mean", "spread", "effect"]]
    assert idata.posterior.attrs["stopped_by"] == "target_ess"
    least = min(az.ess(free, method=m)[name].min() for m in ("bulk", "tail") for name in free)
    assert 1500 <= least < 4 * 1500
    assert chains == 1 or max(r_hat.max() for r_hat in az.rhat(free).values()) < 1.01
    assert_same_draws(idata, sample(schools(), free.sizes["draw"], chains=chains))


def test_the_cap_ends_chains_that_disagree(caplog):
    with pm.Model() as model:
        pm.NormalMixture("x", [0.5, 0.5], [-50, 50], 1)
    idata = sample(model, 20, target_ess=1, initvals=[{"x": -50}, {"x": 50}])
    assert idata.posterior.sizes["draw"] == 20 * stopping.CAP
    assert idata.posterior.attrs["stopped_by"] == "cap"
    assert "x has an r-hat" in caplog.text


def test_target_ess_needs_the_free_variables_recorded():
    with pytest.raises(ValueError, match=r"add \['spread', 'effect'\] to var_names"):
        sample(schools(), target_ess=100, var_names=["mean"])


@pytest.mark.slow
@pytest.mark.any_pymc
def test_stopping_does_not_bias_the_mean():
    """A skewed posterior, whose long tail lowers the ESS just when it raises the mean."""
    with pm.Model() as model:
        pm.Gamma("x", 0.5, 1)
    runs = [sample(model, 30, tune=150, target_ess=200, random_seed=seed) for seed in range(100)]
    assert len({run.posterior.sizes["draw"] for run in runs}) > 10
    means = np.array([run.posterior["x"].values.mean() for run in runs])
    assert abs(means.mean() - 0.5) < MAX_Z * means.std() / np.sqrt(len(means))


def regression(rows=50):
    x = np.column_stack([np.ones(rows), np.linspace(9, 11, rows)])
    with pm.Model() as model:
        mean = pm.Data("x", x) @ pm.Flat("slopes", shape=2)
        pm.Normal("y", mean, 1, observed=pm.Data("seen", np.cos(np.arange(rows))), shape=mean.shape)
    return model


@pytest.mark.parametrize(("rows", "centre"), [(50, 10), (200, 10), (50, -10)])
def test_warm_start_samples_the_new_posterior(rows, centre):
    """In the last case the correlation has changed sign, and the maps are fitted anew."""
    model = regression()
    first = sample(model)
    x = np.column_stack([np.ones(rows), np.linspace(centre - 1, centre + 1, rows)])
    y = x @ [3.0, -1.0] + np.sin(np.arange(rows))
    pm.set_data({"x": x, "seen": y}, model=model)
    posterior = sample(model, 1000, warm_start=first, tune=None, chains=3).posterior
    assert posterior.attrs["tuning_steps"] == 300 or centre < 0
    means, sds = np.linalg.lstsq(x, y)[0], np.sqrt(np.linalg.inv(x.T @ x).diagonal())
    for index in range(2):
        assert_normal(posterior["slopes"][..., index], means[index], sds[index])


def test_warm_start_rebuilds_the_map_and_mixes_as_well_as_a_full_warm_up(caplog):
    def efficiency(run):
        """Of the median chain, since about one in twenty is tuned to several times the steps."""
        pairs = zip(run.posterior["spread"].values, run.sample_stats["n_steps"].values, strict=True)
        return np.median([az.ess(draws[None]) / steps.sum() for draws, steps in pairs])

    logging.getLogger("pymc").setLevel(logging.INFO)
    model = schools()
    latest = sample(model, tune=1000, chains=5)
    for day in range(1, 4):
        pm.set_data({"seen": np.sin(day * np.arange(30) ** 2) + day}, model=model)
        latest = sample(model, 1000, warm_start=latest, tune=None, chains=5)
    assert latest.posterior.attrs["tuning_steps"] == 300
    assert latest.sample_stats["follows_spread"].all()
    assert efficiency(latest) > 0.5 * efficiency(sample(model, 1000, tune=1000, chains=5))


@pytest.mark.any_pymc
def test_a_refit_bends_the_tails_that_the_new_posterior_has_and_no_others():
    def bent(idata):
        found = [chain["state"].maps.find(Bends) for chain in record.read("resume", idata).chains]
        return [set() if bends is None else set(bends.coordinates.tolist()) for bends in found]

    with pm.Model() as model:
        pm.StudentT("x", nu=pm.Data("freedom", [2.0, 1e4]))
    first = sample(model, tune=None)
    assert bent(first) == [{0}, {0}]
    pm.set_data({"freedom": [1e4, 2.0]}, model=model)
    refit = sample(model, 1000, tune=None, warm_start=first, chains=12)
    assert set().union(*bent(refit)) == {1}
    # A short warm-up sees the tail in four chains of five, so fewer have a chance of 1 in 5000.
    assert bent(refit).count({1}) >= 5
    assert_normal(refit.posterior["x"][..., 0])


@pytest.mark.any_pymc
@pytest.mark.parametrize(("seed", "tune"), [(0, 300), (1, 1000)])
def test_a_metric_that_needs_a_long_warm_up_is_kept_only_if_it_suits(seed, tune):
    def design(seed):
        rng = np.random.default_rng(seed)
        return rng.normal(size=(400, 30)) @ rng.normal(size=(30, 200)) + rng.normal(size=(400, 200))

    with pm.Model() as model:
        mean = pm.Data("x", design(0)) @ pm.Normal("slopes", shape=200)
        pm.Normal("y", mean, 1, observed=pm.Data("seen", np.zeros(400)))
    first = sample(model, tune=None)
    pm.set_data({"x": design(seed), "seen": np.sin(np.arange(400))}, model=model)
    refit = sample(model, warm_start=first, tune=None)
    assert refit.posterior.attrs["tuning_steps"] == tune
    assert refit.sample_stats["n_steps"].mean() < 3 * first.sample_stats["n_steps"].mean()


def test_warm_start_refuses_other_variables():
    with pytest.raises(ValueError, match="warm_start belongs to another model"):
        sample(normal(3)(), warm_start=sample(normal(2)()))


def test_a_refit_samples_the_model_as_it_now_is():
    with pm.Model() as model:
        x = pm.Normal("x")
        first = sample(model)
        pm.Normal("y", x, observed=4.0)
    assert_normal(sample(model, 1000, warm_start=first).posterior["x"], 2, 0.5**0.5)
    centre = [0.0]
    with pm.Model() as model:
        pm.CustomDist("x", logp=lambda value: -0.5 * (value - centre[0]) ** 2)
    first, centre[0] = sample(model), 3.0
    assert_normal(sample(model, 1000, warm_start=first).posterior["x"], 3)
