"""An ODE from SciPy's solver, with no gradient: influenza in a boarding school (data/README.md)."""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from matplotlib import pyplot
from pytensor.compile.ops import wrap_py
from scipy.integrate import odeint

import pymc_chmc

BOYS = 763
DATA = pd.read_csv(Path(__file__).parent / "data" / "influenza_1978.csv")
DAYS = np.arange(len(DATA) + 1.0)


def infected(parameters: np.ndarray) -> np.ndarray:
    contact, recovery, first = parameters

    def slope(state: np.ndarray, _: float) -> tuple[float, float]:
        new = contact * state[0] * state[1] / BOYS
        return -new, new - recovery * state[1]

    return odeint(slope, [BOYS, first], DAYS)[1:, 1].clip(1e-9)


def epidemic() -> pm.Model:
    solver = wrap_py(itypes=[pt.dvector], otypes=[pt.dvector])(infected)
    with pm.Model() as model:
        contact, recovery = pm.LogNormal("contact", 0.5, 0.5), pm.LogNormal("recovery", -0.7, 0.5)
        mean = solver(pt.stack([contact, recovery, pm.LogNormal("first", 0, 1)]))
        pm.NegativeBinomial("y", mu=mean, alpha=pm.Gamma("alpha", 2, 0.1), observed=DATA["in_bed"])
        pm.Deterministic("R0", contact / recovery)
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run, to see that it works")
    size = {"draws": 50, "tune": 100, "chains": 2} if parser.parse_args().quick else {"chains": 4}
    figure, (fits, ratios) = pyplot.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    for label, sample in (("PyMC's default", pm.sample), ("ChaoticHMC", pymc_chmc.sample)):
        began = time.perf_counter()
        idata = sample(model=epidemic(), random_seed=1, progressbar=False, **size)
        seconds, posterior = time.perf_counter() - began, idata.posterior
        names = ("contact", "recovery", "first", "alpha")
        ess = min(float(pm.stats.ess(posterior[name].values)) for name in names)
        summary = f"least ESS {ess:.0f} in {seconds:.1f} s"
        print(f"{label}: R0 {float(posterior['R0'].mean()):.2f}, {summary}")
        style = {"density": True, "histtype": "step", "label": f"{label}: {summary}"}
        ratios.hist(posterior["R0"].values.ravel(), np.linspace(2, 5.5, 36), **style)
    pymc_chmc.explain(idata)

    for draw in np.column_stack([posterior[name].values[0, :50] for name in names[:3]]):
        fits.plot(DAYS[1:], infected(draw), color="C1", alpha=0.15)
    fits.plot(DAYS[1:], DATA["in_bed"], "ko")
    fits.set(xlabel="day", ylabel="boys in bed", title="50 draws of the epidemic")
    ratios.set(xlabel="R0", yticks=[], ylim=(0, 1.3 * ratios.get_ylim()[1]))
    ratios.legend()
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/influenza.png", dpi=90)


if __name__ == "__main__":
    main()
