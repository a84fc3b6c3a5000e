"""Which driver a chain needs."""

from typing import Any

import numpy as np

from pymc_chmc.chain.dear.driver import DearDriver
from pymc_chmc.chain.discrete.driver import DiscreteDriver
from pymc_chmc.chain.driver import Driver
from pymc_chmc.chain.state import Chain


def driver_for(
    chain: Chain, target: Any, rng: np.random.Generator, thin: int = 1, emulates: bool = True
) -> Driver | DearDriver:
    """Return it. The target is a `DiscreteTarget` or a `DearTarget`."""
    if hasattr(target, "code"):
        return DiscreteDriver(chain, target, rng, thin)
    is_open = not chain.draw and chain.options.may_emulate and target.offer() is not None
    if is_open or chain.mover:
        return DearDriver(chain, target, rng, thin, emulates)
    return Driver(chain, target, rng, thin)
