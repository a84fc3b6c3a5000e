"""What differs between PyMC 5 and 6, and every private PyMC or PyTensor name that we use."""

import base64
import contextlib
import functools
import multiprocessing
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pymc
import pytensor
import pytensor.tensor as pt
import xarray
from pymc.backends import arviz as conversion
from pymc.initial_point import make_initial_point_fns_per_chain
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import replace_rvs_by_values
from pymc.pytensorf import compile as compile_function
from pymc.pytensorf import rewrite_pregrad
from pymc.sampling import mcmc
from pymc.sampling.parallel import _cpu_count
from pymc.step_methods.hmc.base_hmc import BaseHMC
from pymc.util import get_random_generator
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode, get_mode
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS, compile_numba_function_src
from pytensor.link.numba.linker import NumbaLinker
from pytensor.scan.op import Scan

from pymc_chmc.support.turn import turn

__all__ = ["compile_function", "get_random_generator"]

PACKED_CHOLESKY_SUFFIX = f"_{pymc.distributions.transforms.CholeskyCovPacked.name}__"
PYMC_6 = int(pymc.__version__.split(".")[0]) >= 6
# Those that the kernel's result honours.
IDATA_KWARGS = (
    "coords", "dims", "include_transformed", "log_likelihood", "log_prior", "save_warmup",
)  # fmt: skip
# Without the shapes that compiling would know, PyTensor 2's rewrites may never end.
_STEADYING = ("ShapeOpt", "canonicalize", "stabilize", "specialize", "UnShapeOpt")
_C_LOOP = "pytensor.link.c.cvm"


def is_numba(mode: Any) -> bool:
    """Say whether a PyTensor mode uses the Numba back end."""
    try:
        return isinstance(get_mode(mode).linker, NumbaLinker)
    except Exception as error:
        raise ValueError(f"compile_kwargs has an unknown mode {mode!r}. Try 'NUMBA'.") from error


def mode_of(backend: Any) -> Any:
    """Return the PyTensor mode that PyMC 6's `backend` stands for."""
    try:
        return mode_without_numba() if backend == "c" else get_mode(backend.upper())
    except Exception as error:
        raise ValueError(f"backend must be 'numba', 'c' or 'jax', got {backend!r}.") from error


def mode_without_numba() -> Any:
    """Return the fastest PyTensor mode that does not need Numba."""
    return Mode(linker="cvm" if pytensor.config.cxx else "vm", optimizer="fast_run")


@contextlib.contextmanager
def without_c_compiler() -> Iterator[None]:
    """Keep PyTensor from building C code, in this context alone."""
    with turn, pytensor.config.change_flags(cxx=""):
        try:
            yield
        finally:
            # Imported with no compiler, the module would lack its loop from then on.
            if not hasattr(sys.modules.get(_C_LOOP), "CVM"):
                sys.modules.pop(_C_LOOP, None)


def start_functions(model: Any, initvals: Any, chains: int) -> Any:
    """Return, for each chain, PyMC's function from a seed to a start without jitter."""
    # They run in Python, but PyTensor would first spend seconds building its C loop.
    with without_c_compiler():
        return make_initial_point_fns_per_chain(
            model=model, overrides=initvals, jitter_rvs=set(), chains=chains
        )


def _lowered(outputs: list[Any]) -> list[Any]:
    """Return copies in which the ops of `pymc.dims` are plain ones."""
    graph = FunctionGraph(outputs=outputs, clone=True, copy_inputs=False, copy_orphans=False)
    if not any(hasattr(variable.type, "dims") for variable in graph.variables):
        return list(graph.outputs)
    return list(rewrite_graph(graph, include=("lower_xtensor",)).outputs)


def _rewrite_within(graph: FunctionGraph, rewrite: Callable[[Any], Any]) -> FunctionGraph:
    """Rewrite the graphs that scans and users' ops hold, as compiling them would."""
    for node in graph.toposort():
        if type(op := node.op) not in (Scan, OpFromGraph):
            continue
        if hasattr(op.fgraph, "unfreeze"):
            op = op.clone_with_inner_graph(rewrite(_rewrite_within(op.fgraph.unfreeze(), rewrite)))
        else:
            op = op.clone()
            op._fn, op._lop_op_cache, op._rop_op_cache = None, {}, None
            rewrite(_rewrite_within(op.fgraph, rewrite))
        made = Apply(op, node.inputs, [output.clone() for output in node.outputs]).outputs
        graph.replace_all(zip(node.outputs, made, strict=True))
    return graph


def _rewritten_within(outputs: list[Any], rewrite: Callable[[Any], Any]) -> list[Any]:
    return list(_rewrite_within(FunctionGraph(outputs=outputs, clone=False), rewrite).outputs)


@node_rewriter([pt.log1p])
def _log_of_complement(_: Any, node: Any) -> Any:
    """Steady log(1 - sigmoid(x)), which else ends at x = 37. PyMC does so only as it compiles."""
    product = node.inputs[0].owner
    if product is None or product.op != pt.mul or len(product.inputs) != 2:
        return None
    factor, share = product.inputs
    if share.owner and share.owner.op == pt.sigmoid and np.all(getattr(factor, "data", 0) == -1):
        steady = -pt.softplus(share.owner.inputs[0])
        return [steady] if steady.type == node.outputs[0].type else None
    return None


def _steady_shares(graph: FunctionGraph) -> FunctionGraph:
    in2out(_log_of_complement).rewrite(graph)
    return graph


def log_density(model: Any, terms: list[Any]) -> Any:
    """Return the graph of the sum of some terms, as PyMC would differentiate it."""
    with without_c_compiler():
        logp = _lowered([model.logp(terms)])
        if not hasattr(pymc.pytensorf, "pregrad_inner_graphs"):
            logp = _rewritten_within(logp, rewrite_pregrad)
        graph = FunctionGraph(
            outputs=[rewrite_pregrad(*logp)], copy_inputs=False, copy_orphans=False
        )
        return _steady_shares(_rewrite_within(graph, _steady_shares)).outputs[0]


def stabilised(outputs: list[Any], has_formulas: bool) -> list[Any]:
    """Return copies with the rewrites that keep PyMC's compiled values finite and accurate."""
    steady = functools.partial(rewrite_graph, include=_STEADYING, exclude=("inplace",))
    with without_c_compiler():
        plain = _lowered(outputs)
        return steady(_rewritten_within(plain, steady)) if has_formulas else plain


def plain_log_densities(model: Any, terms: Sequence[Any], values: dict[Any, Any]) -> list[Any]:
    """Return the terms' log densities, by element, given untransformed values of the free ones."""
    given = {variable: model.rvs_to_values[variable] for variable in model.observed_RVs} | values
    with without_c_compiler():
        return transformed_conditional_logp(
            terms, rvs_to_values=given, rvs_to_transforms=dict.fromkeys(given), jacobian=False
        )


def with_values(graphs: Sequence[Any], values: dict[Any, Any]) -> list[Any]:
    """Return copies with values in place of the random variables."""
    return list(replace_rvs_by_values(graphs, rvs_to_values=values))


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


def step_methods() -> list[Any]:
    """Return the steps that `pm.sample` chooses from. Other packages add theirs in either place."""
    return list(vars(pymc).get("STEP_METHODS", pymc.step_methods.STEP_METHODS))


def variables_for_nuts(model: Any, steps: list[Any]) -> list[Any]:
    """Return the variables that `pm.sample` would give to NUTS beside these steps."""
    selected = mcmc.assign_step_methods(model, steps or None, methods=step_methods())[1]
    return list(selected.get(pymc.NUTS, []))


def _step_for(variable: Any) -> Any:
    return max(step_methods(), key=lambda step: step._competence(variable, True))


def suits_us(variable: Any) -> bool:
    """Say whether a random variable can do without the step that PyMC would give it."""
    step = _step_for(variable)
    if variable.dtype not in pymc.vartypes.discrete_types:
        return step is pymc.NUTS
    return step.__module__.startswith("pymc.") or _is_markov_chain(variable)


def is_angle(model: Any, value: Any) -> bool:
    """Say whether a value variable lies behind the circular transform."""
    transform = model.rvs_to_transforms[model.values_to_rvs[value]]
    return isinstance(transform, pymc.logprob.transforms.CircularTransform)


def gets_metropolis(variable: Any) -> bool:
    """Say whether PyMC would give a random variable its Metropolis step."""
    return _step_for(variable) is pymc.Metropolis


def _is_markov_chain(variable: Any) -> bool:
    return type(variable.owner.op).__name__ == "DiscreteMarkovChainRV"


def markov_states(variable: Any) -> int | None:
    """Count the states of a `DiscreteMarkovChain` from pymc_extras."""
    if not _is_markov_chain(variable):
        return None
    with without_c_compiler():
        return int(variable.owner.inputs[0].shape[-1].eval(mode="FAST_COMPILE"))


def default_cores() -> int:
    """Return the `cores` that `pm.sample` uses by default."""
    return max(1, min(4, int(_cpu_count())))


def in_chain_worker() -> bool:
    """Say whether this process was started by `pm.sample` to run one chain."""
    return multiprocessing.current_process().name.startswith("worker_chain_")


def dataset(arrays: dict[str, Any], **options: Any) -> Any:
    """Wrap arrays of shape (chain, draw, ...) without copying them."""
    library = {"inference_library" if PYMC_6 else "library": pymc}
    with turn, warnings.catch_warnings():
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
    return idata[name].to_dataset() if isinstance(idata, xarray.DataTree) else idata[name]


def group_names(idata: Any) -> list[str]:
    """Name the groups of a result."""
    return list(idata.children if hasattr(idata, "children") else idata.groups())


def as_attribute(words: bytes) -> Any:
    """Return bytes as an attribute of a result.

    A DataTree shows a string in full in a notebook. An InferenceData cannot concatenate arrays.
    """
    return np.frombuffer(words, "<i8") if PYMC_6 else base64.b64encode(words).decode()


def from_attribute(value: Any) -> bytes:
    """Undo either version's `as_attribute`, also after a stay in a file."""
    return base64.b64decode(value) if isinstance(value, str) else np.asarray(value, "<i8").tobytes()


def data(model: Any) -> dict[str, Any]:
    """Return the values of a model's observed variables and `pm.Data`, where they are plain."""
    found = {rv.name: model.rvs_to_values[rv] for rv in model.observed_RVs}
    found |= {variable.name: variable for variable in model.data_vars}
    values = {
        name: v.container.storage[0] if hasattr(v, "container") else getattr(v, "data", None)
        for name, v in found.items()
    }
    return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}


def converter(model: Any, idata_kwargs: dict[str, Any]) -> Any:
    """Return PyMC's own source of a model's coords, dims, observed and constant data."""
    name = "DataTreeConverter" if PYMC_6 else "InferenceDataConverter"
    # NumPy would turn labels that are tuples into text, or refuse them if their lengths differ.
    tuples = {
        dim: np.fromiter(labels, object, len(labels))
        for dim, labels in model.coords.items()
        if labels is not None and any(isinstance(label, tuple | list) for label in labels)
    }
    stand_in = object.__new__(type(model))  # `copy` would rebuild the graph
    vars(stand_in).update(vars(model), _coords=model.coords | tuples)
    return getattr(conversion, name)(prior={}, model=stand_in if tuples else model, **idata_kwargs)
