"""What is recorded about each draw."""

from typing import Any

import numpy as np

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
OF_EMULATORS, OF_SLICES = ("emulated",), ("nstep_out", "nstep_in")
OF_METROPOLIS = ("accepted", "accept", "scaling")
_OPTIONAL = (*OF_EMULATORS, *OF_SLICES, *OF_METROPOLIS)
STAT_NAMES = tuple(name for name in STATS.names or () if name not in _OPTIONAL)


def is_optional(name: str) -> bool:
    """Say whether a statistic is one that only some models report."""
    return name.startswith("follows_") or name in _OPTIONAL


def column(stats: Any, name: str) -> Any:
    """Return one statistic of some records."""
    if name.startswith("follows_"):
        return stats["metric_latents"] > 0
    return (
        np.ones(len(stats)) if name == "scaling" else stats[{"accept": "accepted"}.get(name, name)]
    )
