"""`as_default`, and the step on a copy of its model."""

import inspect
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pymc as pm
import pytest
from helpers import QUIET, assert_normal, assert_same_draws, run_step, schools, two_variables
from pymc import sample as imported_earlier
from pymc.model.fgraph import clone_model
from pymc.model.transform.optimization import freeze_dims_and_data

import pymc_chmc
from pymc_chmc import ChaoticHMC, as_default
from pymc_chmc.bridge import interception

SHORT = {"draws": 50, "tune": 50, "chains": 2, "cores": 1, "random_seed": 1, **QUIET}


def in_kernel(idata):
    return "pymc_chmc_state" in idata.attrs


def goes_to_us():
    return interception.current_sampler() is not None


def test_a_name_imported_earlier_takes_the_fast_path_with_the_blocks_options():
    with two_variables():
        with as_default(coupling=0.5, target_accept=0.7):
            idata = imported_earlier(**SHORT, nuts={"target_accept": 0.99, "max_treedepth": 8})
        expected = pymc_chmc.sample(**SHORT, coupling=0.5, target_accept=0.7, max_steps=256)
    assert_same_draws(idata, expected)


def test_pymc_is_restored_after_an_error_and_looks_the_same_inside():
    before = pm.sample.__code__, threading.Thread.start, inspect.signature(pm.sample)

    def fail():
        with as_default(), as_default():
            assert inspect.signature(pm.sample) == before[2]
            pm.sample(-1, model=two_variables())

    with pytest.raises(ValueError, match="draws"):
        fail()
    assert (pm.sample.__code__, threading.Thread.start, inspect.signature(pm.sample)) == before
    assert not goes_to_us()


def test_nested_blocks_add_their_options_up():
    with two_variables(), as_default(n_steps=3, thin=2):
        with as_default(n_steps=2, step_size=0.01):
            inner = pm.sample(**SHORT)
        outer = pm.sample(**SHORT)
    assert np.unique(inner.sample_stats["n_steps"]) == [4]
    assert np.unique(outer.sample_stats["n_steps"]) == [6]


def test_a_block_holds_for_the_threads_that_it_starts_and_no_others():
    with ThreadPoolExecutor(1) as older:
        assert not older.submit(goes_to_us).result()
        with ThreadPoolExecutor(1) as newer:
            with as_default():
                assert not older.submit(goes_to_us).result()
                assert in_kernel(newer.submit(pm.sample, model=two_variables(), **SHORT).result())
            assert not newer.submit(goes_to_us).result()


def test_blocks_of_two_threads_may_close_in_any_order():
    stock, opened, may_close = pm.sample.__code__, threading.Event(), threading.Event()

    def other():
        with as_default():
            opened.set()
            may_close.wait(60)

    thread = threading.Thread(target=other)
    thread.start()
    opened.wait(60)
    with as_default():
        may_close.set()
        thread.join()
        assert in_kernel(pm.sample(model=two_variables(), **SHORT))
    assert pm.sample.__code__ is stock


def test_another_step_is_left_alone_and_ours_keeps_its_options():
    with two_variables(), as_default(coupling=0.0, thin=2):
        theirs = pm.sample(step=pm.Metropolis(), **SHORT)
        ours = pm.sample(step=ChaoticHMC(n_steps=3), target_accept=0.9, **SHORT)
        assert_same_draws(ours, pymc_chmc.sample(n_steps=3, thin=2, **SHORT))
    assert "accepted" in theirs.sample_stats
    assert "sampler" not in theirs.posterior.attrs


def test_options_of_the_sampler_that_a_library_names_are_passed_over():
    with two_variables(), as_default():
        idata = pm.sample(nuts_sampler="nutpie", nuts={"window_switch_freq": 9}, **SHORT)
    assert in_kernel(idata)


def test_a_call_that_needs_pymcs_loop_gets_it():
    seen = []
    with two_variables(), as_default():
        pm.sample(callback=lambda trace, draw: seen.append(draw.stats[0]["metric_rank"]), **SHORT)
    assert len(seen) == 200


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"target_es": 400}, TypeError, "target_ess"),
        ({"draws": 400}, TypeError, "draws"),
        ({"coupling": -1}, ValueError, "coupling"),
        ({"target_ess": -1}, ValueError, "target_ess"),
    ],
)
def test_a_bad_option_is_refused_as_the_block_opens(options, error, words):
    with pytest.raises(error, match=words), as_default(**options):
        pass


@pytest.mark.parametrize("copy", [clone_model, freeze_dims_and_data])
def test_the_step_follows_its_variables_onto_a_copy_and_back(copy):
    model = schools()
    step = ChaoticHMC(model=model)
    on_copy = run_step(copy(model), 100, 100, step)
    assert_same_draws(on_copy, run_step(copy(model), 100, 100))
    assert_same_draws(run_step(model, 100, 100, step), run_step(model, 100, 100))


def test_a_step_for_some_variables_follows_too():
    model = two_variables()
    idata = run_step(clone_model(model), step=ChaoticHMC([model["a"]], model=model))
    assert_normal(idata.posterior["a"][..., 0], 5, 0.1)


def regression(sd=1.0, y=(1.0, 2.0), size=2, extra=False):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", 0, sd, shape=size).sum(), observed=np.array(y))
        if extra:
            pm.Potential("wall", model["x"].sum())
    return model


@pytest.mark.parametrize(
    ("other", "words"),
    [
        (lambda: regression(sd=1.1), "log density of x differs"),
        (lambda: regression(y=(1.0, 3.0)), "data y differ"),
        (lambda: regression(size=3), r"x has the shape \(3,\)"),
        (lambda: regression(extra=True), "further term wall"),
        (two_variables, "further free variable a"),
    ],
)
@pytest.mark.parametrize("sample", [pm.sample, pymc_chmc.sample], ids=["pymc", "ours"])
def test_another_model_is_refused_with_the_difference(other, words, sample):
    with pytest.raises(ValueError, match=words):
        sample(step=ChaoticHMC(model=regression()), model=other(), **SHORT)


@pytest.mark.parametrize("sampler", ["numpyro", "blackjax"])
def test_another_samplers_first_step_size_is_not_fixed(sampler):
    with two_variables(), as_default():
        idata = pm.sample(**SHORT, nuts_sampler=sampler, nuts={"step_size": 1e-4})
    assert in_kernel(idata)
    assert idata.sample_stats["step_size"].min() > 0.05


def test_a_forked_child_has_pymc_as_it_is():
    with as_default(), ProcessPoolExecutor(1, get_context("fork")) as executor:
        assert goes_to_us()
        assert not executor.submit(goes_to_us).result()
