import numpy as np
import pytest
from helpers import awkward, compiled, normal
from hypothesis import given
from hypothesis import strategies as st
from random_maps import bends, diagonal, low_rank

from pymc_chmc import KineticEnergy
from pymc_chmc.maps.interface import Binding, Composition
from pymc_chmc.maps.low_rank import LowRank
from pymc_chmc.native.evaluator import Evaluator
from pymc_chmc.paper.flow import flow

seeds, couplings = st.integers(0, 10**6), st.sampled_from([0.0, 1.0, 3.0])


class Setting:
    """Random maps and a random state."""

    def __init__(self, seed, coupling, split):
        rng = np.random.default_rng(seed)
        maps = Composition(make(rng) for make in (low_rank, diagonal, bends))
        self.binding = Binding(maps, Evaluator(compiled(awkward)[0]))
        self.coupling, self.split = coupling, split
        self.start = rng.uniform(-1, 1, (2, 7))

    def move(self, phase, step, n_steps):
        """Return the end state and its energy."""
        system, logp = self.binding.system, np.empty(1)
        state = np.vstack([phase, np.zeros(phase.shape[1])])[None]
        flow(system, state, step, n_steps, self.coupling, self.split, logp)
        return state[0, :2], KineticEnergy(self.coupling).energy(state[0, 1]) - logp[0]


@given(seeds, couplings, st.booleans())
def test_reversible(seed, coupling, split):
    setting, flip = Setting(seed, coupling, split), np.array([[1], [-1]])
    end = setting.move(setting.start, 0.3, 4)[0]
    assert np.abs(end - setting.start).max() > 0.1
    np.testing.assert_allclose(flip * setting.move(flip * end, 0.3, 4)[0], setting.start, atol=1e-9)


@given(seeds, couplings, st.booleans())
def test_preserves_volume(seed, coupling, split):
    setting = Setting(seed, coupling, split)
    columns = [
        setting.move(setting.start + shift, 0.3, 3)[0]
        - setting.move(setting.start - shift, 0.3, 3)[0]
        for shift in 1e-6 * np.eye(14).reshape(14, 2, 7)
    ]
    assert np.linalg.det(np.reshape(columns, (14, 14)) / 2e-6) == pytest.approx(1, abs=1e-5)


@given(seeds, couplings, st.booleans())
def test_energy_error_is_of_second_order(seed, coupling, split):
    setting = Setting(seed, coupling, split)
    energy = setting.move(setting.start, 0.0, 0)[1]

    def error(count):
        ends = [setting.move(setting.start, 0.2 / count, k * count)[1] for k in range(1, 6)]
        return np.linalg.norm(np.array(ends) - energy)

    assert error(10) / error(20) == pytest.approx(4, rel=0.05)


def test_one_split_step_follows_a_unit_gaussian():
    setting = Setting(0, 0.0, True)
    setting.binding = Binding(Composition([]), Evaluator(compiled(normal(7))[0]))
    z, p = setting.start
    np.testing.assert_allclose(setting.move(setting.start, np.pi / 2, 1)[0], [p, -z], atol=1e-5)


@pytest.mark.parametrize("rank", [3, 4, 8, 11])
def test_every_direction_stretches_the_position_and_the_force(rank):
    rng = np.random.default_rng(0)
    directions = np.ascontiguousarray(np.linalg.qr(rng.normal(size=(13, 13)))[0][:rank])
    stretch = rng.uniform(0.5, 2, rank)
    matrix = np.eye(13) + directions.T * (stretch - 1) @ directions
    evaluator, state = Evaluator(compiled(normal(13))[0]), rng.normal(size=(1, 3, 13))
    binding = Binding(Composition([LowRank(directions, stretch)]), evaluator)
    flow(binding.system, state, 0.0, 0, 1.0, False, np.empty(1))
    np.testing.assert_allclose(evaluator.source, matrix @ state[0, 0])
    np.testing.assert_allclose(state[0, 2], -matrix @ evaluator.source)
