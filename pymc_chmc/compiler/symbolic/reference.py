"""A graph's value as NumPy gives it: no rewrites, no compiler, no cache, every index checked."""

import contextlib
import copy
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pytensor
from pytensor.graph.traversal import ancestors, io_toposort
from pytensor.raise_op import CheckAndRaise

from pymc_chmc.bridge.compat import without_c_compiler
from pymc_chmc.compiler.symbolic import whole_arrays
from pymc_chmc.compiler.symbolic.graphs import INDEXING, has_foreign_op, is_foreign_or_random
from pymc_chmc.native.jit import Floats

# A wrong body is off in its leading digits; rewrites move only the last ones.
_TOLERANCE = {"float64": 1e-6, "float32": 1e-2}
# A check moves this far from the example, at which many terms of a gradient are zero.
_OFFSET = 0.1
_ABOUT_SHAPES = re.compile("shape|dim|broadcast|square|align|mismatch|length|size|split", re.I)


class ShapeError(ValueError):
    """PyTensor refuses an op's inputs, whatever their values."""


@contextlib.contextmanager
def quietly_in_numpy() -> Iterator[None]:
    """Let nodes run with no compiler and no warnings."""
    # Ops that hold a graph compile it in the default mode.
    with (
        without_c_compiler(),
        pytensor.config.change_flags(mode="FAST_COMPILE"),
        np.errstate(all="ignore"),
        warnings.catch_warnings(action="ignore"),
    ):
        yield


def near(example: Floats) -> Floats:
    """Return a point at which to check compiled code."""
    return example + np.random.default_rng(0).uniform(-_OFFSET, _OFFSET, example.size)


def probe(source: Any, output: Any, example: Floats) -> tuple[Floats, Any]:
    """Return a point near `example` at which to check compiled code, and the output there."""
    if not has_foreign_op(output):  # a user's op may refuse any other point
        point = near(example)
        with contextlib.suppress(IndexError):  # it may follow a variable out of its support
            if (expected := evaluate([output], {source: point})[0]) is not None:
                return point, expected
    return example, evaluate([output], {source: example})[0]


def evaluate(outputs: Sequence[Any], inputs: dict[Any, Any]) -> list[Any]:
    """Return each output's value, or None if an op fails. A bad index or shape is raised."""
    known = evaluate_all(outputs, inputs)
    return [known.get(output) for output in outputs]


def evaluate_all(outputs: Sequence[Any], inputs: dict[Any, Any]) -> dict[Any, Any]:
    """Return the value of every node that has one."""
    known = {variable: np.array(value, variable.dtype) for variable, value in inputs.items()}
    for variable in ancestors(outputs):
        if hasattr(variable, "container"):
            known[variable] = copy.deepcopy(variable.container.storage[0])
        elif hasattr(variable, "data"):
            known[variable] = variable.data
    with quietly_in_numpy():
        for node in io_toposort(list(inputs), outputs):
            if all(given in known for given in node.inputs):
                known |= node_outputs(node, [known[given] for given in node.inputs])
    return known


def perform(op: Any, node: Any, arguments: list[Any]) -> list[Any]:
    """Run a plain op's Python implementation."""
    results: list[list[Any]] = [[None] for _ in node.outputs]
    op.perform(node, arguments, results)
    return [result for (result,) in results]


def node_outputs(node: Any, arguments: list[Any]) -> dict[Any, Any]:
    """Return the values that one node makes, or none if it fails."""
    storage = {given: [value] for given, value in zip(node.inputs, arguments, strict=True)}
    storage |= {made: [None] for made in node.outputs}
    computed = {variable: [variable in node.inputs] for variable in storage}
    try:
        if (value := whole_arrays.value(node, arguments)) is not None:
            return {node.outputs[0]: value}
        _interpreted(node.op).make_thunk(node, storage, computed, [], impl="py")()
    except IndexError as error:
        if isinstance(node.op, INDEXING) or hasattr(node.op, "inner_outputs"):
            raise _bad_index(node, error) from None
        return {}
    except Exception as error:
        if _is_about_shapes(node, error):
            raise _misfit(node, arguments, error) from None
        return {}  # the values are to blame, and others may do
    return {made: storage[made][0] for made in node.outputs if computed[made][0]}


def _interpreted(op: Any) -> Any:
    """Return a copy of an op that holds a graph: it would compile that graph, and keep it."""
    if hasattr(op, "inner_outputs"):
        op = copy.copy(op.clone())
        op.mode, op._fn = "FAST_COMPILE", None
    return op


def _is_about_shapes(node: Any, error: Exception) -> bool:
    """Our own code would run on regardless, and PyTensor's compiled code may too."""
    is_kind = isinstance(error, ValueError | TypeError | AssertionError)
    if not is_kind or isinstance(node.op, CheckAndRaise) or is_foreign_or_random(node):
        return False
    return bool(_ABOUT_SHAPES.search(str(error).partition("\n")[0]))


def _misfit(node: Any, arguments: list[Any], error: Exception) -> ShapeError:
    def described(given: Any, value: Any) -> str:
        sources = (v for v in ancestors([given]) if not (v.owner or hasattr(v, "data")))
        names = sorted({v.name for v in sources} - {None, "position"})
        return f"{np.shape(value)}" + f" from {', '.join(names[:4])}" * bool(names)

    shapes = " and ".join(map(described, node.inputs, arguments))
    return ShapeError(
        f"Shapes in the model do not fit: {node.op} is given {shapes}. PyTensor said: "
        f"{str(error).splitlines()[0].rstrip('.')}. Correct that variable or those data."
    )


def _bad_index(node: Any, error: IndexError) -> IndexError:
    sources = [
        v for v in ancestors(node.inputs[1:]) if v.name and not (v.owner or hasattr(v, "data"))
    ]
    names = sorted({v.name for v in sources} - {"position"})
    where = f" It is computed from {', '.join(names)}." if names else ""
    if any("int" in v.dtype and not hasattr(v, "container") for v in sources):
        fix = "Make the indexed array longer, or bound the variable, as with pm.Truncated."
    else:
        fix = (
            "Indices start at 0, so subtract 1 from codes that start at 1, or make the indexed "
            "variable longer."
        )
    return IndexError(
        f"An index in the model is out of range: {str(error).splitlines()[0]}.{where} {fix}"
    )


def agree(found: Floats, expected: Floats, dtype: str) -> bool:
    """Compare two outputs, where `expected` is finite, to the precision of `dtype`."""
    expected = np.asarray(expected)
    finite = np.isfinite(expected)
    tolerance = _TOLERANCE.get(dtype, 0.0)
    return bool(np.allclose(found[finite], expected[finite], tolerance, tolerance))
