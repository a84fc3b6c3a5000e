"""Walk a graph: compute what the data alone decide, and read what depends on the position."""

import contextlib
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors, io_toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar import ScalarOp
from pytensor.tensor.elemwise import Elemwise

from pymc_chmc.compiler.expressions import dense
from pymc_chmc.compiler.expressions.nodes import UnsupportedError, constant, join
from pymc_chmc.compiler.reader import compound, matrices, reductions
from pymc_chmc.compiler.reader.elementwise import combine, elementwise
from pymc_chmc.compiler.reader.integers import as_integers
from pymc_chmc.compiler.reader.moves import batched_move, move
from pymc_chmc.compiler.reader.scans import scan
from pymc_chmc.compiler.reader.signs import Signs
from pymc_chmc.compiler.reader.tensors import Live, Value, live, shape_of
from pymc_chmc.compiler.symbolic import graphs, reference
from pymc_chmc.compiler.symbolic.ops import MOVES, inner_graph, name_of
from pymc_chmc.support.log import shortcut

_IDENTITIES = (
    *("SpecifyShape", "DeepCopyOp", "ScalarFromTensor", "TensorFromScalar", "TransformedValue"),
    *("SpecifyAssumptions", "TensorFromXTensor", "XTensorFromTensor"),
)
_OVERRIDES = ("pullback_overrides", "lop_overrides", "grad_overrides")  # by PyTensor's version
_LONGEST_BATCH = 512  # whose members are read one by one
# Each takes the op, whether or not it is batched, and the values.
_OF_MATRICES: dict[str, Callable[..., Any]] = {
    "Dot": matrices.dot,
    "Cholesky": matrices.cholesky,
    "SolveTriangular": matrices.solve_triangular,
    "MatrixInverse": matrices.inverse,
    "SLogDet": matrices.log_determinant,
    "Det": matrices.determinant,
}
_KNOWN_WHOLE = {*reductions.ALONG_AXES, *compound.FORMULAS}  # even if they hold a graph


class Reader:
    """Each variable becomes an array, a `Live` tensor, or the error that says why neither."""

    def __init__(self, check_bounds: bool, unknown: Collection[Variable] = ()) -> None:
        """The values of `unknown` shared variables are not built in."""
        self._check_bounds, self._unknown = check_bounds, set(unknown)
        self._used: set[Variable] = set()
        self._signs, self._loops = Signs(), 0

    def read(self, outputs: Sequence[Variable], inputs: dict[Variable, Value]) -> list[Value]:
        """Return what each output becomes."""
        return list(map(self._signs.settled, self._read(outputs, inputs)))

    def _read_body(self, outputs: Sequence[Variable], inputs: dict[Variable, Value]) -> list[Value]:
        self._loops += 1
        try:
            return self._read(outputs, inputs)
        finally:
            self._loops -= 1

    def first_unread(
        self, outputs: Sequence[Variable], inputs: dict[Variable, Value]
    ) -> list[Variable]:
        """Return the variables that cannot be read, although their op's inputs can."""
        known = self._walk(outputs, inputs)
        failed = {x for x, value in known.items() if isinstance(value, UnsupportedError)}
        needed = ancestors(outputs, blockers=inputs)
        return [x for x in needed if x in failed and failed.isdisjoint(x.owner.inputs)]

    def _read(self, outputs: Sequence[Variable], inputs: dict[Variable, Value]) -> list[Value]:
        known = self._walk(outputs, inputs)
        return [known[x] if x in known else self._leaf(x) for x in outputs]

    def _walk(
        self, outputs: Sequence[Variable], inputs: dict[Variable, Value]
    ) -> dict[Variable, Value]:
        known, order = dict(inputs), io_toposort(list(inputs), outputs)
        self._used.update(outputs, *(node.inputs for node in order))
        with reference.quietly_in_numpy():
            for node in order:
                values = [known[x] if x in known else self._leaf(x) for x in node.inputs]
                results: list[Value] = [UnsupportedError("reading it failed")] * node.nout
                with shortcut(f"PyTensor compiles a {type(node.op).__name__}"):
                    results = self._try(node, values)
                known.update(zip(node.outputs, results, strict=True))
        return known

    def _leaf(self, variable: Any) -> Value:
        if hasattr(variable, "data"):
            return variable.data
        if hasattr(variable, "container") and variable not in self._unknown:
            return variable.container.storage[0]
        return UnsupportedError(f"{variable.name or 'an input'} changes between draws")

    def _try(self, node: Apply, values: list[Value]) -> list[Value]:
        try:
            results = self._results(node, values)
            pairs = zip(
                node.outputs, results if isinstance(results, list) else [results], strict=True
            )
            return [as_integers(made, result, values) for made, result in pairs]
        except (UnsupportedError, IndexError, reference.ShapeError) as error:
            return [error] * node.nout  # `reference` reports the last two
        except Exception:
            with contextlib.suppress(IndexError):
                try:
                    reference.node_outputs(node, list(map(_stand_in, node.inputs, values)))
                except reference.ShapeError as error:
                    return [error] * node.nout
            raise

    def _results(self, node: Apply, values: list[Value]) -> Value | list[Value]:
        name, is_live = name_of(node.outputs[0]), any(isinstance(x, Live) for x in values)
        if is_live and name not in _KNOWN_WHOLE and _has_own_gradient(node.op):
            raise UnsupportedError(f"the Op {node.op} has a gradient of its own")
        # An op that holds a graph may have outputs that can be read, beside others that cannot.
        if isinstance(node.op, OpFromGraph) and is_live and name not in _KNOWN_WHOLE:
            inner = inner_graph(node.op)
            return self._read(inner.outputs, dict(zip(inner.inputs, values, strict=True)))
        if name == "Scan" and is_live and not hasattr(node.op, "core_op"):
            return scan(node.op, values, [x in self._used for x in node.outputs], self._read_body)
        for error in (value for value in values if isinstance(value, Exception)):
            raise error
        is_check = name == "CheckParameterValue"
        if is_check and (node.op.can_be_replaced_by_ninf or isinstance(values[-1], Live)):
            return self._checked(*values)
        if graphs.is_foreign_or_random(node):
            raise UnsupportedError(f"the Op {node.op} is random, or runs code of its own")
        if is_live and any("complex" in getattr(given, "dtype", "") for given in node.inputs):
            raise UnsupportedError("the vector code has no complex numbers")
        if name == "AllocEmpty" and not is_live:  # its leftovers would pass for data
            return np.zeros(np.array(values, int), node.op.dtype)
        if not is_live:
            if not (found := reference.node_outputs(node, values)):
                raise UnsupportedError(f"{node.op} fails on the data")
            return [found[made] for made in node.outputs]
        if (
            isinstance(core := getattr(node.op, "core_op", None), OpFromGraph)
            and name not in _KNOWN_WHOLE
        ):
            inner, inputs = inner_graph(core), [given.type() for given in node.inputs]
            batched = vectorize_graph(
                list(inner.outputs), dict(zip(inner.inputs, inputs, strict=True))
            )
            return self._read(batched, dict(zip(inputs, values, strict=True)))
        if hasattr(node.op, "core_op") and (moved := batched_move(name, node, values)):
            return moved
        if hasattr(node.op, "core_op") and name not in (*_OF_MATRICES, "Eigh", *compound.BATCHED):
            return self._one_at_a_time(node, values)
        try:
            return self._of_live(name, node, values)
        except matrices.OneAtATimeError:
            return self._one_at_a_time(node, values)

    def _of_live(self, name: str, node: Apply, values: list[Value]) -> Value | list[Value]:
        op = getattr(node.op, "core_op", node.op)
        if name in ("Shape", "Shape_i"):
            lengths = np.array(shape_of(values[0]), np.int64)
            return lengths if name == "Shape" else np.asarray(lengths[op.i])
        if name in ("DisconnectedGrad", "ZeroGrad"):
            return Live(dense.with_slopes(values[0].node), values[0].shape)
        if name in _IDENTITIES or isinstance(op, ViewOp):
            return values[0]
        if isinstance(op, CheckAndRaise) and all(map(_always_holds, values[1:])):
            return values[0]
        if name in MOVES:
            return move(name, node, values)
        if isinstance(op, Elemwise | ScalarOp):
            shape = np.broadcast_shapes(*map(shape_of, values))
            return np.zeros(shape) if 0 in shape else elementwise(name, node, values)
        if name in reductions.ALONG_AXES:
            return reductions.ALONG_AXES[name](name, node, *values)
        if name in _OF_MATRICES:
            return _OF_MATRICES[name](op, *values)
        if name == "Eigh":
            eigenvalues, vectors = matrices.eigen(op, *values)
            return [eigenvalues, self._signs.left_open(vectors, is_in_loop=self._loops > 0)]
        if name not in compound.FORMULAS:
            raise UnsupportedError(f"the Op {node.op} has no vector code")
        inputs = [
            pt.tensor(dtype=given.dtype, shape=x.shape) if isinstance(x, Live) else pt.constant(x)
            for given, x in zip(node.inputs, values, strict=True)
        ]
        made = compound.FORMULAS[name](op, *inputs)
        known = {given: x for given, x in zip(inputs, values, strict=True) if isinstance(x, Live)}
        return self._read(made if isinstance(made, list) else [made], known)

    def _one_at_a_time(self, node: Apply, values: list[Value]) -> list[Value]:
        """Read a batched op for each member of its batch."""
        depth = node.op.batch_ndim(node)
        batch = np.broadcast_shapes(*(shape_of(value)[:depth] for value in values))
        if not 0 < math.prod(batch) <= _LONGEST_BATCH:
            raise UnsupportedError(f"{node.op} has a batch of shape {batch}")
        cores = [x.type.clone(shape=x.type.shape[depth:])() for x in node.inputs]
        outputs, members = node.op.core_op.make_node(*cores).outputs, []
        for place in np.ndindex(batch):
            each = [_member(value, place) for value in values]
            members.append(self._read(outputs, dict(zip(cores, each, strict=True))))
        results: list[Value] = []
        for found in zip(*members, strict=True):
            for error in (value for value in found if isinstance(value, Exception)):
                raise error
            pieces = list(map(live, found))
            whole = join([piece.node for piece in pieces], [piece.size for piece in pieces])
            results.append(Live(whole, batch + pieces[0].shape))
        return results

    def _checked(self, value: Value, *conditions: Value) -> Value:
        """PyMC's compiler turns a failed check of a parameter into a log density of -inf."""
        if not self._check_bounds or all(map(_always_holds, conditions)) or 0 in shape_of(value):
            return value
        holds = combine("AND", [live(condition).node for condition in conditions])
        checked = combine("Switch", [holds, live(value).node, constant(-math.inf)])
        return Live(checked, shape_of(value))


def _stand_in(variable: Any, value: Value) -> Value:
    """Return an array of the same shape and type."""
    return np.zeros(value.shape, variable.dtype) if isinstance(value, Live) else value


def _has_own_gradient(op: Any) -> bool:
    """Say whether its author gave an op another gradient than that of its formula."""
    op = getattr(op, "core_op", op)
    if isinstance(op, OpFromGraph):
        return any(getattr(op, name, None) is not None for name in _OVERRIDES)
    return type(op).__name__ in ("GradClip", "GradScale", "UndefinedGrad")


def _always_holds(condition: Value) -> bool:
    return bool(live(condition).node.number)


def _member(value: Value, place: tuple[int, ...]) -> Value:
    place = tuple(min(k, length - 1) for k, length in zip(place, shape_of(value), strict=False))
    return value.at(value.numbers()[place]) if isinstance(value, Live) else np.asarray(value[place])
