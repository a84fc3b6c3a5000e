"""A PyTensor graph between two vectors, compiled to a C function where Numba can."""

import threading
import warnings
from typing import Any

import numpy as np
import pytensor
from pytensor.tensor import TensorType

from pymc_chmc.bridge import compat
from pymc_chmc.compiler.fallback.c_function import CFunction
from pymc_chmc.compiler.fallback.large_constants import without_large_constants
from pymc_chmc.compiler.symbolic import graphs, reference
from pymc_chmc.compiler.symbolic.shared_data import Snapshot
from pymc_chmc.native.disk_cache import own_entries
from pymc_chmc.native.evaluator import Evaluator
from pymc_chmc.native.jit import Floats
from pymc_chmc.support.log import log, warn
from pymc_chmc.support.turn import turn

_OBJECT_MODE = "Numba will use object mode"
_NO_TABLE = np.zeros(1, np.int64)


class CompiledGraph:
    """Maps a float64 vector to a float64 vector. Shared variables are read at run time.

    `example` is a source at which the indices and the compiled code are checked.
    """

    PYTHON_COST = 100_000.0  # of a call through Python, in multiply-adds

    @turn
    def __init__(
        self,
        model: Any,
        source: Any,
        output: Any,
        output_size: int,
        example: Floats,
        compile_kwargs: dict[str, Any],
    ) -> None:
        self.size, self.output_size = example.size, output_size
        self._source, self._output, self._example = source, output, example
        self._foreign = graphs.has_foreign_op(output)
        self._index_data = [v for v in graphs.index_sources(output) if hasattr(v, "container")]
        probe, expected = reference.probe(source, output, example)
        self._compile(model, compile_kwargs)
        if self.address and expected is not None and not graphs.is_random(output):
            self._verify(model, compile_kwargs, probe, expected)

    def _build(self, model: Any, compile_kwargs: dict[str, Any], mode: Any) -> Any:
        options = {"on_unused_input": "ignore", **compile_kwargs, "mode": mode}
        with model, own_entries(pytensor.__version__):
            return compat.compile_function([self._source], [self._output], **options)

    def _compile(self, model: Any, compile_kwargs: dict[str, Any]) -> None:
        mode = compile_kwargs.get("mode")
        wants_numba = mode is None or compat.is_numba(mode)
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("error", _OBJECT_MODE)
                function = self._build(model, compile_kwargs, "NUMBA" if mode is None else mode)
                native = wants_numba and has_plain_inputs(function)
                self._link(without_large_constants(function) if native else function, native)
        except Exception as error:
            if not wants_numba:
                raise
            log.debug("Numba cannot compile the model; calling it from Python: %s", error)
            # A Python Op runs as it would for NUTS; anything worse needs another linker.
            mode = mode if _OBJECT_MODE in str(error) else compat.mode_without_numba()
            self._link(self._build(model, compile_kwargs, mode), False)

    def _verify(
        self, model: Any, compile_kwargs: dict[str, Any], probe: Floats, expected: Floats
    ) -> None:
        """Give up the C function if NumPy and a second compiler both contradict it."""
        dtype = pytensor.config.floatX
        try:
            with np.errstate(all="ignore"):
                found = Evaluator(self).map(probe[None])[0]
        except Exception:  # the chain will meet it, and report it
            return
        if reference.agree(found, expected, dtype):
            return
        # NumPy may be the one that is off, since no rewrite has steadied its graph.
        second = self._build(model, compile_kwargs, compat.mode_without_numba())
        if not reference.agree(found, second(probe)[0], dtype):
            warn(
                "Numba's code for this model disagrees with PyTensor's other back ends, so the "
                "model runs without Numba, which is slower. Please report it, with the model.",
                RuntimeWarning,
            )
            self._link(second, False)

    def _link(self, function: Any, native: bool) -> None:
        self._function = function
        self._lock = threading.Lock()  # a PyTensor function has one set of buffers
        self._cells = [container.storage for container in function.input_storage[1:]]
        with own_entries(pytensor.__version__):
            self._native = CFunction(function, self.size, self.output_size) if native else None
        self.address: int = self._native.address if self._native else 0
        self.table = self._native.table if self._native else _NO_TABLE
        self._seen = [Snapshot(cell[0]) for cell in self._cells]
        if self._native:
            self._native.point_at([cell[0] for cell in self._cells])

    def __getstate__(self) -> dict[str, Any]:
        linked = ("_function", "_lock", "_cells", "_native", "address", "table", "_seen")
        state = {name: value for name, value in vars(self).items() if name not in linked}
        function = self._function
        # A pickled function would link itself, outside our own cache entries.
        return state | {"linked": (function.maker, function.input_storage, bool(self._native))}

    @turn
    def __setstate__(self, state: dict[str, Any]) -> None:
        maker, storage, native = state.pop("linked")
        vars(self).update(state)
        with own_entries(pytensor.__version__):
            self._link(maker.create(storage), native)

    @property
    def runs_user_code(self) -> bool:
        """Whether an evaluation may read or write state that the graph does not show."""
        return self._foreign or not self.address

    @property
    def is_random(self) -> bool:
        """Whether the output depends on a random draw that no rewrite could remove."""
        return graphs.is_random(self._function.maker.fgraph.outputs[0])

    def _check_indices(self) -> None:
        """Raise an IndexError if the current data put an index out of range."""
        if self._cells:
            reference.evaluate([self._output], {self._source: self._example})

    def refresh(self, trusted: Any = ()) -> bool:
        """Point the C function at the current data, and say whether they changed.

        Indices are checked again, unless they changed only through `trusted` shared variables.
        """
        changed = [i for i, cell in enumerate(self._cells) if not self._seen[i].matches(cell[0])]
        if not changed:
            return False
        watched = {id(v.container.storage) for v in self._index_data if v not in trusted}
        if any(
            id(self._cells[i]) in watched
            or getattr(self._cells[i][0], "shape", None) != self._seen[i].shape
            for i in changed
        ):
            self._check_indices()
        for i in changed:
            self._seen[i] = Snapshot(self._cells[i][0])
        if self._native:
            self._native.point_at([cell[0] for cell in self._cells])
        return True

    def cost(self) -> float:
        """Estimate an evaluation's work, in multiply-adds, from the numbers that it reads."""
        graph = self._function.maker.fgraph
        constants = [variable.data for variable in graph.variables if hasattr(variable, "data")]
        values = constants + [cell[0] for cell in self._cells]
        data_size = sum(getattr(value, "size", 0) for value in values)
        return (1000.0 if self.address else self.PYTHON_COST) + 20.0 * self.size + 10.0 * data_size

    def __call__(self, source: Floats, target: Floats) -> None:
        """Evaluate from Python."""
        with self._lock:
            # A user's Op may keep its input, and the kernel reuses this buffer.
            (output,) = self._function(source.copy())
            if np.shape(output) != target.shape:
                raise ValueError(
                    "The shape of a model variable changed during sampling. Every variable "
                    "and Deterministic must have a shape that does not depend on the draw."
                )
            target[:] = output


def has_plain_inputs(function: Any) -> bool:
    """Say whether a compiled function takes only arrays, and updates none."""
    graph = function.maker.fgraph
    tensors = all(isinstance(variable.type, TensorType) for variable in graph.inputs)
    return tensors and len(graph.outputs) == 1
