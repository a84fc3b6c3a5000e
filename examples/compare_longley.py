"""Should this model switch? Longley's strongly collinear regression (see data/README.md)."""

import argparse
import importlib.util
from pathlib import Path

import pandas as pd
import pymc as pm

import pymc_chmc


def longley() -> pm.Model:
    data = pd.read_csv(Path(__file__).parent / "data" / "longley.csv")
    data = (data - data.mean()) / data.std()
    employed = data.pop("employed")
    with pm.Model(coords={"predictor": data.columns}) as model:
        slope = pm.Normal("slope", 0, 2, dims="predictor")
        mean = pm.Normal("intercept") + pm.math.dot(data.to_numpy(), slope)
        pm.Normal("employed", mean, pm.HalfNormal("sigma"), observed=employed)
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run, to see that it works")
    size = {"draws": 100, "tune": 100, "chains": 2} if parser.parse_args().quick else {}
    also = ["hmc"] + (["nutpie"] if importlib.util.find_spec("nutpie") else [])
    comparison = pymc_chmc.compare(longley(), also=also, random_seed=2, **size)
    print(comparison)
    Path("output").mkdir(exist_ok=True)
    comparison.plot().savefig("output/compare.png", dpi=90)


if __name__ == "__main__":
    main()
