"""Every argument of `pm.sample` is honoured, has no bearing, or is refused by name."""

import inspect
import logging

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from helpers import (
    QUIET,
    NoGradientOp,
    assert_mean,
    assert_normal,
    assert_same_draws,
    normal,
    two_variables,
)
from scipy import stats

import pymc_chmc
from pymc_chmc.bridge import compat

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


def sample(model=None, draws=50, **options):
    settings = {"tune": 100, "chains": 2, "cores": 1, "random_seed": 1, **QUIET, **options}
    return pymc_chmc.sample(draws, model=model or two_variables(), **settings)


def test_every_argument_of_the_installed_pm_sample_is_ours_with_its_default():
    ours = inspect.signature(pymc_chmc.sample).parameters
    for name, theirs in inspect.signature(pm.sample).parameters.items():
        if theirs.kind is not theirs.VAR_KEYWORD:
            assert ours[name].kind == theirs.kind
            assert ours[name].default == theirs.default or name in ("tune", "nuts_sampler")


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ({"mp_ctx": "spawn", "blas_cores": 2, "n_init": 5, "jitter_max_retries": 3}, {}),
        ({"nuts_sampler": "nutpie", "backend": "numba", "init": "advi", "nuts": None}, {}),
        ({"nuts": {"target_accept": 0.95, "step_scale": 1}}, {"target_accept": 0.95}),
        ({"nuts_sampler_kwargs": {"maxdepth": 2}}, {"max_steps": 4}),
        ({"max_treedepth": 2}, {"max_steps": 4}),
        ({"init": "adapt_diag"}, {"jitter": False}),
        ({"init": "jitter+adapt_full"}, {"metric": "dense"}),
        ({"start": {"b": 3.0}}, {"initvals": {"b": 3.0}}),
    ],
    ids=str,
)
def test_arguments_for_nuts_mean_the_same_here(theirs, ours):
    found = sample(**theirs)
    assert_same_draws(found, sample(**ours))
    assert found.posterior["b"].equals(sample().posterior["b"]) == (not ours)


def test_a_step_of_ours_stays_in_the_kernel():
    model = two_variables()
    step = pymc_chmc.ChaoticHMC(model=model, coupling=0)
    assert_same_draws(sample(model, step=step, target_ess=1), sample(coupling=0, target_ess=1))


def test_another_step_is_used_beside_ours():
    model = two_variables()
    idata = sample(model, 1000, step=pm.Slice([model["b"]], model=model), target_accept=0.9)
    assert {"nstep_in", "metric_rank"} <= set(idata.sample_stats.data_vars)
    assert_normal(idata.posterior["a"][..., 0], 5, 0.1)


def test_discrete_variables_get_pymcs_steps():
    with pm.Model() as model:
        pm.Normal("x", 2 * pm.Bernoulli("on", 0.3))
    idata = sample(model, 1500, thin=2, binary_gibbs_metropolis={"transit_p": 0.9})
    assert idata.posterior["x"].shape == idata.sample_stats["metric_rank"].shape == (2, 1500)
    assert_mean(idata.posterior["on"], 0.3)
    assert_mean(idata.posterior["x"], 0.6)


@pytest.mark.filterwarnings("ignore")
def test_imputed_counts():
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 2, 1), observed=np.ma.masked_less([3, 5, -1, 4], 0))
    posterior = sample(model, 2000, tune=500).posterior
    assert_mean(posterior["rate"], stats.gamma(14, scale=1 / 4).mean())
    assert_mean(posterior["y_unobserved"][..., 0], 3.5)


def test_a_variable_without_a_gradient_gets_pymcs_step():
    with pm.Model() as model:
        pm.Normal("y", NoGradientOp()(pm.Normal("x")), observed=1.0)
    assert_normal(sample(model, 1000).posterior["x"], 0.5, 0.5**0.5)


def test_a_callback_sees_every_draw_and_can_stop_the_run():
    seen = []

    def callback(trace, draw):
        seen.append(draw.draw_idx)
        if len(trace) == 120:
            raise KeyboardInterrupt

    assert sample(chains=1, callback=callback).posterior.sizes["draw"] in (19, 20)
    assert seen == list(range(120))


def test_a_multitrace_and_the_warning_statistic():
    assert sample(return_inferencedata=False, thin=2)["a"].shape == (100, 2)
    assert "warning" in sample(keep_warning_stat=True).sample_stats


def test_quiet_says_nothing(capsys, caplog):
    logging.getLogger("pymc").setLevel(logging.INFO)
    loud = {"progressbar": True, "compute_convergence_checks": True, "max_steps": 2}
    loud |= {"step_size": 0.1}  # so that every path is cut short
    sample(quiet=True, **loud)
    assert capsys.readouterr().out + caplog.text == ""
    sample(**loud)
    assert "150/150" in capsys.readouterr().out
    assert "max_steps" in caplog.text


@pytest.mark.parametrize(
    ("style", "bars", "with_stats"),
    [(True, 2, True), ("split", 2, False), ("combined", 1, False), ("stats+combined", 1, True)],
)
def test_progress_styles_fit_80_columns(style, bars, with_stats, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    sample(draws=20_000, progressbar=style)
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == bars
    assert all(line.rstrip().endswith("in all") and "…" not in line for line in lines)
    assert ("grads" in lines[0]) == with_stats


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("target_accept", {"target_accept": 0.9, "nuts": {"target_accept": 0.9}}),
        ("potential", {"nuts": {"potential": 1}}),
        ("target_acept", {"nuts": {"target_acept": 0.9}}),
        ("adapt_step_size", {"adapt_step_size": False}),
        ("metropolis", {"metropolis": {}}),
        ("init", {"init": "jiter"}),
        ("nuts_sampler", {"nuts_sampler": "stan"}),
        ("blas_cores", {"blas_cores": "all"}),
        ("backend", {"backend": "fortran"}),
        ("backend", {"backend": "c", "compile_kwargs": {"mode": "NUMBA"}}),
        ("callback", {"callback": 3}),
        ("thin", {"thin": 0}),
        ("target_ess", {"target_ess": -1}),
        ("target_ess", {"target_ess": 100, "callback": print}),
        ("store", {"store": 3}),
        ("store", {"store": "s3://bucket/run"}),
        ("resume", {"resume": "result.nc"}),
        ("warm_start", {"warm_start": {}}),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(name, options):
    with pytest.raises((TypeError, ValueError), match=name):
        sample(normal(2)(), **options)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("in_kernel", [True, False])
def test_bambi(in_kernel):
    import bambi
    import pandas as pd

    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(10, 1, 200), "g": rng.choice(list("abcdef"), 200)})
    data["y"] = 1 + 2 * data["x"] + rng.normal(0, 0.1, 200)
    model, stock = bambi.Model("y ~ x + (1|g)", data), pm.sample
    options = {"chains": 2, "cores": 1, "random_seed": 1, **QUIET}
    options["idata_kwargs"] = {"log_likelihood": True}
    if in_kernel:
        idata = pymc_chmc.sample(model=model, **options)
    else:
        idata = model.fit(step=pymc_chmc.ChaoticHMC(model=model), **options)
    assert pm.sample is stock
    assert "metric_rank" in idata.sample_stats
    intercept = idata.posterior["Intercept"]  # near 21 if it were left centred
    assert abs(intercept.mean() - 1) < 4 * intercept.std() < 1
    loo = az.loo(idata)
    assert (loo.elpd if compat.PYMC_6 else loo.elpd_loo) > 100
    model.predict(idata)
    assert np.abs(idata.posterior["mu"].mean(("chain", "draw")) - data["y"].values).max() < 0.5


@pytest.mark.parametrize("family", ["gaussian", "categorical"])
def test_a_bambi_fit_resumes(family):
    import bambi
    import pandas as pd

    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(10, 1, 60), "g": rng.choice(list("abcd"), 60)})
    data["y"] = rng.normal(data["x"]) if family == "gaussian" else rng.choice(list("uvw"), 60)
    model = bambi.Model("y ~ x + (1|g)", data, family=family)
    options = {"tune": 100, "chains": 2, "cores": 1, "random_seed": 1, **QUIET}
    options["idata_kwargs"] = {"log_likelihood": True}
    whole, first = (pymc_chmc.sample(n, model=model, **options) for n in (30, 20))
    with pymc_chmc.as_default(resume=first):
        inside = model.fit(10, **options)
    for resumed in (inside, pymc_chmc.sample(10, model=model, resume=first, **QUIET)):
        for group in ("posterior", "log_likelihood"):
            xr.testing.assert_allclose(*(compat.group(x, group) for x in (resumed, whole)), 1e-10)
