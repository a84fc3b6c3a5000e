"""What differs between PyMC 5 and 6, and every private PyMC or PyTensor name that we use."""

import multiprocessing
import warnings
from typing import Any

import pymc
import pytensor
import xarray
from pymc.backends import arviz as conversion
from pymc.initial_point import make_initial_point_fns_per_chain
from pymc.pytensorf import compile as compile_function
from pymc.pytensorf import rewrite_pregrad
from pymc.sampling.parallel import _cpu_count
from pymc.step_methods.hmc.base_hmc import BaseHMC
from pymc.util import get_random_generator
from pytensor.compile.mode import Mode, get_mode
from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS, compile_numba_function_src
from pytensor.link.numba.linker import NumbaLinker

__all__ = [
    "compile_function",
    "get_random_generator",
    "make_initial_point_fns_per_chain",
    "rewrite_pregrad",
]

PACKED_CHOLESKY_SUFFIX = f"_{pymc.distributions.transforms.CholeskyCovPacked.name}__"
PYMC_6 = int(pymc.__version__.split(".")[0]) >= 6


def is_numba(mode: Any) -> bool:
    """Say whether a PyTensor mode uses the Numba back end."""
    try:
        return isinstance(get_mode(mode).linker, NumbaLinker)
    except Exception as error:
        raise ValueError(f"compile_kwargs has an unknown mode {mode!r}. Try 'NUMBA'.") from error


def mode_without_numba() -> Any:
    """Return the fastest PyTensor mode that does not need Numba."""
    return Mode(linker="cvm" if pytensor.config.cxx else "vm", optimizer="fast_run")


def numba_cache_key(graph: Any) -> str | None:
    """Return PyTensor's key for a jitted graph, or None if it cannot be cached."""
    return CACHED_SRC_FUNCTIONS.get(graph.py_func)


def compile_source(source: str, name: str, names: dict[str, Any], key: str | None) -> Any:
    """Define a function that Numba can keep in PyTensor's cache directory under `key`."""
    return compile_numba_function_src(source, name, names, cache_key=key)


class ChainAwareHMC(BaseHMC):
    """Turns either version's announcement of a new chain into one call of `begin_chain`."""

    def begin_chain(self, rng: Any, tune: int | None) -> None:
        """Take the chain's generator. `tune` is None where PyMC does not tell it."""
        self.rng = get_random_generator(rng, copy=False)

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """PyMC 6's announcement."""
        self.begin_chain(rng, tune)

    def set_rng(self, rng: Any) -> None:
        """PyMC 5's announcement."""
        self.begin_chain(rng, None)


def default_cores() -> int:
    """Return the `cores` that `pm.sample` uses by default."""
    return max(1, min(4, int(_cpu_count())))


def in_chain_worker() -> bool:
    """Say whether this process was started by `pm.sample` to run one chain."""
    return multiprocessing.current_process().name.startswith("worker_chain_")


def dataset(arrays: dict[str, Any], **options: Any) -> Any:
    """Wrap arrays of shape (chain, draw, ...) without copying them."""
    library = {"inference_library" if PYMC_6 else "library": pymc}
    with warnings.catch_warnings():
        # ArviZ takes more chains than draws for swapped axes.
        warnings.filterwarnings("ignore", "More chains|Found chain dimension")
        return conversion.dict_to_dataset(arrays, **library, **options)


def result(groups: dict[str, Any]) -> Any:
    """Join datasets into what this version's `pm.sample` returns."""
    if PYMC_6:
        return xarray.DataTree.from_dict(groups)
    import arviz  # slow to import, and PyMC 6 does without it

    return arviz.InferenceData(**groups)


def group(idata: Any, name: str) -> Any:
    """Return one group of a result as a dataset."""
    return idata[name].to_dataset() if PYMC_6 else idata[name]


def converter(model: Any, idata_kwargs: dict[str, Any]) -> Any:
    """Return PyMC's own source of a model's coords, dims, observed and constant data."""
    name = "DataTreeConverter" if PYMC_6 else "InferenceDataConverter"
    return getattr(conversion, name)(prior={}, model=model, **idata_kwargs)
