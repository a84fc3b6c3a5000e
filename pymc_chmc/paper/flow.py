"""Plain Hamiltonian flow, with no redraw and no accept test, for studying the dynamics."""

from pymc_chmc.kernels.hmc.integrators import FORCE, advance
from pymc_chmc.maps.system import System
from pymc_chmc.native.jit import Floats, entry


@entry
def flow(
    system: System,
    states: Floats,
    step: float,
    n_steps: int,
    coupling: float,
    split: bool,
    logps: Floats,
) -> None:
    """Advance each state by the sampler's integrator, and record its last log density."""
    for row in range(len(states)):
        for i in range(states.shape[2]):
            states[row, FORCE, i] = 0.0
        for index in range(n_steps + 1):
            # A first step of length zero finds the force.
            logps[row] = advance(system, states[row], step if index else 0.0, coupling, split)
