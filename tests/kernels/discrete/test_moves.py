"""The block draw of a hidden chain and the transfer of counts, each by itself."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import QUIET, assert_mean, handled, run_step
from scipy import special, stats
from test_discrete import assert_exact as assert_as_enumerated
from test_discrete import chain_by_potential, chain_by_scan

import pymc_chmc
from pymc_chmc import planner
from pymc_chmc.kernels.discrete import hidden_chain, transfers
from pymc_chmc.kernels.discrete.sums import summing

SETTINGS = {"chains": 2, "random_seed": 1, **QUIET}


def only(monkeypatch, find, change=lambda move: move):
    """Sum nothing out, and make no other move of what is held."""
    monkeypatch.setattr(summing, "_MOST_WORK", 0)
    monkeypatch.setattr(planner, "_MOVES_OF_HELD_NUMBERS", [lambda x: [*map(change, find(x))]])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("case", [chain_by_potential, chain_by_scan])
def test_a_block_draw_gives_the_posterior_of_enumeration(case, monkeypatch):
    only(monkeypatch, hidden_chain.moves)
    assert "whole chain" in handled(assert_as_enumerated(case))["z"]


@pytest.mark.filterwarnings("ignore")
def test_that_fails_if_the_chain_is_out_of_order(monkeypatch):
    only(
        monkeypatch, hidden_chain.moves, lambda move: move._replace(places=np.roll(move.places, 1))
    )
    with pytest.raises(AssertionError):
        assert_as_enumerated(chain_by_scan)


def test_a_sticky_chain_of_many_states_leaves_its_start(monkeypatch):
    monkeypatch.setattr(summing, "_MOST_WORK", 0)
    states, rng = 12, np.random.default_rng(0)
    path = np.cumsum(rng.random(400) < 0.1) % states
    with pm.Model():
        z, stay = pm.Categorical("z", np.ones(states) / states, shape=400), pm.Beta("stay", 2, 2)
        pm.Potential("chain", pt.log((stay * np.eye(states) + (1 - stay) / states)[z[:-1], z[1:]]))
        pm.Normal("y", 10 * z, pm.HalfNormal("sd", 30), observed=rng.normal(10 * path))
        idata = pymc_chmc.sample(50, **SETTINGS)
    assert (idata.posterior["z"] == path).all()


SEEN, CHANCES, TOTALS = [2.5, -1.0], np.array([0.5, 0.3, 0.15, 0.05]), [7, 1]


def assert_multinomials():
    with pm.Model():
        counts = pm.Multinomial("counts", TOTALS, CHANCES)
        pm.Normal("y", pm.Normal("x", shape=2) + counts[:, 0] - counts[:, 3], observed=SEEN)
        idata = pymc_chmc.sample(4000, **SETTINGS)
    for row, (total, seen) in enumerate(zip(TOTALS, SEEN, strict=True)):
        each = np.array([x for x in itertools.product(range(8), repeat=4) if sum(x) == total])
        gaps = seen - each[:, 0] + each[:, 3]
        masses = special.softmax(stats.multinomial(total, CHANCES).logpmf(each) - gaps**2 / 4)
        for k in range(4):
            assert_mean(idata.posterior["counts"][..., row, k], masses @ each[:, k])
        assert_mean(idata.posterior["x"][..., row], masses @ gaps / 2)
    assert (idata.posterior["counts"].values.sum(axis=3) == TOTALS).all()
    return idata


def test_transfers_give_the_posterior_of_enumeration():
    assert "keeps their total" in handled(assert_multinomials())["counts"]


@pytest.mark.filterwarnings("ignore")  # the broken move reaches impossible counts
def test_that_fails_if_a_transfer_ignores_a_row(monkeypatch):
    only(monkeypatch, transfers.moves, lambda move: move._replace(row_ends=move.row_ends // 2))
    with pytest.raises(AssertionError):
        assert_multinomials()


def _mixture():
    parts = [pm.Multinomial.dist(30, p) for p in ([0.5, 0.3, 0.2], [0.2, 0.3, 0.5])]
    pm.Mixture("counts", [0.25, 0.75], parts, initval=np.array([10, 10, 10]))
    return 30 * 0.275


def _by_hand():
    chosen = pm.Bernoulli("counts", 0.5, shape=12, initval=np.arange(12) < 3)
    pm.Potential("three", pt.switch(pt.eq(chosen.sum(), 3), 0.0, -np.inf))
    return 0.25


FIXED_TOTALS = {
    "one-hot": lambda: (pm.Multinomial("counts", 1, np.full(20, 0.05)), 0.05)[1],
    "large": lambda: (pm.DirichletMultinomial("counts", 100_000, [2.0, 3.0, 5.0]), 20_000)[1],
    "mixture": _mixture,
    "by hand": _by_hand,
}


@pytest.mark.parametrize("name", FIXED_TOTALS)
def test_a_fixed_total_is_found_however_it_is_written(name):
    with pm.Model():
        mean = FIXED_TOTALS[name]()
        pm.Normal("x")
        assert_mean(pymc_chmc.sample(3000, **SETTINGS).posterior["counts"][..., 0], mean)


def _both_margins():
    """No single transfer keeps the totals of the rows and of the columns."""
    with pm.Model() as model:
        table = pm.Multinomial("table", 9, np.ones(3) / 3, shape=(3, 3))
        pm.Potential("columns", pt.switch(pt.eq(table.sum(axis=0), 9), 0.0, -np.inf))
        pm.Normal("y", pm.Normal("x") + 100 * pm.Bernoulli("sure", 0.5, initval=1), observed=100)
    return model


@pytest.mark.parametrize("in_loop", [False, True])
def test_one_that_never_moves_is_named_and_one_that_is_certain_is_not(in_loop, caplog):
    model = _both_margins()
    idata = run_step(model, 100) if in_loop else pymc_chmc.sample(100, model=model, **SETTINGS)
    (warning,) = [message for message in caplog.messages if "never moved" in message]
    assert warning.startswith("table never moved")
    assert warning in pymc_chmc.explain(idata).sections["Warnings"]
