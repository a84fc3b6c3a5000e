"""Estimate the states and the forcing of a Lorenz-96 system from noisy, simulated observations."""

import argparse
from typing import Any

import numpy as np
import pymc as pm
from chaos_report import print_largest_exponents

import pymc_chmc

FORCING, SITES, TIME_STEP, MODEL_ERROR, NOISE = 8.0, 8, 0.025, 0.1, 0.5
_SITE = np.arange(SITES)


def forward(state: Any, forcing: Any) -> Any:
    """One Euler step, which makes the potential quartic. The last axis runs over sites."""
    ahead, behind, two_behind = (state[..., (_SITE + shift) % SITES] for shift in (1, -1, -2))
    return state + TIME_STEP * ((ahead - two_behind) * behind - state + forcing)


def simulate(times: int, rng: np.random.Generator) -> np.ndarray:
    states = [rng.normal(2, 3, SITES)]
    for _ in range(times - 1):
        states.append(rng.normal(forward(states[-1], FORCING), MODEL_ERROR))
    return np.array(states)


def assimilation(observed: np.ndarray) -> pm.Model:
    with pm.Model() as model:
        forcing = pm.Normal("forcing", 5, 5)
        state = pm.Flat("state", shape=observed.shape, initval=observed)
        error = (state[1:] - forward(state[:-1], forcing)) / MODEL_ERROR
        pm.Potential("dynamics", -0.5 * (error**2).sum())
        pm.Normal("observed", state, NOISE, observed=observed)
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run, to see that it works")
    quick = parser.parse_args().quick
    rng = np.random.default_rng(0)
    truth = simulate(10 if quick else 40, rng)
    model = assimilation(rng.normal(truth, NOISE))
    size = {"draws": 100, "tune": 150, "chains": 2} if quick else {}
    comparison = pymc_chmc.compare(model, also=["hmc"], random_seed=1, **size)
    print(comparison)
    for name, idata in comparison.results.items():
        forcing = idata.posterior["forcing"].values
        miss = np.sqrt(np.mean((idata.posterior["state"].values.mean(axis=(0, 1)) - truth) ** 2))
        print(f"{name}: forcing {forcing.mean():.2f} +- {forcing.std():.2f}, state RMSE {miss:.3f}")
        if abs(forcing.mean() - FORCING) > 3 * forcing.std():
            raise SystemExit(f"{name} did not recover the forcing of {FORCING}.")
    print_largest_exponents(model, 10 if quick else 1000)


if __name__ == "__main__":
    main()
