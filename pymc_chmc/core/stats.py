"""What is recorded about each draw."""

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
    ],
    align=True,
)
STAT_NAMES = STATS.names or ()
