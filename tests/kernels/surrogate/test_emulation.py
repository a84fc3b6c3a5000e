"""The correction makes any emulator exact, and slices are exact too."""

import numpy as np
import pytest
from helpers import assert_quantiles
from scipy import stats

from pymc_chmc.kernels.exact import ExactDensity
from pymc_chmc.kernels.peak import Peak, climbed, shaped
from pymc_chmc.kernels.slice.sweep import Slicing, sweep
from pymc_chmc.kernels.surrogate import rounds
from pymc_chmc.kernels.surrogate.correction import CorrectedChain, Emulation
from pymc_chmc.kernels.surrogate.emulator.emulator import Emulator
from pymc_chmc.kernels.surrogate.inner import InnerChain
from pymc_chmc.kernels.surrogate.joining import joined

TAILS = (0.005, 0.03, 0.25, 0.5, 0.75, 0.97, 0.995)


class Given(ExactDensity):
    def __init__(self, log_density):
        self.try_at = lambda x: float(log_density(x))


def bent(x):
    return 2 * x[0] - np.exp(x[0]) - np.log1p((x[1] - np.sin(x[0])) ** 2 / 5) * 3


def assert_bent(draws):
    """Hold both marginals to quadrature."""
    axes = np.linspace(-9, 4, 1300), np.linspace(-40, 40, 8000)
    masses = np.exp(bent(np.meshgrid(*axes, indexing="ij")))
    for k, axis in enumerate(axes):
        below = np.cumsum(masses.sum(axis=1 - k)) / masses.sum()
        edges = axis + (axis[1] - axis[0]) / 2
        assert_quantiles(draws[None, :, k], lambda p: np.interp(p, below, edges), TAILS)  # noqa: B023


def wrong_on_purpose(rng, centre=(1.0, -0.5)):
    """Shifted, turned, and with a bump and a hole that the density does not have."""
    plain = Emulator.at(Peak(np.array(centre), 0.0, np.array([[1.3, 0.0], [-0.6, 1.5]])))
    plain = plain._replace(warp=plain.warp._replace(skews=np.array([-0.4, 0.2])))
    emulator = plain._replace(points=np.array([[1.0, 1], [-1, 0]]), weights=np.array([2.0, -1.5]))
    moves = InnerChain(emulator.program(), rng, 1.0).tune(np.zeros(2), 100, 2)
    return Emulation(np.arange(2), emulator, moves, 1)


def walked(count=60_000):
    rng = np.random.default_rng(0)
    corrected = CorrectedChain(wrong_on_purpose(rng), Given(bent), rng)
    corrected.go_to(np.zeros(2))
    return np.array([corrected.draw(1) and corrected.point for _ in range(count)])


def test_a_wrong_emulator_gives_the_right_posterior():
    assert_bent(walked())


def test_that_fails_without_the_correction(monkeypatch):
    place, move = InnerChain.place, InnerChain.move
    monkeypatch.setattr(InnerChain, "place", lambda *given: 0 * place(*given))
    monkeypatch.setattr(InnerChain, "move", lambda inner: (move(inner)[0], 0.0))
    with pytest.raises(AssertionError):
        assert_bent(walked(10_000))


def test_slices_give_the_right_posterior():
    rng, position, draws = np.random.default_rng(0), np.zeros(2), []
    logp = bent(position)
    for _ in range(10_000):
        position, logp, *_ = sweep(
            Slicing(np.array([[0.1, 0.1], [1, -2]])), bent, position, logp, rng
        )
        draws.append(position)
    assert_bent(np.array(draws))


def test_a_chain_drops_an_emulator_that_its_own_draws_speak_against():
    rng = np.random.default_rng(0)
    plain = Emulator.at(Peak(np.zeros(6), 0.0, np.eye(6)))
    moves = InnerChain(plain.program(), rng, 1.0).tune(np.zeros(6), 100, 2)
    offered = Emulation(np.arange(6), plain, moves, 1)
    for width, is_kept in ((1.0, True), (0.2, False)):
        exact = Given(lambda x: -(x @ x) / width**2 / 2)  # noqa: B023
        assert (joined(offered, exact, np.zeros(6), 0.0, rng) is not None) == is_kept


def test_a_far_narrow_and_correlated_peak_is_found():
    rng = np.random.default_rng(0)
    root = np.geomspace(1e-3, 30, 6)[:, None] * (np.eye(6) + 3 * rng.normal(size=(6, 1)))
    true = stats.multivariate_normal(
        100 * rng.normal(size=6), stats.Covariance.from_cholesky(np.linalg.cholesky(root @ root.T))
    )
    values = Given(true.logpdf).values
    peak = shaped(values, climbed(values, Peak(np.zeros(6), true.logpdf(np.zeros(6)), np.eye(6))))
    assert peak.level > true.logpdf(true.mean) - 0.5
    np.testing.assert_allclose(np.linalg.svd(np.linalg.solve(root, peak.root))[1], 1, atol=0.05)
    assert rounds.fitted(values, peak, rng, 1.0).acceptance > 0.8
