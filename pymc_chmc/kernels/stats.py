"""What is recorded about each draw."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

STATS = np.dtype(
    [
        ("lp", np.float64),
        ("energy", np.float64),
        ("energy_error", np.float64),
        ("acceptance_rate", np.float64),
        ("step_size", np.float64),
        ("path_length", np.float64),
        ("n_steps", np.int64),
        ("retries", np.int64),
        ("n_trajectories", np.int64),
        ("metric_rank", np.int64),
        ("metric_bends", np.int64),
        ("metric_latents", np.int64),
        ("split_integrator", np.bool_),
        ("diverging", np.bool_),
        ("reached_max_steps", np.bool_),
        ("accepted", np.float64),
        ("emulated", np.bool_),
        ("nstep_out", np.int32),
        ("nstep_in", np.int32),
    ],
    align=True,
)
Stats: TypeAlias = NDArray[np.void]
# Every kernel reports these. Each declares any others.
STAT_NAMES = (STATS.names or ())[: (STATS.names or ()).index("accepted")]


def is_optional(name: str) -> bool:
    """Say whether a statistic is one that only some runs report."""
    is_ours = name in (*(STATS.names or ()), "accept", "scaling") or name.startswith("follows_")
    return is_ours and name not in STAT_NAMES


def column(stats: Stats, name: str) -> NDArray[Any]:
    """Return one statistic of some records."""
    if name.startswith("follows_"):
        return stats["metric_latents"] > 0
    # A stored run of format 2 or 3 has these two, and goes on with every array that it has.
    return (
        np.ones(len(stats)) if name == "scaling" else stats[{"accept": "accepted"}.get(name, name)]
    )
