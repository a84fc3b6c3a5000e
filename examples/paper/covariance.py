"""The paper's main experiment: the error of the pooled covariance as draws accumulate."""

import itertools
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from paper.matrices import FAMILIES, correlation
from pymc_chmc import sample_gaussian

STEP_SIZES = (0.01, 0.05, 0.1, 0.15, 0.2, 0.25)
CHECK_EVERY = 5
GOAL = 1e-4
SAMPLERS = {
    "HMC": {"coupling": 0, "n_steps": 50},
    "chaotic": {"coupling": 1, "n_steps": 50},
    "HMC, random length": {"coupling": 0, "n_steps": (1, 99)},
}


class Size(NamedTuple):
    dimensions: int = 100
    seededs: int = 100
    draws: int = 2000
    matrices: int = 50


class Case(NamedTuple):
    family: str
    sampler: str
    step_size: float
    refresh: int = 1


# For each case, an array of (matrix, checkpoint, off- or on-diagonal).
Errors = dict[Case, np.ndarray]


def squared_errors(case: Case, matrix: int, size: Size) -> np.ndarray:
    """Return the off- and on-diagonal MSE after every few draws."""
    rng = np.random.default_rng([FAMILIES.index(case.family), matrix])
    truth = correlation(case.family, size.dimensions, rng)
    # Without resampling, only seededs that start from the target stay on it.
    starts = rng.multivariate_normal(np.zeros(size.dimensions), truth, size.seededs)
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
        draws = (
            sample_gaussian(
                np.linalg.inv(truth),
                draws=size.draws,
                chains=size.seededs,
                tune=0,
                initvals=starts,
                step_size=case.step_size,
                refresh=case.refresh,
                random_seed=rng,
                progressbar=False,
                **SAMPLERS[case.sampler],
            )
            .posterior["x"]
            .values
        )
        total, products, errors = np.zeros(len(truth)), np.zeros_like(truth), []
        off_diagonal = ~np.eye(len(truth), dtype=bool)
        for stop in range(CHECK_EVERY, size.draws + 1, CHECK_EVERY):
            block = draws[:, stop - CHECK_EVERY : stop].reshape(-1, len(truth))
            total, products = total + block.sum(axis=0), products + block.T @ block
            count = stop * size.seededs
            squares = (products / count - np.outer(total, total) / count**2 - truth) ** 2
            errors.append((squares[off_diagonal].mean(), squares.diagonal().mean()))
    return np.array(errors)


def draws_to_goal(errors: np.ndarray) -> float:
    """Return the draws after which the mean off-diagonal MSE first falls below the goal."""
    reached = errors[..., 0].mean(axis=0) < GOAL
    return CHECK_EVERY * (reached.argmax() + 1) if reached.any() else np.nan


def run_all(size: Size) -> Errors:
    cases = [Case(*case) for case in itertools.product(FAMILIES, SAMPLERS, STEP_SIZES)]
    cases += [Case("Toeplitz-linear", s, h, 0) for s in ("HMC", "chaotic") for h in STEP_SIZES]
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        pending = {
            case: [
                pool.submit(squared_errors, case, matrix, size) for matrix in range(size.matrices)
            ]
            for case in cases
        }
        errors = {}
        for case, runs in pending.items():
            errors[case] = np.array([run.result() for run in runs])
            print(f"\r{len(errors)} of {len(cases)} settings", end="", flush=True)
    print()
    return errors
