"""A short chain without the map that follows the scales, whose draws show where to fit it."""

import numpy as np

from pymc_chmc.chain.driver import Driver, Target
from pymc_chmc.chain.options import Options
from pymc_chmc.chain.state import Chain
from pymc_chmc.core.stats import STATS
from pymc_chmc.native.jit import Floats

_DRAWS = 200  # of a warm-up; they cost about a fortieth of a default run
_KEPT = 100


def pilot(target: Target, start: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Return the last positions and gradients."""
    chain = Chain(Options(metric="static"), start.size, None)
    driver = Driver(chain, target, rng)
    driver.start(start, warm_up=True, tune=_DRAWS)
    positions, stats = np.empty((_DRAWS, start.size)), np.zeros(_DRAWS, STATS)
    while chain.draw < _DRAWS:
        driver.advance(positions[chain.draw :], stats[chain.draw :])
    return positions[-_KEPT:], driver.evaluator.map(positions[-_KEPT:])[:, :-1]
