"""A centred hierarchy as first written: smoking and cancer in eight cities (data/README.md)."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from matplotlib import pyplot

import pymc_chmc


def meta_analysis() -> pm.Model:
    data = pd.read_csv(Path(__file__).parent / "data" / "china_smoking.csv", index_col="city")
    with pm.Model(coords={"city": data.index}) as model:
        spread = pm.HalfNormal("spread", 0.5)
        log_odds_ratio = pm.Normal("log_odds_ratio", pm.Normal("pooled", 0, 2), spread, dims="city")
        baseline = pm.Normal("baseline", 0, 2, dims="city")
        for group, log_odds in (("controls", baseline), ("cases", baseline + log_odds_ratio)):
            smokers, others = data[f"smoking_{group}"].to_numpy(), data[f"other_{group}"].to_numpy()
            pm.Binomial(group, smokers + others, logit_p=log_odds, observed=smokers)
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run, to see that it works")
    size = {"draws": 200, "tune": 200} if parser.parse_args().quick else {}
    options = {"chains": 4, "random_seed": 1, **size}
    with meta_analysis():
        runs = {
            "NUTS": pm.sample(nuts_sampler="pymc", progressbar=False, **options),
            "ChaoticHMC": pymc_chmc.sample(progressbar=False, **options),
        }
    for label, idata in runs.items():
        spread = idata.posterior["spread"].values
        print(
            f"{label}: 5% quantile of the spread {np.quantile(spread, 0.05):.4f}, "
            f"its ESS {float(pm.stats.ess(spread)):.0f}, "
            f"{int(idata.sample_stats['diverging'].sum())} divergences"
        )
    ours = runs["ChaoticHMC"]
    print("The map follows the spread:", bool(ours.sample_stats["follows_spread"].all()))

    figure, axes = pyplot.subplots(1, 2, figsize=(7.6, 3.6), sharey=True, layout="constrained")
    for axis, (label, idata) in zip(axes, runs.items(), strict=True):
        gap = idata.posterior["log_odds_ratio"][..., 0] - idata.posterior["pooled"]
        axis.plot(gap.values.ravel(), idata.posterior["spread"].values.ravel(), ".", markersize=2)
        axis.set(title=label, xlabel="Beijing's log odds ratio, less the pooled one")
    axes[1].sharex(axes[0])
    axes[0].set(yscale="log", ylabel="spread between cities")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/funnel_map.png", dpi=90)


if __name__ == "__main__":
    main()
