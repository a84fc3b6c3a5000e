"""What every map, and every composition of maps, must satisfy."""

import importlib
import pickle
import pkgutil

import numpy as np
import pytest
from helpers import awkward, compiled
from hypothesis import given
from hypothesis import strategies as st
from random_maps import MAKERS, SIZE

from pymc_chmc import maps
from pymc_chmc.kernels.hmc.integrators import FORCE, WHITENED
from pymc_chmc.maps.interface import Binding, Composition
from pymc_chmc.native.evaluator import Evaluator
from pymc_chmc.paper.flow import flow

SHIFT = 1e-5


def check(makers, seed):
    rng = np.random.default_rng(seed)
    composition = pickle.loads(pickle.dumps(Composition(make(rng) for make in makers)))
    binding = Binding(composition, Evaluator(compiled(awkward)[0]))

    def through_kernel(z):
        state, logp, system = np.zeros((1, 3, SIZE)), np.empty(1), binding.system
        state[0, WHITENED] = z
        flow(system, state, 0.0, 0, 1.0, False, logp)
        return system.position.copy(), system.output.copy(), state[0, FORCE], logp[0]

    points, constants = rng.uniform(-0.7, 0.7, (3, SIZE)), []
    x, outputs, forces, logps = map(np.array, zip(*map(through_kernel, points), strict=True))
    log_jacobians = logps - outputs[:, -1]
    for z, force, log_jacobian in zip(points, forces, log_jacobians, strict=True):
        pairs = [(through_kernel(z + h), through_kernel(z - h)) for h in SHIFT * np.eye(SIZE)]
        slopes = [(up[3] - down[3]) / (2 * SHIFT) for up, down in pairs]
        np.testing.assert_allclose(force, slopes, rtol=1e-5, atol=1e-6 * np.abs(force).max())
        jacobian = [(up[0] - down[0]) / (2 * SHIFT) for up, down in pairs]
        constants.append(np.linalg.slogdet(jacobian)[1] - log_jacobian)
    assert np.ptp(constants) < 1e-6
    for rows in (slice(None), 0):
        undone = composition.inverse(x[rows], outputs[rows, :-1])
        for found, expected in zip(undone, (points, forces, log_jacobians), strict=True):
            np.testing.assert_allclose(found, expected[rows], rtol=1e-7, atol=1e-8)
    assert composition.cost() >= 0


@pytest.mark.parametrize("make", MAKERS.values())
@given(st.integers(0, 10**6))
def test_a_map(make, seed):
    check([make], seed)


@given(st.lists(st.sampled_from(list(MAKERS.values())), max_size=4), st.integers(0, 10**6))
def test_a_composition(makers, seed):
    check(makers, seed)


def test_no_map_is_left_out():
    names = (module.name for module in pkgutil.walk_packages(maps.__path__, "pymc_chmc.maps."))
    members = (v for name in names for v in vars(importlib.import_module(name)).values())
    assert {
        v
        for v in members
        if isinstance(v, type) and hasattr(v, "_fields") and hasattr(v, "routines")
    } == set(MAKERS)
