"""Time and memory of the map that follows the scales, as the dimension grows."""

import time
import tracemalloc

import numpy as np
import pandas as pd
import pymc as pm

from benchmarks.measure import show
from pymc_chmc.kernels.hmc.kernel import HmcKernel
from pymc_chmc.kernels.options import Options
from pymc_chmc.maps.fitting.tuning import Proposal
from pymc_chmc.maps.interface import Binding, through
from pymc_chmc.maps.scale_map.shared import ScaleMaps
from pymc_chmc.native.evaluator import Evaluator
from pymc_chmc.target.density import Density

_GRADIENTS = 50


def walk(size: int) -> pm.Model:
    counts = np.random.default_rng(0).poisson(np.exp(1 + np.sin(np.arange(size) / 50)))
    with pm.Model() as model:
        step, start = pm.HalfNormal("step"), pm.Normal.dist(0, 5)
        level = pm.GaussianRandomWalk("level", sigma=step, init_dist=start, shape=size)
        pm.Poisson("y", pm.math.exp(level), observed=pm.Data("counts", counts))
    return model


def groups(size: int) -> pm.Model:
    rng, group = np.random.default_rng(1), np.repeat(np.arange(size), 3)
    y = rng.normal(rng.normal(0, 0.5, size)[group])
    with pm.Model() as model:
        effect = pm.Normal("effect", pm.Normal("mean"), pm.HalfNormal("spread"), shape=size)
        mean = effect[pm.Data("group", group)]
        pm.Normal("y", mean, pm.HalfNormal("sd"), observed=pm.Data("data", y))
    return model


def _measure(model: pm.Model) -> dict[str, float]:
    point = model.initial_point()
    density = Density(model, model.value_vars, point, {})
    start = density.layout.flatten(point)

    def fit() -> Proposal:
        maps = ScaleMaps(model, density.variables, density.layout, density.read())
        return HmcKernel(density, Options(), maps).proposal(start)

    fit()  # compiles
    tracemalloc.start()
    fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    began = time.perf_counter()
    proposal = fit()
    fitted = time.perf_counter()
    points = np.tile(proposal.diagonal.centre, (_GRADIENTS, 1))
    through(Binding(proposal.maps, Evaluator(density)), points)
    microseconds = 1e6 * (time.perf_counter() - fitted) / _GRADIENTS
    return {"fit s": fitted - began, "fit peak MB": peak / 1e6, "µs a gradient": microseconds}


def main(seeds: int) -> None:
    sizes = (10**3, 10**4, 10**5)
    rows = {(b.__name__, size): _measure(b(size)) for b in (walk, groups) for size in sizes}
    show(pd.DataFrame(rows).T)
