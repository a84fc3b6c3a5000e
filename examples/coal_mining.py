"""A change point and missing counts, as first written: coal-mining disasters (data/README.md)."""

import argparse
from pathlib import Path

import pandas as pd
import pymc as pm
from matplotlib import pyplot

import pymc_chmc

DATA = pd.read_csv(Path(__file__).parent / "data" / "coal_mining.csv")


def change_point() -> pm.Model:
    with pm.Model(coords={"era": ["early", "late"]}) as model:
        year = pm.DiscreteUniform("year", DATA["year"].min(), DATA["year"].max())
        rate = pm.Exponential("rate", 1, dims="era")
        expected = pm.math.switch(DATA["year"].to_numpy() < year, rate[0], rate[1])
        pm.Poisson("disasters", expected, observed=DATA["disasters"])
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run, to see that it works")
    draws = 200 if parser.parse_args().quick else 1000
    idata = pymc_chmc.sample(
        draws, chains=4, model=change_point(), random_seed=1, progressbar=False
    )
    pymc_chmc.explain(idata)
    years, rates = idata.posterior["year"].values.ravel(), idata.posterior["rate"].values
    chances = pd.Series(years).value_counts(normalize=True)
    print(f"The rate most likely changed in {chances.idxmax()}.")

    figure, (counts, change) = pyplot.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
    is_late = DATA["year"].to_numpy()[:, None] >= years
    counts.plot(DATA["year"], DATA["disasters"], "k.")
    counts.plot(
        DATA["year"],
        (rates[..., 0].ravel() * ~is_late + rates[..., 1].ravel() * is_late).mean(axis=1),
    )
    counts.set(xlabel="year", ylabel="disasters", title="The data, and the posterior mean rate")
    change.bar(chances.index, chances)
    change.locator_params("x", integer=True, nbins=8)
    change.set(xlabel="first year at the late rate", ylabel="posterior probability")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/coal_mining.png", dpi=90)


if __name__ == "__main__":
    main()
