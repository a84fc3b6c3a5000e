"""What the chains on a dear density share: its true values, and the emulator that was fitted."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from pymc_chmc.chain.dear import emulation
from pymc_chmc.chain.dear.emulation import Emulation
from pymc_chmc.chain.dear.truth import Latent, Truth, Whole
from pymc_chmc.expressions.latent.laplace import Laplace
from pymc_chmc.expressions.nodes import Ints
from pymc_chmc.native import blas
from pymc_chmc.native.evaluator import VectorFunction
from pymc_chmc.native.jit import Floats

LEAST_TUNE = 100  # a shorter warm-up costs less than the fit would
_OFFSET = 0.1  # from the start, which is often a saddle
_FEWEST_SHARED = 4  # rows, for which threads are worth waking


class Offer:
    """`whole()` gives a function whose last output is the log density."""

    def __init__(
        self,
        size: int,
        whole: Callable[[], VectorFunction],
        laplace: Laplace | None,
        can_emulate: bool,
        angles: Ints,
    ) -> None:
        self.whole, self.laplace, self.can_emulate = whole, laplace, can_emulate
        self.few = np.arange(size) if laplace is None else laplace.few
        self.angles = angles
        self._found: dict[tuple[bytes, float], Emulation | None] = {}

    def truth(self, sites: Floats | None = None) -> Truth:
        """Return the true density for one thread."""
        return (
            Whole(self.whole(), self.angles)
            if self.laplace is None
            else Latent(self.laplace, sites)
        )

    def emulation(self, start: Floats, coupling: float, threads: int = 1) -> Emulation | None:
        """Return the one for chains that start here. The threads never change it."""
        key = start[self.few].tobytes(), coupling
        if self.can_emulate and key not in self._found:
            rng = np.random.default_rng(0)
            near = start[self.few] + rng.uniform(-_OFFSET, _OFFSET, self.few.size)
            truths = [self.truth() for _ in range(threads)]
            with ThreadPoolExecutor(max(1, threads - 1)) as pool, blas.one_thread:
                spread = _Spread(pool)
                self._found[key] = emulation.fitted(truths, spread, near, rng, coupling)
        return self._found.get(key)


class _Spread:
    """Shares rows out between this thread and a pool's."""

    def __init__(self, pool: ThreadPoolExecutor) -> None:
        self._pool = pool

    def __call__(self, truths: list[Truth], points: Floats) -> Floats:
        found, rows, stop = np.empty(len(points)), iter(range(len(points))), threading.Event()

        def work(truth: Truth) -> None:
            with blas.one_thread:
                while not stop.is_set() and (row := next(rows, None)) is not None:
                    found[row] = truth.values(points[[row]])[0]

        others = truths[1:] if len(points) >= _FEWEST_SHARED else []
        futures = [self._pool.submit(work, truth) for truth in others]
        try:
            work(truths[0])
            for future in futures:
                future.result()
        finally:
            stop.set()
        return found
