"""One chain in `pm.sample`'s loop, where others may change its point or its density."""

from dataclasses import dataclass

import numpy as np

from pymc_chmc.chain.dear.driver import DearDriver
from pymc_chmc.chain.dear.emulation import Emulation
from pymc_chmc.chain.driver import Driver
from pymc_chmc.chain.drivers import driver_for
from pymc_chmc.chain.options import Options
from pymc_chmc.chain.state import Chain
from pymc_chmc.model.density import Density
from pymc_chmc.model.layout import Point


def fingerprint(point: Point) -> bytes:
    """Return what shows whether a point has moved."""
    return b"".join([np.asarray(value).tobytes() for value in point.values()])


def _is_current(driver: Driver | DearDriver) -> bool:
    """Evaluate the density anew, and count that toward the next draw."""
    driver.chain.unbilled += 1
    return driver.is_current()


@dataclass
class Stepping:
    """What the step remembers of the chain that it is serving."""

    options: Options
    tune: int | None = None
    chain: Chain | None = None
    last_point: bytes = b""
    emulates: bool = True

    def caught_up(
        self,
        driver: Driver | DearDriver | None,
        density: Density,
        point: Point,
        rng: np.random.Generator,
        is_tuning: bool,
    ) -> Driver | DearDriver:
        """Return a driver whose chain is at `point`, with its gradient up to date."""
        moved, program = fingerprint(point) != self.last_point, density.program
        stale = density.condition(point, in_mid_chain=self.chain is not None)
        density.settle()
        if is_new := density.program is not program:
            driver = None
        if self.chain is not None and isinstance(self.chain.mover, Emulation) and stale:
            stale = is_new or (driver is not None and not _is_current(driver))
            if stale:  # an emulator would not follow a density that changes
                self.tune = self.tune and max(1, self.tune - self.chain.draw)
                self.chain, self.emulates = None, False
        if self.chain is None:
            metric, shared = self.options.fixed_metric(density.size), bool(density.others)
            chain = Chain(self.options, density.size, metric, shares_model=shared)
            driver = driver_for(chain, density, rng, emulates=self.emulates)
            driver.start(density.whole_layout.flatten(point), warm_up=is_tuning, tune=self.tune)
            self.chain, moved, stale = chain, False, False
        elif driver is None or driver.rng is not rng:
            driver = driver_for(self.chain, density, rng)
            stale = not driver.is_current()
        if moved or stale:
            driver.move_to(density.whole_layout.flatten(point))
        return driver
