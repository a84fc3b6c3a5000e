"""Small models with known answers, and checks whose tolerance is the Monte Carlo error."""

import functools
from concurrent.futures import ThreadPoolExecutor

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from scipy import stats

import pymc_chmc
from pymc_chmc import ChaoticHMC
from pymc_chmc.bridge import compat
from pymc_chmc.kernels.hmc.kernel import HmcKernel
from pymc_chmc.kernels.interface import Context, Start, draws_of
from pymc_chmc.kernels.options import Options
from pymc_chmc.maps.scale_map.shared import ScaleMaps
from pymc_chmc.report.account import Account
from pymc_chmc.store.store import Store
from pymc_chmc.target.density import Density

MAX_Z = 4.5
QUIET = {"progressbar": False, "compute_convergence_checks": False}
PROBABILITIES = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)


def assert_mean(draws, expected):
    """`draws` has shape (chain, draw)."""
    draws = np.asarray(draws, dtype=float)
    error = float(np.squeeze(az.mcse(draws, method="mean")))
    assert abs(draws.mean() - expected) < MAX_Z * error, (draws.mean(), expected, error)


def assert_quantiles(draws, quantile, probabilities=PROBABILITIES, min_ess=100):
    """Check the share of `draws` below each true quantile. A stuck chain cannot pass."""
    for p in probabilities:
        below = (np.asarray(draws) < quantile(p)).astype(float)
        assert 0 < below.mean() < 1, p
        ess = float(np.squeeze(az.ess(below, method="mean")))
        assert ess > min_ess, (p, ess)
        assert abs(below.mean() - p) < MAX_Z * np.sqrt(p * (1 - p) / ess), (p, below.mean(), ess)


def assert_normal(draws, mean=0.0, sd=1.0):
    assert_quantiles(draws, stats.norm(mean, sd).ppf, (0.05, 0.5, 0.95))


def assert_same_draws(one, other):
    """Check that two results have the same groups, with exactly the same values."""
    assert sorted(compat.group_names(one)) == sorted(compat.group_names(other))
    for name in compat.group_names(one):
        ours, theirs = compat.group(one, name), compat.group(other, name)
        xr.testing.assert_equal(ours, theirs)
        assert dict(ours.dtypes) == dict(theirs.dtypes)


def handled(idata):
    """Say how each discrete variable was treated."""
    return dict(line.split(": ", 1) for line in Account.read(idata).kernel["Discrete"])


def same_draws_every_way(build, folder, monkeypatch, **options):
    """Return a run, having held a resumed one, an executor's and a killed store's to it."""
    options |= {"model": build()}
    whole = pymc_chmc.sample(40, cores=2, **options)
    pymc_chmc.sample(15, cores=1, **options).to_netcdf(str(folder / "first.nc"))
    first = az.from_netcdf(str(folder / "first.nc"))
    assert_same_draws(pymc_chmc.sample(25, resume=first, model=build(), **QUIET), whole)
    with ThreadPoolExecutor(2) as executor:
        assert_same_draws(pymc_chmc.sample(40, executor=executor, **options), whole)

    def die(store, index, segment):
        add(store, index, segment)
        store.save(index, segment.seeded)
        raise SystemExit

    add = Store.add
    with monkeypatch.context() as patch:
        patch.setattr(Store, "add", die)
        patch.setattr("pymc_chmc.run.pool._LOCAL_NUMBERS", 1000)  # so that it is in warm-up
        with pytest.raises(SystemExit):
            pymc_chmc.sample(40, store=folder / "run", **options)
    assert_same_draws(pymc_chmc.sample(40, store=folder / "run", **options), whole)
    return whole


def run_step(model, draws=500, tune=300, step=None, **options):
    """Sample in PyMC's loop, which a step that is alone would otherwise leave out."""
    settings = {"chains": 2, "cores": 1, "random_seed": 1, **QUIET, **options}
    with model:
        step = step or ChaoticHMC()
        if isinstance(step, ChaoticHMC):
            step.needs_loop = lambda _: True
        return pm.sample(draws, tune=tune, step=step, **settings)


@functools.cache
def compiled(build):
    model = build()
    point = model.initial_point(0)
    density = Density(model, model.value_vars, point, {})
    return density, density.layout.flatten(point)


@functools.cache
def _scale_maps(density):
    return ScaleMaps(density.model, density.variables, density.layout, density.read())


def hmc(density, **options):
    """Return the kernel of Hamiltonian transitions. A density's map is fitted once."""
    options = Options(**options)
    return HmcKernel(density, options, _scale_maps(density) if options.follows_scales else None)


def new_chain(density, start, seed, tune, **options):
    """Return a chain of that kernel which has made no draw."""
    kernel = hmc(density, **options)
    start = Start(np.asarray(start, float), tune)
    return kernel.start(start, Context(np.random.default_rng(seed)))


def warmed_up(build, seed, tune=1000, start=None, cut_at=None, **options):
    """Return a chain past warm-up. This skips PyMC's loop, which makes long runs cheap."""
    density, initial = compiled(build)
    chain = new_chain(density, initial if start is None else start, seed, tune, **options)
    draws_of(chain, cut_at or tune)  # PyMC 5 may end warm-up before the planned draw
    chain.freeze()
    return chain


def run_kernel(build, draws=1000, chains=4, seed=0, **options):
    """Return unconstrained positions (chain, draw, D) and statistics (chain, draw)."""
    runs = [draws_of(warmed_up(build, [seed, chain], **options), draws) for chain in range(chains)]
    return tuple(np.array(part) for part in zip(*runs, strict=True))


@functools.cache
def normal(size):
    def build():
        with pm.Model() as model:
            pm.Normal("x", shape=size)
        return model

    return build


def gaussian(precision):
    with pm.Model() as model:
        x = pm.Flat("x", shape=len(precision))
        pm.Potential("energy", -0.5 * x @ (precision @ x))
    return model


def awkward():
    """Skewed, heavy-tailed, bounded, curved and correlated coordinates, seven in all."""
    with pm.Model() as model:
        pm.Gamma("skewed", 1.5, 1)
        pm.StudentT("heavy", nu=3)
        pm.Beta("bounded", 0.7, 2)
        across = pm.Normal("across")
        pm.Normal("curved", 0.5 * across**2, 0.7)
        first = pm.Normal("first", 3, 10)
        pm.Normal("second", first, 1)
    return model


def awkward_uniforms(x):
    """Map `awkward`'s unconstrained positions to seven independent uniforms."""
    skewed, heavy, bounded, across, curved, first, second = np.moveaxis(x, -1, 0)
    normals = [across, (curved - 0.5 * across**2) / 0.7, (first - 3) / 10, second - first]
    return [
        stats.gamma(1.5).cdf(np.exp(skewed)),
        stats.t(3).cdf(heavy),
        stats.beta(0.7, 2).cdf(stats.logistic.cdf(bounded)),
        *stats.norm.cdf(normals),
    ]


def awkward_draws(rng, count):
    across, first = rng.normal(size=count), rng.normal(3, 10, count)
    return np.column_stack(
        [
            np.log(rng.gamma(1.5, size=count)),
            rng.standard_t(3, count),
            stats.logistic.ppf(rng.beta(0.7, 2, count)),
            across,
            rng.normal(0.5 * across**2, 0.7),
            first,
            rng.normal(first),
        ]
    )


def funnel():
    with pm.Model() as model:
        log_variance = pm.Normal("log_variance", 0, 3)
        pm.Normal("x", 0, pt.exp(log_variance / 2), shape=9)
    return model


def schools(shift=0.0, groups=30):
    """A centred hierarchy with labels, `pm.Data` and Deterministics. Its scale is followed."""
    effects = np.cos(np.arange(groups) ** 2) + shift
    with pm.Model(coords={"school": [f"s{i}" for i in range(groups)]}) as model:
        mean, spread = pm.Normal("mean", 0, 5), pm.HalfNormal("spread")
        effect = pm.Normal("effect", mean, spread, dims="school")
        pm.Deterministic("gap", effect[0] - mean)
        pm.Normal("y", effect, 1, observed=pm.Data("seen", effects, dims="school"), dims="school")
    return model


def two_variables():
    with pm.Model() as model:
        pm.Normal("a", 5, 0.1, shape=2)
        pm.HalfNormal("b", 10)
    return model


class NoGradientOp(Op):
    """The identity, in Python. It calls `watch` with each value."""

    def __init__(self, watch=None):
        self.watch = watch

    def make_node(self, x):
        x = pt.as_tensor(x)
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, outputs):
        if self.watch:
            self.watch(inputs[0])
        outputs[0][0] = np.array(inputs[0])


class PythonOp(NoGradientOp):
    def grad(self, inputs, output_gradients):
        return list(output_gradients)


def watched(watch):
    """A standard normal in two dimensions whose every evaluation calls `watch`."""
    with pm.Model() as model:
        x = pm.Flat("x", shape=2)
        pm.Potential("energy", -0.5 * (PythonOp(watch)(x) ** 2).sum())
    return model


def toeplitz(size):
    return 0.9 ** np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
