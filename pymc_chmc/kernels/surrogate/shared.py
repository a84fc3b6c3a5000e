"""What the chains on an expensive density share: the emulator that was fitted to it."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from pymc_chmc.kernels.exact import ExactDensity, WholeDensity
from pymc_chmc.kernels.surrogate import correction
from pymc_chmc.kernels.surrogate.correction import Emulation
from pymc_chmc.kernels.surrogate.latent.density import LatentDensity
from pymc_chmc.kernels.surrogate.latent.laplace import Laplace
from pymc_chmc.native import blas
from pymc_chmc.native.evaluator import VectorFunction
from pymc_chmc.native.jit import Floats
from pymc_chmc.target.target import Continuous

_OFFSET = 0.1  # from the start, which is often a saddle
_FEWEST_SHARED = 4  # rows, for which threads are worth waking


class Emulators:
    """Remembers one for each start. With `laplace`, it is of the few parameters alone."""

    def __init__(self, density: Continuous, laplace: Laplace | None) -> None:
        self._density, self._laplace = density, laplace
        self.few = np.arange(density.size) if laplace is None else laplace.few
        self._found: dict[tuple[bytes, float], Emulation | None] = {}

    def exact(
        self, sites: Floats | None = None, values: VectorFunction | None = None
    ) -> ExactDensity:
        """Return the exact density for one thread, or a chain's own if its `values` are given."""
        if self._laplace is not None:
            return LatentDensity(self._laplace, sites)
        return WholeDensity(values or self._density.values(), self._density.angles)

    def emulation(self, start: Floats, coupling: float, threads: int = 1) -> Emulation | None:
        """Return the one for chains that start here. The threads never change it."""
        key = start[self.few].tobytes(), coupling
        if key not in self._found:
            rng = np.random.default_rng(0)
            near = start[self.few] + rng.uniform(-_OFFSET, _OFFSET, self.few.size)
            densities = [self.exact() for _ in range(threads)]
            with ThreadPoolExecutor(max(1, threads - 1)) as pool, blas.one_thread:
                spread = _Spread(pool)
                self._found[key] = correction.fitted(densities, spread, near, rng, coupling)
        return self._found[key]


class _Spread:
    """Shares rows out between this thread and a pool's."""

    def __init__(self, pool: ThreadPoolExecutor) -> None:
        self._pool = pool

    def __call__(self, densities: list[ExactDensity], points: Floats) -> Floats:
        found, rows, stop = np.empty(len(points)), iter(range(len(points))), threading.Event()

        def work(exact: ExactDensity) -> None:
            with blas.one_thread:
                while not stop.is_set() and (row := next(rows, None)) is not None:
                    found[row] = exact.values(points[[row]])[0]

        others = densities[1:] if len(points) >= _FEWEST_SHARED else []
        futures = [self._pool.submit(work, exact) for exact in others]
        try:
            work(densities[0])
            for future in futures:
                future.result()
        finally:
            stop.set()
        return found
