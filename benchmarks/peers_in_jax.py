"""NumPyro's ESS a second, with its compiling left out."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm

from benchmarks.measure import SETTINGS, smallest_ess

_TUNE = _DRAWS = 1000


def _rate(make_kernel: Callable[[], tuple[Any, ...]], chains: int) -> float:
    """Time each chain as one compiled loop, and credit NumPyro with perfect use of the cores."""
    import jax

    jax.config.update("jax_enable_x64", True)
    kernel, starts, constrain = make_kernel()
    keys = jax.random.split(jax.random.key(1), chains)
    states = [
        kernel.init(key, _TUNE, start, (), {}) for key, start in zip(keys, starts, strict=False)
    ]

    def advance(state: Any, _: Any) -> tuple[Any, Any]:
        state = kernel.sample(state, (), {})
        return state, constrain(state.z)

    run = jax.jit(lambda state: jax.lax.scan(advance, state, length=_TUNE + _DRAWS)[1])
    compiled, began = run.lower(states[0]).compile(), time.perf_counter()
    runs = [jax.tree.leaves(jax.block_until_ready(compiled(state))) for state in states]
    seconds = (time.perf_counter() - began) / SETTINGS["cores"]
    draws = [np.hstack([np.reshape(x[_TUNE:], (_DRAWS, -1)) for x in each]) for each in runs]
    return smallest_ess(np.array(draws)) / seconds


def of_pymc_model(model: pm.Model, chains: int = SETTINGS["chains"]) -> float:
    """Run the density and the NUTS of `pm.sample(nuts_sampler="numpyro")`."""

    def make_kernel() -> tuple[Any, ...]:
        from numpyro.infer import NUTS
        from pymc.sampling.jax import get_jaxified_logp

        rng, point = np.random.default_rng(1), model.initial_point(0)
        start = [point[variable.name] for variable in model.value_vars]
        starts = [[x + rng.uniform(-1, 1, x.shape) for x in start] for _ in range(chains)]
        return NUTS(potential_fn=get_jaxified_logp(model, negative_logp=False)), starts, list

    return _rate(make_kernel, chains)


def of_numpyro_model(model: Callable[[], None], chains: int = SETTINGS["chains"]) -> float:
    """Run a model whose discrete sites are enumerated. Their values are not drawn back."""

    def make_kernel() -> tuple[Any, ...]:
        from numpyro.infer import NUTS

        kernel = NUTS(model)
        return kernel, [None] * chains, lambda z: z

    return _rate(make_kernel, chains)
