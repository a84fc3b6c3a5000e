"""An improper posterior and a start that is not finite are named, and crash nothing."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import QUIET, compiled, new_chain, run_step, schools
from pymc.exceptions import SamplingError

import pymc_chmc
from pymc_chmc.kernels.stats import STATS
from pymc_chmc.target import diagnosis

X = np.linspace(-1, 1, 20)
IMPROPER = {
    "separation": lambda: pm.Bernoulli("y", logit_p=pm.Flat("b") * X, observed=X > 0),
    "unused": lambda: pm.Flat("b", shape=2),
    "positive": lambda: pm.HalfFlat("b"),
    "no counts": lambda: pm.Poisson("y", pt.exp(pm.Flat("b")), observed=np.zeros(5)),
    "unbounded": lambda: pm.Potential("up", pm.Flat("b") ** 2),
}
PROPER = {
    "heavy": lambda: pm.Cauchy("b", 0, 1e4, shape=3),
    "far": lambda: pm.Normal("b", 1e9, 1e8),
    "walled": lambda: pm.Uniform("b", 0, 1e6, default_transform=None),
}


@pytest.mark.parametrize("kind", IMPROPER | PROPER)
def test_only_a_variable_that_ran_away_is_named(kind, caplog):
    with pm.Model():
        pm.Normal("a")
        (IMPROPER | PROPER)[kind]()
        pymc_chmc.sample(100, chains=2, random_seed=1, **QUIET)
    named = [
        record.message.split(" ran")[0] for record in caplog.records if "ran away" in record.message
    ]
    assert named == ["b"] * (kind in IMPROPER)


def test_the_step_names_it_too(caplog):
    with pm.Model() as model:
        IMPROPER["separation"]()
    run_step(model, 20, chains=1)
    assert "b ran away" in caplog.text


def test_a_proper_variable_is_not_named_for_being_far_out_beside_a_runaway():
    def build():
        with pm.Model() as model:
            pm.Normal("a")
            IMPROPER["unbounded"]()
        return model

    assert diagnosis.runaways(compiled(build)[0], np.array([500.0, 1e60])) == ["b"]


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e200, 0.0])
@pytest.mark.parametrize("field", ["positions", "gradients", "stats"])
def test_no_tuner_crashes_on_a_history_that_is_not_finite(field, value):
    density, start = compiled(schools)
    chain = new_chain(density, start, 1, 500)
    history, positions = chain.state.warm_up.history, np.empty((1, density.size))
    for draw in range(500):
        chain.advance(positions, np.zeros(1, STATS))
        spoilt = getattr(history, field)
        if draw > 100 and len(spoilt) and field != "stats":
            spoilt[-1] = value
        for name in STATS.names if draw > 100 and len(spoilt) and field == "stats" else ():
            if STATS[name].kind == "f":
                spoilt[name][-1] = value
    chain.freeze()
    chain.advance(positions, np.zeros(1, STATS))
    assert np.isfinite(positions).all()


@pytest.mark.parametrize("rewrite", [True, False])
def test_a_gradient_that_is_not_finite_at_the_start_names_its_term_and_variable(rewrite):
    with pm.Model():
        a, b = pm.Normal("a"), pm.Normal("b")
        pm.Potential("smooth", -(a**2) - b**2)
        pm.Potential("cusp", -pt.sqrt(abs(b)))
        with pytest.raises(SamplingError, match=r"gradient of b is not .* in the term cusp\."):
            pm.sample(step=pymc_chmc.ChaoticHMC(jitter=False, rewrite=rewrite), cores=1, **QUIET)
