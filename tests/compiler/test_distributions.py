"""Every distribution that PyMC ships is read, with its parameters unknown."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from oracle import assert_read

from pymc_chmc.bridge import compat

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.usefixtures("_no_c_compiler")]
NAMES = (f"v{number}" for number in itertools.count())
LEFT_OUT = {"PolyaGamma", "Simulator"}  # see docs/gradients.md
ABSTRACT = {"Continuous", "Discrete", "Distribution", "SymbolicRandomVariable"}
ALIASES = {"DensityDist", "Lognormal", "WishartBartlett"}
REALS, POSITIVES = np.array([-0.7, 0.2, 1.3, 0.5]), np.array([0.3, 1.1, 2.0, 0.8])
SHARES, COUNTS = POSITIVES / 2.5, np.array([0, 3, 1, 2])
SIMPLEX, TALLIES = np.array([[0.2, 0.3, 0.5], [0.6, 0.3, 0.1]]), np.array([[1, 2, 3], [0, 6, 0]])
TABLE, RING = (
    np.cos(np.arange(12.0)).reshape(4, 3),
    np.roll(np.eye(4), 1, 0) + np.roll(np.eye(4), -1, 0),
)


def real(*shape):
    return pm.Normal(next(NAMES), shape=shape)


def positive(*shape):
    return 1 + pt.exp(real(*shape))


def share(*shape):
    return pt.sigmoid(real(*shape))


def cov(n=3):
    root = real(n, n)
    return root @ root.T + np.diag(np.arange(1.0, n + 1))


def cuts():
    return real(2) + np.array([-1, 1])


def weights(n=3):
    return pt.special.softmax(real(n), axis=0)


def walk():
    return {"init_dist": pm.Normal.dist(real(), 2), "steps": 3}


def vector_walk():
    return {"mu": real(3), "init_dist": pm.MvNormal.dist(np.zeros(3), np.eye(3)), "steps": 3}


def each(**kinds):
    return lambda: {name: kind() if callable(kind) else kind for name, kind in kinds.items()}


LOCATION = each(mu=real, sigma=positive)
# Each one's parameters, and some data.
UNIVARIATE = {
    **dict.fromkeys(["Normal", "Moyal"], (LOCATION, REALS)),
    "AsymmetricLaplace": (each(mu=real, b=positive, kappa=positive), REALS),
    "Bernoulli": (each(p=share), COUNTS % 2),
    **dict.fromkeys(["Beta"], (each(alpha=positive, beta=positive), SHARES)),
    "BetaBinomial": (each(alpha=positive, beta=positive, n=5), COUNTS),
    "Binomial": (each(n=5, p=share), COUNTS),
    "Categorical": (each(p=lambda: weights(4)), COUNTS),
    "Cauchy": (each(alpha=real, beta=positive), REALS),
    "ChiSquared": (each(nu=positive), POSITIVES),
    "DiracDelta": (each(c=2), [2, 2]),
    "DiscreteUniform": (each(lower=0, upper=5), COUNTS),
    "DiscreteWeibull": (each(q=share, beta=lambda: share() + 0.2), COUNTS),
    "ExGaussian": (each(mu=real, sigma=positive, nu=positive), REALS),
    "Exponential": (each(lam=positive), POSITIVES),
    "Flat": (each(), REALS),
    **dict.fromkeys(
        ["Gamma", "InverseGamma", "Weibull"], (each(alpha=positive, beta=positive), POSITIVES)
    ),
    "Geometric": (each(p=share), COUNTS + 1),
    "Gumbel": (each(mu=real, beta=positive), REALS),
    "HalfCauchy": (each(beta=positive), POSITIVES),
    "HalfFlat": (each(), POSITIVES),
    "HalfNormal": (each(sigma=positive), POSITIVES),
    "HalfStudentT": (each(nu=positive, sigma=positive), POSITIVES),
    "HyperGeometric": (each(N=12, k=5, n=4), COUNTS),
    "Interpolated": (
        each(x_points=np.linspace(-2, 2, 9), pdf_points=np.cos(np.linspace(-1, 1.2, 9))),
        REALS,
    ),
    "Kumaraswamy": (each(a=positive, b=positive), SHARES),
    "Laplace": (each(mu=real, b=positive), REALS),
    "LogNormal": (LOCATION, POSITIVES),
    "Logistic": (each(mu=real, s=positive), REALS),
    "LogitNormal": (LOCATION, SHARES),
    "NegativeBinomial": (each(mu=positive, alpha=positive), COUNTS),
    "Pareto": (each(alpha=positive, m=lambda: share() / 4), POSITIVES),
    "Poisson": (each(mu=positive), COUNTS),
    "Rice": (each(nu=positive, sigma=positive), POSITIVES),
    "SkewNormal": (each(mu=real, sigma=positive, alpha=real), REALS),
    "SkewStudentT": (each(a=positive, b=positive, mu=real, sigma=positive), REALS),
    "StudentT": (each(nu=positive, mu=real, sigma=positive), REALS),
    "Triangular": (each(lower=lambda: -positive(), c=real, upper=lambda: 1 + positive()), REALS),
    "TruncatedNormal": (
        each(mu=real, sigma=positive, lower=-1, upper=lambda: 1 + positive()),
        REALS,
    ),
    "Uniform": (each(lower=lambda: -positive(), upper=lambda: 1 + positive()), REALS),
    "VonMises": (each(mu=real, kappa=positive), REALS),
    "Wald": (each(mu=positive, lam=positive), POSITIVES),
}
OTHERS = {
    "AR": (lambda: {"rho": real(2), "sigma": positive(), "constant": True, **walk()}, REALS),
    "CAR": (each(mu=lambda: real(4), W=RING, alpha=share, tau=positive), REALS),
    "Censored": (each(dist=lambda: pm.Normal.dist(real()), lower=-0.7, upper=1.3), REALS),
    "CustomDist": (
        each(dist=lambda: lambda m, size: pt.exp(pm.Normal.dist(m, size=size))),
        POSITIVES,
    ),
    "Dirichlet": (each(a=lambda: positive(3)), SIMPLEX),
    "DirichletMultinomial": (each(n=6, a=lambda: positive(3)), TALLIES),
    "EulerMaruyama": (
        lambda: {
            "dt": 0.1,
            "sde_fn": lambda x, a, b: (a * x, b),
            "sde_pars": (real(), positive()),
            **walk(),
        },
        REALS,
    ),
    "GARCH11": (
        each(
            omega=positive,
            alpha_1=lambda: share() / 2,
            beta_1=lambda: share() / 2,
            initial_vol=positive,
            steps=3,
        ),
        REALS,
    ),
    "GaussianRandomWalk": (lambda: LOCATION() | walk(), REALS),
    "HurdleGamma": (each(psi=share, alpha=positive, beta=positive), COUNTS * 1.0),
    "HurdleLogNormal": (each(psi=share, mu=real, sigma=positive), COUNTS * 1.0),
    "HurdleNegativeBinomial": (each(psi=share, mu=positive, alpha=positive), COUNTS),
    "HurdlePoisson": (each(psi=share, mu=positive), COUNTS),
    "ICAR": (each(W=RING.astype(int), sigma=positive), REALS - REALS.mean()),
    "KroneckerNormal": (
        each(mu=lambda: real(6), covs=lambda: [cov(2), cov()], sigma=positive),
        TABLE.reshape(2, 6),
    ),
    "LKJCholeskyCov": (each(n=3, eta=2, sd_dist=lambda: pm.HalfNormal.dist(positive())), None),
    "LKJCorr": (each(n=3, eta=2), None),
    "MatrixNormal": (each(mu=lambda: real(4, 3), rowcov=lambda: cov(4), colcov=cov), TABLE),
    "Mixture": (
        each(
            w=lambda: weights(2),
            comp_dists=lambda: [pm.Normal.dist(real()), pm.Laplace.dist(0, positive())],
        ),
        REALS,
    ),
    "Multinomial": (each(n=6, p=weights), TALLIES),
    "MvGaussianRandomWalk": (lambda: vector_walk() | {"cov": cov()}, TABLE),
    "MvNormal": (each(mu=lambda: real(3), tau=cov), TABLE),
    "MvStudentT": (each(nu=positive, mu=lambda: real(3), scale=cov), TABLE),
    "MvStudentTRandomWalk": (lambda: vector_walk() | {"nu": positive(), "scale": cov()}, TABLE),
    "NormalMixture": (each(w=weights, mu=lambda: real(3), sigma=lambda: positive(3)), REALS),
    "OrderedLogistic": (each(eta=lambda: real(4), cutpoints=cuts), COUNTS % 3),
    "OrderedMultinomial": (each(eta=lambda: real(2), cutpoints=cuts, n=6), TALLIES),
    "OrderedProbit": (each(eta=lambda: real(4), cutpoints=cuts, sigma=positive), COUNTS % 3),
    "RandomWalk": (lambda: walk() | {"innovation_dist": pm.StudentT.dist(positive())}, REALS),
    "StickBreakingWeights": (each(alpha=positive, K=2), SIMPLEX),
    "Truncated": (each(dist=lambda: pm.Normal.dist(real()), lower=-1, upper=2), REALS),
    "Wishart": (each(nu=5, V=cov), np.eye(3) + 0.2),
    "ZeroInflatedBinomial": (each(psi=share, n=5, p=share), COUNTS),
    "ZeroInflatedNegativeBinomial": (each(psi=share, mu=positive, alpha=positive), COUNTS),
    "ZeroInflatedPoisson": (each(psi=share, mu=positive), COUNTS),
    "ZeroSumNormal": (each(sigma=positive, shape=4), REALS - REALS.mean()),
}
ALL = UNIVARIATE | OTHERS


def test_none_is_missed():
    assert set(pm.distributions.__all__) - LEFT_OUT - ABSTRACT - ALIASES == set(ALL)


@pytest.mark.parametrize("name", ALL)
def test_as_a_likelihood_and_as_a_prior(name):
    (parameters, data), kind = ALL[name], getattr(pm, name)
    with pm.Model() as model:
        given, arguments = parameters(), [real()] * (name == "CustomDist")
        if data is not None:
            kind("y", *arguments, **given, observed=data)
        is_continuous = data is None or np.asarray(data).dtype == float
        if is_continuous and (compat.PYMC_6 or name != "Wishart") and "Hurdle" not in name:
            kind("x", *arguments, **given | ({"V": np.eye(3)} if name == "Wishart" else {}))
        real()
    assert_read(model)


def has_logcdf(name):
    left_out = ("Flat", "HalfFlat", "DiracDelta", "BetaBinomial", "HyperGeometric")  # by PyMC
    if name == "DiscreteUniform" and not compat.PYMC_6:  # whose censored density is not finite
        return False
    return "logcdf" in vars(getattr(pm, name)) and name not in left_out


@pytest.mark.slow
@pytest.mark.parametrize("name", filter(has_logcdf, UNIVARIATE))
def test_truncated_censored_and_mixed(name):
    (parameters, data), kind = UNIVARIATE[name], getattr(pm, name)
    with pm.Model() as model:
        dist, ends = kind.dist(**parameters()), {"lower": min(data), "upper": max(data)}
        pm.Censored("censored", dist, **ends, observed=data)
        pm.Truncated("truncated", dist, **ends, observed=data)
        pm.Mixture("mixed", weights(2), [dist, kind.dist(**parameters())], observed=data)
    assert_read(model)
