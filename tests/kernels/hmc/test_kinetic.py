import numpy as np
import pytest
from helpers import MAX_Z
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

from pymc_chmc import KineticEnergy


def integral(function, coupling):
    """Integrate against a pair's unnormalised density."""
    grid = np.linspace(-9, 9, 1201)
    u, v = np.meshgrid(grid, grid)
    values = function(u, v) * np.exp(-(u**2 + v**2 + coupling * u**2 * v**2) / 2)
    return integrate.simpson(integrate.simpson(values, x=grid), x=grid)


def test_energy_pairs_neighbours_and_leaves_an_odd_last_coordinate_gaussian():
    assert KineticEnergy(0.5).energy([1, 2, 3]) == (1 + 4 + 0.5 * 4 + 9) / 2
    assert KineticEnergy().energy([[3], [4]]).tolist() == [4.5, 8]


@given(st.lists(st.floats(-4, 4), min_size=1, max_size=7), st.floats(0, 5))
def test_velocity_is_the_derivative_of_the_energy(momentum, coupling):
    kinetic, shifts = KineticEnergy(coupling), 1e-5 * np.eye(len(momentum))
    slope = (kinetic.energy(momentum + shifts) - kinetic.energy(momentum - shifts)) / 2e-5
    np.testing.assert_allclose(kinetic.velocity(momentum), slope, atol=1e-6)


@pytest.mark.parametrize("coupling", [0, 1, 8])
def test_moments_match_quadrature(coupling):
    u, v, odd = KineticEnergy(coupling).draw((200_000, 3), rng=1).T
    total = integral(lambda u, v: 1, coupling)
    moments = (lambda u, v: u, lambda u, v: v**2, lambda u, v: u**4, lambda u, v: (u * v) ** 2)
    cases = [(f(u, v), integral(f, coupling) / total) for f in moments] + [(odd**2, 1), (odd**4, 3)]
    for values, expected in cases:
        assert abs(values.mean() - expected) < MAX_Z * values.std() / np.sqrt(len(values))


def test_pair_acceptance_matches_quadrature():
    expected = integral(lambda u, v: 1, 1) / (2 * np.pi)
    assert expected == pytest.approx(0.7896, abs=5e-5)
    # On one seed, coupling=0 returns the very proposals that coupling=1 chooses among.
    proposals = KineticEnergy(0).draw((100_000, 2), rng=2)[:, 0]
    accepted = np.isin(proposals, KineticEnergy(1).draw((100_000, 2), rng=2)[:, 0])
    assert abs(accepted.mean() - expected) < MAX_Z * np.sqrt(expected * (1 - expected) / 100_000)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="coupling"):
        KineticEnergy(-1)
    with pytest.raises(ValueError, match="momentum"):
        KineticEnergy().energy(1.0)
    with pytest.raises(ValueError, match="shape"):
        KineticEnergy().draw(0)
