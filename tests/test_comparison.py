import importlib.util

import numpy as np
import pymc as pm
import pytest
from helpers import two_variables

from pymc_chmc import ChaoticHMC, Comparison, compare
from pymc_chmc.bridge import compat
from pymc_chmc.report import scores


def result(seed, seconds, mean=0.0, offsets=0.0, divergences=0):
    """Independent normal draws that cost ten gradients each."""
    draws = np.random.default_rng(seed).normal(mean, size=(4, 1000)) + np.reshape(offsets, (-1, 1))
    stats = {
        "n_steps": np.full((4, 1000), 10),
        "diverging": np.arange(4000).reshape(4, -1) < divergences,
    }
    posterior = compat.dataset(
        {"x": draws, "one": np.ones((4, 1000))}, attrs={"sampling_time": seconds}
    )
    return compat.result({"posterior": posterior, "sample_stats": compat.dataset(stats)})


def scored(**results):
    names = ("x", "one")
    return Comparison(scores.table(results, dict.fromkeys(results, 10.0), names), results, names)


def test_the_figures_and_a_win_for_nuts():
    comparison = scored(ChaoticHMC=result(0, 4.0), NUTS=result(1, 1.0))
    row = comparison.table.loc["NUTS"]
    assert (row["rank"], row["compile_seconds"], row["sampling_seconds"]) == (1, 9, 1)
    assert row["ess_per_gradient"] == pytest.approx(0.1, rel=0.15)
    assert row["disagreement"] < 4
    assert comparison.verdict.startswith("NUTS wins")


@pytest.mark.parametrize("fault", [{"offsets": [0, 0, 0, 1]}, {"divergences": 200}])
def test_a_run_that_did_not_converge_is_not_ranked(fault):
    comparison = scored(ChaoticHMC=result(0, 0.001, **fault), NUTS=result(1, 1.0))
    assert np.isnan(comparison.table.loc["ChaoticHMC", "rank"])
    assert "ChaoticHMC is not ranked" in repr(comparison)
    assert "Only NUTS converged" in repr(comparison)


def test_disagreement_is_in_standard_errors():
    comparison = scored(ChaoticHMC=result(0, 1.0, mean=0.5), NUTS=result(1, 1.0))
    assert comparison.table["disagreement"].max() == pytest.approx(0.5 / np.sqrt(2 / 4000), abs=4)
    assert "about even" in comparison.verdict
    assert "disagree" in comparison.verdict


def test_a_real_comparison():
    model = two_variables()
    stuck = ChaoticHMC(model=model, step_size=1e-6, n_steps=1)
    also = ["hmc", "sample", pm.Slice, stuck]
    also += ["nutpie"] if importlib.util.find_spec("nutpie") else []
    comparison = compare(model, also=also, draws=600, tune=300, chains=2, cores=1, random_seed=1)
    table = comparison.table
    assert list(table.index[:6]) == ["ChaoticHMC", "NUTS", "hmc", "sample", "Slice", "ChaoticHMC'"]
    assert list(table.index[~table["converged"]]) == ["ChaoticHMC'"]
    assert (table["disagreement"][table["converged"]] < 4.5).all()
    assert (table["compile_seconds"] > 0).all()
    assert np.isnan(table.loc["Slice", "ess_per_gradient"])
    assert {idata.posterior["b"].shape for idata in comparison.results.values()} == {(2, 600)}
    assert len(comparison.plot().axes) == 6


def test_an_unknown_sampler_is_refused_before_any_run():
    with pytest.raises(ValueError, match="Did you mean 'nutpie'"):
        compare(two_variables(), also=["nutpy"], draws=10**9)
