"""Benchmarks against PyMC's NUTS and nutpie. They need PyMC 6, and an otherwise idle machine."""

import argparse
import importlib
import logging
import warnings
from pathlib import Path

SECTIONS = (
    "peers",
    "hierarchies",
    "gradients",
    "loops",
    "expensive",
    "discrete",
    "ablation",
    "cold",
    "scaling",
    "long_runs",
    "map_scaling",
    "funnels",
    "gaussian",
)
APART = ("libraries",)  # in an environment of its own


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; default all")
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - {*SECTIONS, *APART}:
        parser.error(f"unknown section {unknown.pop()!r}")
    from pymc_chmc.bridge.compat import PYMC_6

    if not PYMC_6:
        parser.error("the benchmarks need PyMC 6; run them with Python 3.12 or later")
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    warnings.simplefilter("ignore")
    Path("output").mkdir(exist_ok=True)
    for name in arguments.sections or SECTIONS:
        section = importlib.import_module(f"benchmarks.{name}")
        print(f"== {name}: {section.__doc__}", flush=True)
        section.main(arguments.seeds)


if __name__ == "__main__":
    main()
