"""Hamiltonian Monte Carlo for PyMC, with momenta coupled so that trajectories are chaotic."""

from pymc_chmc.comparison import Comparison, compare
from pymc_chmc.default import as_default
from pymc_chmc.kernels.hmc.kinetic import KineticEnergy
from pymc_chmc.paper.gaussian.sampling import sample_gaussian
from pymc_chmc.paper.lyapunov import (
    LyapunovSpectrum,
    Trajectory,
    lyapunov_spectrum,
    trace_trajectory,
)
from pymc_chmc.report.explanation import explain
from pymc_chmc.sampling import sample
from pymc_chmc.step import ChaoticHMC
from pymc_chmc.support.version import __version__

__all__ = [
    "ChaoticHMC",
    "Comparison",
    "KineticEnergy",
    "LyapunovSpectrum",
    "Trajectory",
    "__version__",
    "as_default",
    "compare",
    "explain",
    "lyapunov_spectrum",
    "sample",
    "sample_gaussian",
    "trace_trajectory",
]
