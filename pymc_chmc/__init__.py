"""Hamiltonian Monte Carlo for PyMC, with momenta coupled so that trajectories are chaotic."""

from pymc_chmc.chaos import LyapunovSpectrum, Trajectory, lyapunov_spectrum, trace_trajectory
from pymc_chmc.comparison import Comparison, compare
from pymc_chmc.core.kinetic import KineticEnergy
from pymc_chmc.gaussian.sampling import sample_gaussian
from pymc_chmc.sampling import sample
from pymc_chmc.step import ChaoticHMC

__version__ = "0.1.0"

__all__ = [
    "ChaoticHMC",
    "Comparison",
    "KineticEnergy",
    "LyapunovSpectrum",
    "Trajectory",
    "__version__",
    "compare",
    "lyapunov_spectrum",
    "sample",
    "sample_gaussian",
    "trace_trajectory",
]
