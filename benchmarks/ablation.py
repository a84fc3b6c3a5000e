"""Change one thing at a time, to see where the gain comes from."""

from unittest import mock

import pandas as pd

from benchmarks.measure import geometric_mean, score, show
from benchmarks.models import MODELS
from pymc_chmc.compiler.fallback import compiled_graph

VARIANTS = {
    "coupling=0": {"coupling": 0},
    "no map that follows the scales": {"metric": "static"},
    "rewrite=False": {"rewrite": False},
    "diag metric": {"metric": "diag"},
    "dense metric (no bends)": {"metric": "dense"},
    "leapfrog": {"integrator": "leapfrog"},
    "diag and leapfrog": {"metric": "diag", "integrator": "leapfrog"},
    "diag, leapfrog, coupling=0": {"metric": "diag", "integrator": "leapfrog", "coupling": 0},
    "target_accept=0.7": {"target_accept": 0.7},
    "target_accept=0.9": {"target_accept": 0.9},
}
# PyTensor's Numba gradient, called through Python.
CALLBACK = "gradient called from Python"


def main(seeds: int) -> None:
    ratios = {}
    for name, build in MODELS.items():
        default = score(build, "sample", seeds, cores=1)
        for variant, options in VARIANTS.items():
            ratios[variant, name] = score(build, "sample", seeds, cores=1, **options) / default
        with mock.patch.object(compiled_graph, "has_plain_inputs", return_value=False):
            ratios[CALLBACK, name] = score(build, "sample", seeds, cores=1, rewrite=False) / default
    table = pd.DataFrame(ratios).T
    print("ESS a gradient, as a ratio to the defaults")
    show(table["/gradient"].unstack())
    print("Geometric means")
    show(table[["/gradient", "/s run"]].groupby(level=0).agg(geometric_mean))
