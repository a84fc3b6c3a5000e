"""Every sampler at its defaults on every model, in one run."""

import numpy as np
import pandas as pd
from matplotlib import pyplot

from benchmarks.measure import SAMPLERS, geometric_mean, score, show
from benchmarks.models import MODELS

PEERS = ("NUTS", "nutpie", "nutpie low-rank")
# One run takes well over a minute. Leaving it out counts against us.
SKIPPED = ("nutpie low-rank", "independent")


def main(seeds: int) -> None:
    report(
        {
            (sampler, name): score(build, sampler, seeds)
            for name, build in MODELS.items()
            for sampler in SAMPLERS
            if (sampler, name) != SKIPPED
        }
    )


def report(scores: dict[tuple[str, str], pd.Series]) -> None:
    table = pd.DataFrame({**scores, SKIPPED: np.nan}).T
    show(table.swaplevel())
    rows = {}
    for ours in ("step", "sample"):
        for peer in PEERS:
            converged = table.loc[peer, "r-hat"] <= 1.05
            ratios = (table.loc[ours] / table.loc[peer])[converged].drop(columns="r-hat")
            rows[ours, peer] = {
                measure: f"{geometric_mean(column):.3g} ({column.min():.2g}, {column.idxmin()})"
                for measure, column in ratios.items()
            }
    print("Ratios: geometric mean (worst), over the models where the peer converged")
    show(pd.DataFrame(rows).T)
    plot(table)


def plot(table: pd.DataFrame) -> None:
    panels = (
        ("step", "/gradient", "ESS a gradient"),
        ("step", "/s run", "ESS a second of warm-up and draws"),
        ("step", "/s call", "ESS a second of the whole call"),
    )
    figure, axes = pyplot.subplots(1, 3, figsize=(12, 3.8), sharey=True, layout="constrained")
    for axis, (ours, measure, title) in zip(axes, panels, strict=True):
        for offset, peer, marker in zip((-0.15, 0, 0.15), PEERS, "osD", strict=True):
            ratios = table.loc[ours, measure] / table.loc[peer, measure]
            ratios = ratios.where(table.loc[peer, "r-hat"] <= 1.05)
            axis.plot(ratios, np.arange(len(ratios)) + offset, marker, label=f"over {peer}")
        axis.axvline(1, color="black", linewidth=0.8)
        axis.set(xscale="log", title=title, xlabel="our ratio (right of the line, we win)")
        axis.grid(alpha=0.3)
    axes[0].set_yticks(range(len(MODELS)), list(MODELS))
    axes[0].invert_yaxis()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig("output/performance.png", dpi=90)
