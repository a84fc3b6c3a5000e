"""The step beside other steps."""

import numpy as np
import pymc as pm
import pytest
from helpers import assert_mean, run_step

from pymc_chmc import ChaoticHMC

FIXED = {"step_size": 0.01, "n_steps": 77}


@pytest.mark.parametrize(
    ("steps", "ours"),
    [
        (lambda a, b: [ChaoticHMC([a], **FIXED), pm.NUTS([b], max_treedepth=3)], 0),
        (lambda a, b: [pm.NUTS([a, b], max_treedepth=3), ChaoticHMC([a, b], **FIXED)], 1),
        (lambda a, b: [pm.CompoundStep([ChaoticHMC([a], **FIXED)]), pm.NUTS([b])], 0),
        (lambda a, b: [ChaoticHMC([a], **FIXED), pm.HamiltonianMC([b])], 0),
    ],
)
def test_each_step_keeps_its_statistics(steps, ours):
    seen = []
    with pm.Model() as model:
        step = steps(pm.Normal("a"), pm.Normal("b"))
    options = {"chains": 1, "callback": lambda trace, draw: seen.append(draw.stats[ours]["lp"])}
    idata = run_step(model, 20, 20, step, **options)
    records = idata.sample_stats
    assert records["n_steps"].shape == records["lp"].shape == (1, 20, 2)
    assert (records["n_steps"][..., ours] >= 77).all()
    assert (records["n_steps"][..., 1 - ours] < 77).all()
    np.testing.assert_array_equal(records["lp"][0, :, ours], seen[20:])
    assert records["acceptance_rate"].values.reshape(20, -1)[:, ours].min() > 0.999


def test_beside_other_steps_a_trace_has_our_own_names():
    with pm.Model() as model:
        pm.Normal("x", pm.Bernoulli("side", 0.5))
    trace = run_step(model, 5, 5, ChaoticHMC(model=model, **FIXED), return_inferencedata=False)
    assert (trace.get_sampler_stats("n_steps") >= 77).all()


def test_the_path_does_not_depend_on_whether_another_step_moved():
    with pm.Model():
        pm.Normal("x")
        step = ChaoticHMC(rng=0, step_size=1.4, path_length=2.8, max_steps=2)
    step.stop_tuning()
    rng, point, draws = np.random.default_rng(1), {"x": np.array(0.0)}, []
    for _ in range(40_000):
        point = step.step(point)[0]
        draws.append(x := float(point["x"]))
        proposal = 0.5 * rng.normal()
        if np.log(rng.random()) < 1.5 * (proposal**2 - x**2):  # independence Metropolis
            point = {"x": np.array(proposal)}
    assert_mean(np.abs([draws]) < 1, 0.682689)
