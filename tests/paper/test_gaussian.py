import tracemalloc

import numpy as np
import pytest
from helpers import assert_mean, assert_normal
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from pymc_chmc import KineticEnergy, sample_gaussian
from pymc_chmc.kernels.hmc.integrators import FOURTH_ORDER, LEAPFROG
from pymc_chmc.paper.gaussian.ensemble import Ensemble, Path
from pymc_chmc.paper.gaussian.precision import Precision

SCALES = np.array([1e-3, 1, 5, 1e3, 0.2])
COVARIANCE = 0.7 ** np.abs(np.subtract.outer(range(5), range(5))) * np.outer(SCALES, SCALES)
PRECISION = np.linalg.inv(COVARIANCE)


def draw(precision, *mean, **options):
    return sample_gaussian(precision, *mean, **{"random_seed": 0, "progressbar": False, **options})


def chain_graph(size):
    return sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(size, size))


@pytest.mark.parametrize(
    ("form", "options"),
    [
        (np.ndarray.tolist, {}),
        (sparse.csc_matrix, {"coupling": 0}),
        (sparse.coo_array, {"refresh": 0.3}),
        (aslinearoperator, {}),
        (aslinearoperator, {"diagonal": np.diag(PRECISION), "n_steps": (3, 12)}),
        (np.asfortranarray, {"step_size": 0.4, "refresh": 0.2}),
    ],
)
def test_it_matches_the_mean_and_covariance(form, options):
    x = draw(form(PRECISION), [1, 2, 3, 4, 5], chains=16, **options).posterior["x"].values
    for i in range(5):
        assert_normal(x[..., i], i + 1, SCALES[i])
    assert_mean((x[..., 1] - 2) * (x[..., 2] - 3), COVARIANCE[1, 2])


def test_one_product_a_step_serves_all_chains():
    widths = []

    def multiply(columns):
        widths.append(columns.shape[1])
        return columns

    identity = LinearOperator((3, 3), matvec=lambda x: x, matmat=multiply, dtype=float)
    idata = draw(identity, chains=7, draws=300, thin=2, tune=0, n_steps=4, step_size=0.3)
    assert widths.count(7) == 1 + 300 * 2 * 4
    assert (idata.sample_stats["n_steps"] == 8).all()
    assert_normal(idata.posterior["x"][..., 2])


class Spectral(LinearOperator):
    def _matvec(self, x):
        return np.fft.ifft(np.array([3.0, 2, 1, 2]) * np.fft.fft(x)).real


def doubling(x):
    x *= 2
    return x


FLAT_ONLY = LinearOperator((4, 4), matvec=lambda x: np.arange(2, 6) * x, dtype=float)


@pytest.mark.parametrize(
    ("operator", "variance"),
    [
        (FLAT_ONLY, 1 / 2),
        (2 * FLAT_ONLY + aslinearoperator(np.eye(4)), 1 / 5),
        (Spectral(float, (4, 4)), 7 / 12),
        (LinearOperator((4, 4), matvec=doubling, dtype=float), 1 / 2),
        (LinearOperator((4, 4), matvec=doubling, matmat=doubling, dtype=float), 1 / 2),
    ],
)
def test_an_operator_may_expect_flat_vectors_or_overwrite_them(operator, variance):
    assert_normal(draw(operator).posterior["x"][..., 0], 0, variance**0.5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("correlation", [0, 0.9999])
def test_the_tuned_step_is_stable_in_the_tails(correlation):
    idata = draw(np.linalg.inv([[1, correlation], [correlation, 1]]), chains=8, draws=500)
    assert not idata.sample_stats["diverging"].any()
    assert_normal(idata.posterior["x"][..., 0])


@pytest.mark.parametrize("options", [{}, {"step_size": 0.2}, {"n_steps": 3}])
def test_warm_up_comes_in_from_a_far_start(options):
    assert_normal(draw(np.eye(3), initvals=[1e4, -1e4, 0], **options).posterior["x"][..., 0])


@pytest.mark.parametrize("name", ["n_steps", "max_steps"])
def test_paths_that_are_far_too_short_warn(name):
    with pytest.warns(UserWarning, match=f"widest direction.*Raise {name}"):
        draw(np.linalg.inv([[1, 0.9999], [0.9999, 1]]), draws=50, **{name: 2})


@pytest.mark.filterwarnings("error")
def test_more_chains_than_draws_is_ordinary():
    assert draw(np.eye(2), chains=50, draws=1).posterior["x"].shape == (50, 1, 2)


def test_draws_that_cannot_fit_are_refused_before_sampling():
    with pytest.raises(MemoryError, match="Lower draws"):
        draw(chain_graph(10_000), draws=10**10)


def test_without_refresh_the_energy_is_kept_and_the_pool_is_right():
    starts = np.random.default_rng(0).normal(size=(2000, 2))
    with pytest.warns(UserWarning, match="energy shell"):
        idata = draw(
            np.eye(2),
            chains=2000,
            draws=20,
            tune=0,
            initvals=starts,
            refresh=0,
            step_size=0.05,
            n_steps=30,
        )
    assert idata.sample_stats["energy"].std("draw").mean() < 0.05
    assert_mean(idata.posterior["x"].values[None, :, -1, 0] ** 2, 1)


def test_a_large_sparse_precision_needs_memory_in_proportion():
    size = 50_000
    draw(chain_graph(3), draws=1)
    tracemalloc.start()
    x = draw(chain_graph(size), draws=2, chains=2, tune=30).posterior["x"].values
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * size * 100
    assert_mean(x[:, -1] ** 2, 5**-0.5)


@pytest.mark.parametrize(("scheme", "order"), [(LEAPFROG, 2), (FOURTH_ORDER, 4)])
def test_the_energy_error_has_the_schemes_order(scheme, order):
    def error(n_steps):
        rng = np.random.default_rng(0)
        ensemble = Ensemble(Precision(chain_graph(5), None, rng), rng.normal(0, 0.5, (5, 50)), rng)
        stats = ensemble.transition(KineticEnergy(), Path(1 / n_steps, n_steps, scheme), 1.0)
        return np.linalg.norm(stats["energy_error"])

    assert error(80) / error(160) == pytest.approx(2**order, rel=0.05)


def test_a_huge_precision_gets_the_fourth_order_scheme_and_the_right_covariance():
    idata = draw(chain_graph(200_000), draws=5, chains=1, tune=15)
    assert (idata.sample_stats["n_steps"] % 4 == 0).all()
    x = idata.posterior["x"].values[:, -1]
    assert_mean(x**2, 5**-0.5)
    assert_mean(x[:, 1:] * x[:, :-1], 5**-0.5 * (3 - 5**0.5) / 2)


def test_one_dimension_a_seed_and_the_progress_bar(capsys):
    x = draw([[4]], 3, progressbar=True).posterior["x"]
    assert "1100/1100" in capsys.readouterr().out
    assert_normal(x[..., 0], 3, 0.5)
    np.testing.assert_array_equal(x, draw([[4]], 3).posterior["x"])


@pytest.mark.parametrize(
    "form", [np.array, sparse.csr_array, lambda m: aslinearoperator(np.array(m))]
)
@pytest.mark.parametrize(
    ("matrix", "fault"),
    [
        ([[1.0, 0, 0], [0, 1, 0]], "square"),
        ([[1, np.nan], [np.nan, 1]], "not finite"),
        ([[np.inf, 0], [0, 1]], "not finite"),
        ([[2.0, 1], [0, 2]], "not symmetric"),
        ([[1.0, 0], [0, -1]], "not positive definite"),
        ([[1.0, 2], [2, 1]], "not positive definite"),
        ([[1.0, 1], [1, 1]], "not positive definite"),
        ([[0.0, 0], [0, 0]], "not positive definite"),
    ],
)
def test_a_bad_precision_says_what_is_wrong(form, matrix, fault):
    with pytest.raises(ValueError, match=fault):
        draw(form(matrix))


def test_a_barely_indefinite_precision_is_caught():
    with pytest.raises(ValueError, match="not positive definite"):
        draw(chain_graph(2000) - 1.001 * sparse.eye_array(2000))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("mean", [1, 2, 3]),
        ("thin", 0),
        ("n_steps", (5, 2)),
        ("initvals", [np.nan, 0]),
        ("diagonal", [1]),
    ],
)
def test_a_bad_argument_is_refused_by_name(name, value):
    with pytest.raises(ValueError, match=name):
        draw(np.eye(2), **{name: value})
