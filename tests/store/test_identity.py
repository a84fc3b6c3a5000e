"""A store or an earlier result is never taken for another model's."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import assert_same_draws, schools
from test_store import sample
from test_store_refusals import contents

from pymc_chmc.bridge import compat
from pymc_chmc.maps.scale_map.structure.roles import Roles
from pymc_chmc.store import identity

SITES = ["c", "a", "b"]


def build(derived=lambda x: pt.maximum(x, 0), term=lambda x: -(x**2), sites=SITES):
    with pm.Model(coords={"site": sites, "year": [1, 2, 3]}) as model:
        x = pm.Normal("x")
        pm.Normal("effect", np.arange(9).reshape(3, 3), dims=("site", "year"))
        pm.Deterministic("derived", derived(x))
        pm.Potential("term", term(x))
    return model


@pytest.fixture(scope="module")
def earlier(tmp_path_factory):
    path = tmp_path_factory.mktemp("earlier")
    return sample(build(), store=path), path


CHANGES = {
    "formula": ({"derived": lambda x: abs(x)}, "derived"),
    "formula in a tail": ({"derived": lambda x: pt.clip(x, 0, 2.5)}, "derived"),
    "wall": ({"term": lambda x: pt.switch(x > 2.7, -np.inf, -(x**2))}, "term|log density"),
    "hinge": ({"term": lambda x: -(x**2) - 20 * pt.maximum(-x - 2.7, 0)}, "term|log density"),
}


@pytest.mark.parametrize("newer", [False, True])
@pytest.mark.parametrize("change", CHANGES)
def test_a_change_that_the_saved_points_do_not_show_is_named(change, newer, earlier, monkeypatch):
    (idata, path), (options, reason) = earlier, CHANGES[change]
    before = contents(path)
    if newer:
        monkeypatch.setattr(identity, "_software", lambda: ["later"] * 3)
    for way in ({"store": path}, {"resume": idata}):
        with pytest.raises(ValueError, match=f"belongs to another model.*({reason})"):
            sample(build(**options), **way)
    assert contents(path) == before


def test_a_narrow_term_far_out_is_named(earlier):
    def term(x):
        return pt.switch(abs(x - 40) < 1e-3, 2000, -(x**2))

    with pytest.raises(ValueError, match="other numbers are written in term"):
        sample(build(term=term), store=earlier[1])


@pytest.mark.parametrize("newer", [False, True])
def test_the_same_model_in_other_words_is_accepted(newer, earlier, monkeypatch):
    if newer:
        monkeypatch.setattr(identity, "_software", lambda: ["later"] * 3)
    same = build(lambda x: pt.switch(x > 0, x, 0), lambda x: -x * x)
    assert_same_draws(sample(same, store=earlier[1]), earlier[0])
    assert sample(same, 5, resume=earlier[0]).posterior.sizes["draw"] == 105


def test_other_labels_or_another_order_are_named(earlier):
    for sites in (sorted(SITES), ["x", "y", "z"]):
        with pytest.raises(ValueError, match=r"other labels .those of 'site'"):
            sample(build(sites=sites), store=earlier[1])
    with pytest.raises(ValueError, match="labels of 'site' in another order"):
        sample(build(sites=sorted(SITES)), resume=earlier[0])


@pytest.mark.parametrize(
    ("edit", "reason"),
    [
        (lambda p: p.sortby("site"), "labels of 'site' in another order"),
        (lambda p: p.transpose("chain", "draw", "year", "site"), "in another place in effect"),
        (lambda p: p.isel(site=[0, 1]), "reshaped posterior/effect"),
        (lambda p: p.assign(x=p["x"] * 10), "other values of x"),
        (lambda p: p.isel(chain=[1, 0]), "other chains"),
    ],
)
def test_a_result_that_was_sorted_or_edited_is_not_read_by_position(edit, reason, earlier):
    groups = {name: compat.group(earlier[0], name) for name in ("posterior", "sample_stats")}
    edited = compat.result(groups | {"posterior": edit(groups["posterior"])})
    edited.attrs.update(earlier[0].attrs)
    with pytest.raises(ValueError, match=f"resume .*{reason}"):
        sample(build(), resume=edited)


def test_a_density_that_a_newer_pymc_writes_with_more_digits_is_accepted(tmp_path, monkeypatch):
    def logistic(log_share):
        with pm.Model() as model:
            pm.Potential("y", log_share(pm.Normal("x", 0, 5)))
        return model

    def saturating(x):
        return pt.switch(x > 37, -np.inf, -pt.softplus(x)) + 1e-7

    first = sample(logistic(saturating), store=tmp_path)
    monkeypatch.setattr(identity, "_software", lambda: ["later"] * 3)
    assert_same_draws(sample(logistic(lambda x: -pt.softplus(x)), store=tmp_path), first)


def test_a_constant_that_a_newer_pymc_adds_does_not_hold_the_chain_back(earlier, monkeypatch):
    monkeypatch.setattr(identity, "_software", lambda: ["later"] * 3)
    more = sample(build(term=lambda x: -(x**2) - 30), resume=earlier[0]).sample_stats
    assert more["acceptance_rate"][:, 100:].mean() > 0.5
    assert more["lp"][:, 100:].max() < more["lp"][:, :100].min()


def test_a_run_goes_on_under_a_release_that_finds_other_scales(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("pymc_chmc.maps.scale_map.shared.find_roles", lambda _: Roles([], {}))
        first = sample(schools(), store=tmp_path)
        expected = sample(schools(), 150)
    assert_same_draws(sample(schools(), 50, resume=first), expected)
    assert_same_draws(sample(schools(), 50, resume=first, store=tmp_path), expected)
