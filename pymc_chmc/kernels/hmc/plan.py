"""The settings that the kernel follows. Warm-up replaces them; afterwards they are fixed."""

from typing import NamedTuple

# A tuned length varies by this share either way.
JITTER = 0.3


class Plan(NamedTuple):
    """Everything about a draw but the metric and the tuned step size."""

    coupling: float
    step_size: float  # 0 if tuned
    n_steps: int  # 0 if it follows from the length
    length: float
    exact_length: bool
    shortest: float  # of a retry's path
    explore: bool  # vary the length widely, to measure its effect
    repeats: int  # transitions a draw
    split: bool
    trial_every: int  # every so many draws use the other integrator; 0 for never
    retry: bool
    refresh: float
    max_steps: int
    reserved: int  # gradients held back for a start that another step has moved
    max_energy_error: float
    target_accept: float
    adapt: bool
    overrelax: bool = False  # redraw the momentum against its energy
    temperature: float = 1.0  # of the redrawn momentum; above 1 only early in warm-up

    def thinned(self, thin: int) -> "Plan":
        """Return the plan whose one draw makes the transitions of `thin` of this one's."""
        return self._replace(repeats=self.repeats * thin, max_steps=self.max_steps * thin)
