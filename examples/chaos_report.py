"""The question that both of the paper's proposed uses share: is ordinary HMC already chaotic?"""

from typing import Any

import pymc_chmc


def print_largest_exponents(model: Any, duration: float) -> None:
    """Print the largest Lyapunov exponent from three posterior draws, for each coupling."""
    for coupling in (0, 1):
        rates = []
        for seed in range(3):
            spectrum = pymc_chmc.lyapunov_spectrum(
                model, coupling=coupling, duration=duration, n_exponents=1, random_seed=seed
            )
            # Regular motion also separates at first, so only the second half counts.
            growth, middle = spectrum.history[:, 0] * spectrum.time, len(spectrum.time) // 2
            rates.append(
                (growth[-1] - growth[middle]) / (spectrum.time[-1] - spectrum.time[middle])
            )
        print(f"largest exponent, coupling={coupling}:", ", ".join(f"{r:.3f}" for r in rates))
    print(f"(regular motion gives up to {2 * 0.693 / duration:.3f} over this duration)")
