"""What `pm.sample`'s arguments for NUTS mean for this sampler."""

import dataclasses
from collections.abc import Collection
from typing import Any

from pymc_chmc.bridge import compat
from pymc_chmc.kernels.options import Options
from pymc_chmc.support import checks

_OWN = (*(field.name for field in dataclasses.fields(Options)), "vars", "rewrite")
_REPLACED = {"rng": "random_seed", "initial_point": "initvals", "potential": "scaling"}
_DEPTHS = ("max_treedepth", "max_tree_depth", "maxdepth", "max_num_doublings")
_SHARED = (*_DEPTHS, "target_accept", "max_energy_error", "jitter")
# They steer one implementation's adaptation, or where it runs.
_NO_BEARING = (
    *("early_max_treedepth", "step_scale", "gamma", "k", "t0", "chain_method", "backend"),
    *("gradient_backend", "postprocessing_backend", "postprocessing_vectorize", "adaptation"),
    *("low_rank_modified_mass_matrix", "mass_matrix_gamma", "mass_matrix_eigval_cutoff"),
)
_INITS = (
    *("auto", "adapt_diag", "jitter+adapt_diag", "jitter+adapt_diag_grad", "adapt_full"),
    *("jitter+adapt_full", "advi+adapt_diag", "advi", "advi_map", "map", "jitter+map"),
)


def other_steps_options(given: dict[str, Any]) -> dict[str, Any]:
    """Take out arguments such as `metropolis={...}`."""
    names = {method.name for method in compat.step_methods()} - {"nuts"}
    return {name: given.pop(name) for name in names & given.keys()}


def _own_name(name: str) -> str:
    return "max_steps" if name in _DEPTHS else "Emax" if name == "max_energy_error" else name


def of_another_sampler(given: dict[str, Any]) -> dict[str, Any]:
    """Keep those of nutpie's, NumPyro's or BlackJAX's options that mean the same here.

    A name alone says nothing: NumPyro's `step_size` is only where its tuning starts.
    """
    kept = {name: v for name, v in given.items() if name in _SHARED}
    if "target_accept_prob" in given:
        kept["target_accept"] = given["target_accept_prob"]
    if isinstance(depths := kept.get("max_tree_depth"), tuple | list):  # in warm-up, and after it
        kept["max_tree_depth"] = depths[-1]
    if not given.get("adapt_step_size", True):
        kept["step_size"] = given.get("step_size", 1.0)
    return kept


def without(given: dict[str, Any], options: Collection[str]) -> dict[str, Any]:
    """Leave out the arguments that stand for one of these options."""
    return {name: value for name, value in given.items() if _own_name(name) not in options}


def step_options(given: dict[str, Any], init: Any, known: Collection[str]) -> dict[str, Any]:
    """Return `ChaoticHMC`'s arguments. `known` are further names to suggest for a wrong one."""
    options: dict[str, Any] = {}
    groups = [
        checks.mapping(name, given.pop(name, None)) for name in ("nuts", "nuts_sampler_kwargs")
    ]
    for name, value in (item for group in (given, *groups) for item in group.items()):
        if name in _REPLACED:
            raise TypeError(f"sample has no argument {name!r}. Pass {_REPLACED[name]} instead.")
        if name == "adapt_step_size" and not checks.flag(name, value):
            raise ValueError("adapt_step_size=False needs a step. Pass step_size instead.")
        if name in _NO_BEARING or name == "adapt_step_size":
            continue
        if name in _DEPTHS:
            value = 2 ** min(checks.integer(name, value, 1), 30)
        name = _own_name(name)
        checks.no_unknown("sample", [name] * (name not in _OWN), [*known, *_OWN, "nuts"])
        if name in options:
            raise ValueError(f"{name} was given twice, perhaps once in nuts. Give it once.")
        options[name] = value
    init = checks.choice("init", init.lower() if isinstance(init, str) else init, _INITS)
    if init.startswith("adapt_"):
        options.setdefault("jitter", False)
    if init.endswith("adapt_full") and "scaling" not in options:
        options.setdefault("metric", "dense")
    return options


def check_idle(nuts_sampler: Any, blas_cores: Any, jitter_max_retries: Any, n_init: Any) -> None:
    """Check the arguments that have no bearing, so that a mistake in one is still noticed."""
    if nuts_sampler is not None:
        checks.choice("nuts_sampler", nuts_sampler, ("pymc", "nutpie", "numpyro", "blackjax"))
    if blas_cores not in (None, "auto"):
        checks.integer("blas_cores", blas_cores, 1)
    checks.integer("jitter_max_retries", jitter_max_retries, 0)
    checks.integer("n_init", n_init, 0)


def compile_options(backend: Any, compile_kwargs: Any) -> dict[str, Any]:
    """Return `compile_kwargs` with the mode that `backend` stands for. Ours is Numba anyway."""
    options = checks.mapping("compile_kwargs", compile_kwargs)
    if backend is not None and "mode" in options:
        raise ValueError("backend and compile_kwargs['mode'] were both given. Give one.")
    if backend is not None and str(backend).lower() != "numba":
        options["mode"] = compat.mode_of(backend)
    return options


def check_idata_kwargs(given: dict[str, Any]) -> None:
    """Refuse a name that the kernel's result would pass over."""
    checks.no_unknown("idata_kwargs", set(given) - set(compat.IDATA_KWARGS), compat.IDATA_KWARGS)


def check_initvals(model: Any, initvals: Any) -> None:
    """Refuse a name that PyMC would pass over."""
    each = initvals if isinstance(initvals, list | tuple) else [initvals]
    for name in (name for values in each for name in checks.mapping("initvals", values)):
        if isinstance(name, str) and name not in model and name not in model.initial_point(0):
            raise ValueError(f"initvals names {name!r}, which is not a variable of the model.")
