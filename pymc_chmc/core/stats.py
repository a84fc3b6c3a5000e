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
        ("emulated", np.bool_),
        ("nstep_out", np.int32),
        ("nstep_in", np.int32),
    ],
    align=True,
)
OF_EMULATORS, OF_SLICES = ("emulated",), ("nstep_out", "nstep_in")
STAT_NAMES = tuple(n for n in STATS.names or () if n not in OF_EMULATORS + OF_SLICES)


def is_optional(name: str) -> bool:
    """Say whether a statistic is one that only some models report."""
    return name.startswith("follows_") or name in OF_EMULATORS + OF_SLICES


def column(stats: Any, name: str) -> Any:
    """Return one statistic of some records."""
    return stats["metric_latents"] > 0 if name.startswith("follows_") else stats[name]
