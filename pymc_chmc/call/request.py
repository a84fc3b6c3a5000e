"""One call of `sample`, with its arguments checked."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm

from pymc_chmc.bridge import compat
from pymc_chmc.call import arguments
from pymc_chmc.compiler.symbolic.layout import Point
from pymc_chmc.kernels.options import Options
from pymc_chmc.planner import Sampler
from pymc_chmc.store.record import Record
from pymc_chmc.support import checks

DEFAULT_TUNE = 1000
Beginning = tuple[np.random.Generator, Point]
_FLAGS = (
    *("quiet", "discard_tuned_samples", "compute_convergence_checks"),
    *("keep_warning_stat", "return_inferencedata"),
)


@dataclass
class Request:
    """The arguments of `sample`. An earlier run may settle those that are left at None."""

    model: pm.Model
    draws: int
    tune: int | None
    chains: int | None
    cores: int | None
    var_names: Sequence[str] | None
    discard_tuned_samples: bool
    idata_kwargs: dict[str, Any]
    progressbar: bool | str
    progressbar_theme: Any
    quiet: bool
    compute_convergence_checks: bool
    # Where `pm.sample` hands its chains to a step, it has dealt with all that follows.
    thin: int | None = None
    target_ess: float | None = None
    random_seed: Any = None
    initvals: Any = None
    init: str = "auto"
    step: Any = None
    step_options: dict[str, Any] = field(default_factory=dict)  # once checked, `ChaoticHMC`'s
    nuts_sampler_kwargs: dict[str, Any] | None = None
    backend: str | None = None
    compile_kwargs: dict[str, Any] = field(default_factory=dict)
    executor: Executor | None = None
    resume: Any = None
    store: str | os.PathLike[str] | None = None
    warm_start: Any = None
    # Only PyMC's loop can serve these.
    trace: Any = None
    callback: Callable[..., None] | None = None
    keep_warning_stat: bool = False
    return_inferencedata: bool = True
    # These have no bearing on the kernel.
    nuts_sampler: str | None = None
    jitter_max_retries: int = 0
    n_init: int = 0
    mp_ctx: Any = None
    blas_cores: int | str | None = None
    for_other_steps: dict[str, Any] = field(init=False)  # such as `metropolis={...}`
    sampler: Sampler | None = field(init=False, default=None)  # if a step has made it already
    given_beginnings: list[Beginning] = field(init=False, default_factory=list)  # by `pm.sample`

    def __post_init__(self) -> None:
        self._check_lengths()
        self._check_kinds()
        arguments.check_idle(
            self.nuts_sampler, self.blas_cores, self.jitter_max_retries, self.n_init
        )
        given = self.step_options | {"nuts_sampler_kwargs": self.nuts_sampler_kwargs}
        self.initvals = given.pop("start", None) if self.initvals is None else self.initvals
        arguments.check_initvals(self.model, self.initvals)
        self.compile_kwargs = arguments.compile_options(self.backend, self.compile_kwargs)
        self.idata_kwargs = checks.mapping("idata_kwargs", self.idata_kwargs)
        self.for_other_steps = arguments.other_steps_options(given)
        known = vars(self).keys() - {"step_options", "for_other_steps"}
        self.step_options = arguments.step_options(given, self.init, sorted(known))

    def _check_lengths(self) -> None:
        self.draws = checks.integer("draws", self.draws, 0 if self.target_ess is None else 1)
        for name, least in (("tune", 0), ("chains", 1), ("cores", 1), ("thin", 1)):
            if (value := getattr(self, name)) is not None:
                setattr(self, name, checks.integer(name, value, least))
        if self.draws == 0 and self.tune == 0:
            raise ValueError("draws and tune are both 0. Ask for at least one draw.")
        if self.target_ess is not None:
            self.target_ess = checks.real("target_ess", self.target_ess, 0)

    def _check_kinds(self) -> None:
        for name in (*_FLAGS, *["progressbar"] * (not isinstance(self.progressbar, str))):
            checks.flag(name, getattr(self, name))
        checks.generator("random_seed", self.random_seed)
        if self.callback is not None and not callable(self.callback):
            raise TypeError(
                f"callback must be a function of trace and draw, got {self.callback!r}."
            )
        if not isinstance(self.executor, Executor | None):
            raise TypeError(
                "executor must be a concurrent.futures.Executor, got "
                f"{type(self.executor).__name__}. For Dask, pass client.get_executor()."
            )
        if self.resume is not None and self.warm_start is not None:
            raise ValueError(
                "Give resume for more draws of the same posterior, or warm_start; not both."
            )

    @property
    def options(self) -> dict[str, Any]:
        """The fields of `Options` that were given."""
        return {n: v for n, v in self.step_options.items() if n not in ("vars", "rewrite")}

    @property
    def rewrite(self) -> bool:
        """Whether the model is to run as vector code."""
        return checks.flag("rewrite", self.step_options.get("rewrite", True))

    @property
    def threads(self) -> int:
        """How many chains run at once."""
        return self.cores or compat.default_cores()

    def inherit(self, argument: str, record: Record) -> None:
        """Take from an earlier run what it fixes, and refuse arguments that contradict it."""
        wanted = Options(**record.options | self.options)
        wrong = {name: record.options[name] for name in record.other_options(wanted)}
        self.step_options = self.step_options | record.options
        if argument == "resume":
            fixed = {"chains": len(record.chains), "thin": record.settings["thin"]}
            wrong |= {n: v for n, v in fixed.items() if getattr(self, n) not in (None, v)}
            self.chains, self.thin, self.tune = *fixed.values(), record.settings["tune"]
            self.var_names = self.var_names or record.settings["var_names"]
            self.discard_tuned_samples = True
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

    def beginnings(self) -> list[Beginning]:
        """Return each chain's generator and start, exactly as `pm.sample` makes them."""
        if self.given_beginnings:
            return self.given_beginnings
        count = self.chains or max(2, self.threads)
        rngs = compat.get_random_generator(self.random_seed).spawn(count)
        functions = compat.start_functions(self.model, self.initvals, count)
        return [(rng, f(rng.integers(2**30))) for rng, f in zip(rngs, functions, strict=True)]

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
