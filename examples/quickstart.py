"""A robust regression on Brownlee's stack loss data (see data/README.md)."""

import warnings
from pathlib import Path

import pandas as pd
from matplotlib import pyplot

with warnings.catch_warnings(action="ignore", category=FutureWarning):  # ArviZ 0's notice of 1.0
    import arviz as az
    import pymc as pm

    import pymc_chmc


def main() -> None:
    data = pd.read_csv(Path(__file__).parent / "data" / "stackloss.csv")
    loss = data.pop("stackloss")
    with pm.Model(coords={"predictor": data.columns}):
        intercept = pm.Normal("intercept", 0, 100)
        slope = pm.Normal("slope", 0, 10, dims="predictor")
        sigma = pm.HalfNormal("sigma", 10)
        mean = intercept + pm.math.dot(data.to_numpy(float), slope)
        pm.StudentT("loss", nu=4, mu=mean, sigma=sigma, observed=loss)
        idata = pymc_chmc.sample(chains=4, random_seed=1)

    print(az.summary(idata).to_string())
    picture = Path("output") / "autocorrelation.png"
    picture.parent.mkdir(exist_ok=True)
    az.plot_autocorr(idata, max_lag=20)
    pyplot.tight_layout()
    pyplot.savefig(picture, dpi=100, bbox_inches="tight")
    print(f"Saved {picture}")


if __name__ == "__main__":
    main()
