import numpy as np
import pytest
from helpers import normal, two_variables

from pymc_chmc import KineticEnergy, lyapunov_spectrum, trace_trajectory

START = {"position": [1.0, 0.0], "momentum": [1.0, 2.0], "scaling": [1, 1], "step_size": 0.02}


def test_ordinary_hmc_traces_an_oscillator():
    path = trace_trajectory(normal(2)(), coupling=0, duration=10, **START)
    expected = np.outer(np.cos(path.time), [1, 0]) + np.outer(np.sin(path.time), [1, 2])
    np.testing.assert_allclose(path.position, expected, atol=1e-3)
    assert path.labels == ("x[0]", "x[1]")
    assert len(path.plot().axes) == 2


def test_any_model_is_traced_at_the_asked_energy_without_settings():
    path = trace_trajectory(two_variables(), duration=20, energy=3, random_seed=0)
    assert KineticEnergy().energy(path.momentum[0]) == pytest.approx(3)
    assert np.ptp(path.energy) < 0.05
    assert path.position[:, 0].mean() == pytest.approx(5, abs=0.1)


def test_exponents_vanish_for_ordinary_hmc_on_a_gaussian():
    spectrum = lyapunov_spectrum(normal(2)(), coupling=0, random_seed=0)
    np.testing.assert_allclose(spectrum.exponents, 0, atol=1e-3)


def two_trajectory_exponent(duration, step=0.02):
    """The textbook estimate, averaged over nearby starts, with no code of the package's."""
    rng = np.random.default_rng(0)
    state = np.array([1.0, 0, 1, 2])[:, None, None] + 1e-4 * rng.normal(size=(4, 1, 20))
    state = np.concatenate([state, state + 0.5e-8], axis=1)
    x, p, total = state[:2], state[2:], 0
    for _ in range(duration):
        for _ in range(round(1 / step)):
            p -= step / 2 * x
            x += step * p * (1 + p[::-1] ** 2)
            p -= step / 2 * x
        gap = state[:, 1] - state[:, 0]
        growth = np.linalg.norm(gap, axis=0) / 1e-8
        state[:, 1] = state[:, 0] + gap / growth
        total += np.log(growth)
    return total / duration


def test_exponents_pair_up_and_match_an_independent_estimate():
    spectrum = lyapunov_spectrum(normal(2)(), duration=1000, random_seed=0, **START)
    exponents, independent = spectrum.exponents, two_trajectory_exponent(1000)
    np.testing.assert_allclose(exponents + exponents[::-1], 0, atol=0.01)
    assert independent.mean() > 0.2
    assert abs(exponents[0] - independent.mean()) < 4.5 * independent.std()
    assert len(spectrum.plot().axes) == 2


@pytest.mark.parametrize(
    ("name", "value"),
    [("position", [1]), ("duration", 0), ("n_exponents", 5), ("energy", -1), ("step_size", 3)],
)
def test_a_bad_argument_is_refused_by_name(name, value):
    with pytest.raises(ValueError, match=name):
        lyapunov_spectrum(normal(2)(), **{**START, name: value})
