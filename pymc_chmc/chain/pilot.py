"""Short chains that are run only for what they show."""

import numpy as np

from pymc_chmc.chain.dear.driver import DearDriver
from pymc_chmc.chain.driver import Driver, Target
from pymc_chmc.chain.drivers import driver_for
from pymc_chmc.chain.options import Options
from pymc_chmc.chain.state import Chain
from pymc_chmc.core.stats import STATS
from pymc_chmc.native.jit import Floats
from pymc_chmc.warmup.angles import wrapped
from pymc_chmc.warmup.earlier import Tuning
from pymc_chmc.warmup.path_length import unit_length

_DRAWS = 200  # of a warm-up; they cost about a fortieth of a default run
_KEPT = 100
_TRIAL_DRAWS = 80
_MISFIT = 2.0  # times the steps, or the length, of a path show that warm-up has more to learn


def pilot(target: Target, start: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Return the last positions and gradients of a chain without the map that follows scales."""
    chain = Chain(Options(metric="static"), start.size, None)
    driver = Driver(chain, target, rng)
    driver.start(start, warm_up=True, tune=_DRAWS)
    positions = _run(driver, _DRAWS)[-_KEPT:]
    positions[:, target.angles] = wrapped(positions, target.angles)
    return positions, driver.evaluator.map(positions)[:, :-1]


def short_run(target: Target, start: Floats, draws: int = _DRAWS, kept: int = _KEPT) -> Floats:
    """Return the last whole positions of such a chain, on a density with discrete unknowns."""
    chain = Chain(Options(metric="static"), target.size, None)
    driver = driver_for(chain, target, np.random.default_rng(0))
    driver.start(start, warm_up=True, tune=draws)
    return _run(driver, draws)[-kept:]


def still_suits(target: Target, start: Floats, options: Options, earlier: Tuning) -> bool:
    """Say whether a short warm-up from the `earlier` tuning is enough for this density."""
    chain = Chain(options, target.size, None)
    driver = driver_for(chain, target, np.random.default_rng(0))
    if not driver.inherit(earlier, start, _TRIAL_DRAWS):
        return False
    _run(driver, _TRIAL_DRAWS)
    driver.end_warm_up()
    plan = chain.plan
    now, before = (each.plan.length / each.tuners["step"].max() for each in (chain, earlier))
    # Paths are also judged by themselves, or each refit could be a little worse than the last.
    spread = 1.0 if plan.exact_length else plan.length / unit_length(plan.coupling, target.size)
    return bool(max(spread, now / before) < _MISFIT)


def _run(driver: Driver | DearDriver, draws: int) -> Floats:
    positions, stats = np.empty((draws, driver.chain.whole_position.size)), np.zeros(draws, STATS)
    while (done := driver.chain.draw) < draws:
        driver.advance(positions[done:], stats[done:])
    return positions
