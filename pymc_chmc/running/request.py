"""A call of `sample` that the kernel can serve alone, with its arguments checked."""

from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_chmc.chain.options import Options
from pymc_chmc.model import compat
from pymc_chmc.running.record import Record

DEFAULT_TUNE = 1000


@dataclass
class Request:
    """None stands for what the caller left open, which an earlier run may settle."""

    model: Any
    draws: int
    tune: int | None
    chains: int | None
    cores: int
    thin: int | None
    random_seed: Any
    initvals: Any
    var_names: Any
    keep_warm_up: bool
    idata_kwargs: dict[str, Any]
    options: dict[str, Any]
    compile_kwargs: dict[str, Any]
    rewrite: bool
    executor: Executor | None
    target_ess: float | None
    resume: Any
    warm_start: Any

    def inherit(self, argument: str, record: Record) -> None:
        """Take from an earlier run what it fixes, and refuse arguments that contradict it."""
        wanted = Options(**record.options | self.options)
        wrong = {name: record.options[name] for name in record.other_options(wanted)}
        self.options = record.options
        if argument == "resume":
            fixed = {"chains": len(record.chains), "thin": record.settings["thin"]}
            wrong |= {n: v for n, v in fixed.items() if getattr(self, n) not in (None, v)}
            self.chains, self.thin, self.tune = *fixed.values(), record.settings["tune"]
            self.var_names = self.var_names or record.settings["var_names"]
            self.keep_warm_up = False
            if record.settings["include_transformed"]:
                self.idata_kwargs = {"include_transformed": True} | self.idata_kwargs
            for name in {"log_likelihood", "log_prior"} & set(compat.group_names(self.resume)):
                self.idata_kwargs = {name: list(self.resume[name].data_vars)} | self.idata_kwargs
        self.chains = self.chains or len(record.chains)
        for name, value in wrong.items():
            raise ValueError(
                f"{argument} was sampled with {name}={value!r}, which cannot change. Leave {name} "
                f"out, or sample without {argument}."
            )

    def starts(self, rngs: list[np.random.Generator]) -> list[dict[str, Any]]:
        """Return each chain's start, using the generators exactly as `pm.sample` does."""
        functions = compat.start_functions(self.model, self.initvals, len(rngs))
        return [start(rng.integers(2**30)) for start, rng in zip(functions, rngs, strict=True)]

    def plain_initvals(self) -> list[list[tuple[str, Any]]]:
        """Return what was given, as data. The default start differs between PyMC's versions."""
        each = self.initvals if isinstance(self.initvals, list | tuple) else [self.initvals]
        plain = [{str(name): _plain(value) for name, value in (v or {}).items()} for v in each]
        return [sorted(values.items()) for values in plain]


def _plain(value: Any) -> Any:
    try:
        return np.asarray(value, "<f8")
    except (TypeError, ValueError):  # a strategy or a graph
        return str(value)
