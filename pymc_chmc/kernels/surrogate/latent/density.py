"""The exact density of a few parameters, behind the dense map of many latent variables."""

from typing import Any

import numpy as np
from scipy.linalg import blas

from pymc_chmc.compiler.code.program import Program
from pymc_chmc.kernels.exact import ExactDensity
from pymc_chmc.kernels.surrogate.inner import InnerChain, Moves
from pymc_chmc.kernels.surrogate.latent.laplace import Laplace
from pymc_chmc.native.jit import Floats

_PAIRS = 4  # of opposite draws of u, over which the marginal density is averaged
_SITE_DRAWS, _SITE_PASSES = 32, 8


class _Loaded:
    """A program with one table, whose exposed arrays are set from outside."""

    def __init__(self, program: Program) -> None:
        self.size, self.output_size = program.size, program.output_size
        self.address, self.table, self._program = program.address, program.table, program
        self.arrays = program.exposed(self.table)

    def __call__(self, source: Floats, target: Floats) -> None:
        target[:] = self.run(source)

    def run(self, source: Floats) -> Floats:
        return self._program.run(self.table, source)

    def load(self, arrays: list[Floats]) -> None:
        for own, array in zip(self.arrays, arrays, strict=True):
            own[:] = array


class LatentDensity(ExactDensity):
    """The few parameters move at fixed `whitened` latent variables, and those on a kept factor."""

    def __init__(self, laplace: Laplace, sites: Floats | None = None) -> None:
        self._laplace, self._prepare = laplace, _Loaded(laplace.prepare)
        self.sites, *self._made = self._prepare.arrays
        self.sites[:] = np.repeat([0.0, 1.0], laplace.rows) if sites is None else sites
        self._kept, self._tried = _Loaded(laplace.conditional), _Loaded(laplace.conditional)
        self._inner: dict[_Loaded, InnerChain] = {}
        self.few, self.many, self.whitened = laplace.few, laplace.many, np.zeros(laplace.many.size)
        self._probes = np.random.default_rng(0).standard_normal((_SITE_DRAWS, self.whitened.size))
        self._probe_square = np.square(self._probes[:_PAIRS]).sum() / _PAIRS

    def _load(self, point: Floats) -> None:
        self._count()
        self._prepare.run(point)
        self._tried.load(self._made)

    def values(self, points: Floats) -> Floats:
        """Return a lower bound on each row's marginal log density, which is smooth in it."""
        found = np.empty((len(points), 2 * _PAIRS))
        for point, row in zip(points, found, strict=True):
            self._load(point)
            row[:] = [self._tried.run(s * u)[-1] for u in self._probes[:_PAIRS] for s in (1, -1)]
        return np.array([self._possible(mean) for mean in found.mean(axis=1)])

    def try_at(self, point: Floats) -> float:
        """Return the log density of these parameters and the whitened latent variables."""
        self._load(point)
        return self._possible(self._tried.run(self.whitened)[-1])

    def keep(self) -> None:
        """Hold on to the factor of the last point that was tried."""
        self._kept, self._tried = self._tried, self._kept

    def surplus(self) -> float:
        """Return about what `try_at` gives beyond `values`, at any point."""
        return float(self._probe_square - self.whitened @ self.whitened) / 2

    def fit_sites(self, point: Floats) -> None:
        """Move the sites toward the predictors' means and deviations at these parameters."""
        predictors, (centres, widths) = _Loaded(self._laplace.predictors), self.sites.reshape(2, -1)
        for _ in range(_SITE_PASSES):
            self._prepare.run(point)
            predictors.load(self._made)
            means = predictors.run(0 * self.whitened)
            spreads = np.sqrt(np.mean([(predictors.run(u) - means) ** 2 for u in self._probes], 0))
            if not np.isfinite(means + spreads).all():
                return
            reach = np.maximum(2 * widths, np.abs(centres).clip(1.0))  # or an exponential overflows
            centres += 0.8 * np.clip(means - centres, -reach, reach)
            widths[:] = np.where(spreads > 0, np.minimum(spreads, 2 * widths), widths)

    def tuned(self, rng: np.random.Generator, coupling: float) -> Moves:
        """Return a kernel for the latent variables, at the parameters that were kept."""
        return InnerChain(self._kept, rng, coupling).tune(self._probes[0], 150, 2)

    def move(self, moves: Moves, rng: np.random.Generator) -> tuple[float, Any]:
        """Move the latent variables. Return the new log density, and the draw's statistics."""
        if self._kept not in self._inner:
            self._inner[self._kept] = InnerChain.with_moves(self._kept, rng, moves)
        inner = self._inner[self._kept]
        if not np.isfinite(inner.place(self.whitened)):  # no gradient here, so they stay
            return float(self._kept.run(self.whitened)[-1]), inner.stats
        self.whitened, logp = inner.move()
        return logp, inner.stats

    @property
    def log_determinant(self) -> float:
        """What the model's log density has beyond that of the whitened variables."""
        return float(self._kept.arrays[2][0])

    def _upper(self) -> Floats:
        return self._kept.arrays[0].reshape(self.whitened.size, -1).T  # as Fortran reads it

    def latents(self) -> Floats:
        """Return x = m + R⁻ᵀ·u."""
        return self._kept.arrays[1] + blas.dtrsv(self._upper(), self.whitened)

    def spreads(self) -> Floats:
        """Return the latent variables' deviations, roughly."""
        return np.std([blas.dtrsv(self._upper(), u) for u in self._probes], axis=0)

    def whiten(self, latents: Floats) -> None:
        """Undo `latents`."""
        self.whitened = blas.dtrmv(self._upper(), latents - self._kept.arrays[1])
