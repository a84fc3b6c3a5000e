"""Pass a graph's large constants in as data, because Numba caches no code that holds one."""

from typing import Any

import pytensor
from pytensor.compile.mode import Mode
from pytensor.graph.replace import clone_replace
from pytensor.tensor import TensorConstant

_MOST_BYTES = 10**6  # Numba's limit


def without_large_constants(function: Any) -> Any:
    """Return a function that computes the same. Rewriting is over, so what it folded stays so."""
    graph = function.maker.fgraph
    lifted = {
        variable: pytensor.shared(variable.data, shape=variable.type.shape)
        for variable in graph.variables
        if isinstance(variable, TensorConstant) and variable.data.nbytes > _MOST_BYTES
    }
    if not lifted:
        return function
    return pytensor.function(
        graph.inputs[:1],
        clone_replace(graph.outputs, lifted),
        mode=Mode(linker="numba", optimizer=None),
        accept_inplace=True,
        on_unused_input="ignore",
    )
