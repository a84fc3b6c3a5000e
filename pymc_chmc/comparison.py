"""`compare`: should this model switch to `ChaoticHMC`?"""

import importlib.util
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
import pymc as pm
from pymc.step_methods.compound import BlockedStep, CompoundStep

from pymc_chmc.bridge.interception import intercepted
from pymc_chmc.report import plots, scores
from pymc_chmc.sampling import sample
from pymc_chmc.step import ChaoticHMC
from pymc_chmc.support import checks
from pymc_chmc.target.variables import continuous_variables, model_in_use

Sampler = Callable[..., Any]

_ON_REQUEST: dict[str, Sampler] = {
    "nutpie": lambda **options: pm.sample(nuts_sampler="nutpie", **options),
    "hmc": lambda **options: pm.sample(step=ChaoticHMC(coupling=0.0), **options),
    "sample": sample,
}
# Closer than this, two runs' speeds differ by no more than an ESS estimate's noise.
_TIE = 1.25
_SUSPECT_DISAGREEMENT = 5.0
_SHOWN = {
    "rank": ("rank", "{:.0f}"),
    "ess_bulk": ("bulk ESS", "{:.0f}"),
    "ess_tail": ("tail ESS", "{:.0f}"),
    "ess_per_second": ("ESS/s", "{:.0f}"),
    "ess_per_gradient": ("ESS/grad", "{:.3g}"),
    "compile_seconds": ("compile s", "{:.2f}"),
    "sampling_seconds": ("sample s", "{:.2f}"),
    "r_hat": ("r-hat", "{:.3f}"),
    "divergences": ("div", "{:.0f}"),
    "disagreement": ("max z", "{:.1f}"),
}


@dataclass(frozen=True, repr=False)
class Comparison:
    """`table` has a row for each sampler, and `results` has each one's ArviZ result."""

    table: pd.DataFrame
    results: dict[str, Any]
    var_names: tuple[str, ...]

    @property
    def verdict(self) -> str:
        """Who won, who did not converge, and whether the answers agree."""
        table = self.table
        lines = [
            f"{name} is not ranked: it did not converge ({problem})."
            for name, problem in table["problem"].items()
            if problem
        ]
        ranked = table[table["converged"]].sort_values("rank")
        if len(ranked) == 1:
            lines.append(f"Only {ranked.index[0]} converged.")
        elif len(ranked):
            lines += _winner(ranked)
        if (ranked["disagreement"] > _SUSPECT_DISAGREEMENT).any():
            lines.append("The samplers disagree beyond Monte Carlo error: look at .plot().")
        return "\n".join(lines)

    def __repr__(self) -> str:
        shown = {
            header: ["-" if pd.isna(value) else style.format(value) for value in self.table[column]]
            for column, (header, style) in _SHOWN.items()
        }
        return f"{pd.DataFrame(shown, index=list(self.table.index)).to_string()}\n\n{self.verdict}"

    def plot(self) -> Any:
        """Draw autocorrelation, efficiency and the overlaid marginals; return the figure."""
        return plots.comparison(self)


def _winner(ranked: pd.DataFrame) -> list[str]:
    speed, first, second = ranked["ess_per_second"], ranked.index[0], ranked.index[1]
    if speed[first] < _TIE * speed[second]:
        lines = [f"{first} and {second} are about even in ESS a second."]
    else:
        leads = (f"{speed[first] / speed[name]:.1f}x {name}'s" for name in ranked.index[1:])
        lines = [f"{first} wins: its ESS a second is {', '.join(leads)}."]
    seconds = ranked["sampling_seconds"]
    overall = speed * seconds / (seconds + ranked["compile_seconds"])
    if overall.max() > _TIE * overall[first]:
        lines.append(f"With compiling counted, {overall.idxmax()} is faster at this many draws.")
    return lines


def compare(
    model: Any = None,
    *,
    also: Sequence[Any] | Mapping[str, Any] | str = (),
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    cores: int | None = None,
    random_seed: Any = None,
    progressbar: bool = False,
) -> Comparison:
    """Run `ChaoticHMC` and PyMC's NUTS with the same draws, chains and cores, and score them.

    `also` adds samplers, as a list or as a dict keyed by label: "nutpie", "hmc" (`coupling=0`),
    "sample" (`pymc_chmc.sample`), a step, or a function that builds one, such as `pm.Slice`. A
    step that is already built has compiled, so that time is not counted.
    """
    model = model_in_use(model)
    continuous_variables(model)
    options = {
        "draws": checks.integer("draws", draws, 8),
        "tune": checks.integer("tune", tune, 0),
        "chains": checks.integer("chains", chains, 2),
        "cores": None if cores is None else checks.integer("cores", cores, 1),
        "random_seed": int(checks.generator("random_seed", random_seed).integers(2**30)),
        "progressbar": checks.flag("progressbar", progressbar),
        "compute_convergence_checks": False,
    }
    samplers: dict[str, Sampler] = {
        "ChaoticHMC": _with_step(ChaoticHMC),
        "NUTS": lambda **options: pm.sample(nuts_sampler="pymc", **options),
    }
    for label, entry in _labelled(also):
        sampler = _sampler(entry, model)
        while label in samplers:
            label += "'"
        samplers[label] = sampler

    results, seconds = {}, {}
    for label, sampler in samplers.items():
        began = time.perf_counter()
        with model, intercepted(None):  # NUTS stays NUTS inside `as_default`
            results[label] = sampler(**options)
        seconds[label] = time.perf_counter() - began
    var_names = tuple(variable.name for variable in model.free_RVs)
    return Comparison(scores.table(results, seconds, var_names), results, var_names)


def _with_step(build: Callable[[], Any]) -> Sampler:
    return lambda **options: pm.sample(step=build(), nuts_sampler="pymc", **options)


def _labelled(also: Any) -> list[tuple[str, Any]]:
    if isinstance(also, Mapping):
        return [(str(label), entry) for label, entry in also.items()]
    entries = also if isinstance(also, list | tuple) else [also]
    return [
        (
            entry if isinstance(entry, str) else getattr(entry, "__name__", type(entry).__name__),
            entry,
        )
        for entry in entries
    ]


def _sampler(entry: Any, model: Any) -> Sampler:
    if isinstance(entry, BlockedStep | CompoundStep):
        return _with_step(lambda: entry)
    if callable(entry):
        return _with_step(entry)
    name = checks.choice("also (unless it is a step)", entry, _ON_REQUEST)
    if name == "nutpie" and model.discrete_value_vars:
        raise ValueError(f"also={name!r} cannot sample discrete variables. Leave it out.")
    if name == "nutpie" and importlib.util.find_spec("nutpie") is None:
        raise ImportError("also='nutpie' needs nutpie. Run `pip install nutpie`, or leave it out.")
    return _ON_REQUEST[name]
