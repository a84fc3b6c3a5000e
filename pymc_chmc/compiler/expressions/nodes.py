"""Expressions over flat vectors. Equal ones are one object, and a scalar stands for any length."""

import hashlib
import itertools
import math
import weakref
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from pymc_chmc.compiler.expressions.bounds import COMPARISONS, Bounds, bounds, decided
from pymc_chmc.compiler.machine.ops import Ops
from pymc_chmc.compiler.machine.primitives import ANY, PRIMITIVES, UNIT
from pymc_chmc.native.jit import Floats

FEW_ROWS = 64  # up to here, starting an instruction costs more than its rows do
_PART = 0.6  # to read no more than this of a vector, compute only that; a triangle is just over 0.5
_interned: "weakref.WeakValueDictionary[Any, Node]" = weakref.WeakValueDictionary()
_input_numbers = itertools.count()
Ints: TypeAlias = NDArray[np.int64]
Weight = TypeVar("Weight", float, Floats, "Node")
ADDITIVE = (Ops.ADD, Ops.SUB, Ops.NEG)


class UnsupportedError(Exception):
    """The vector code cannot compute this, or its gradient."""


def _operator(op: Ops, reflected: bool = False) -> Callable[..., "Node"]:
    return lambda self, other: apply(op, other, self) if reflected else apply(op, self, other)


class Node:
    """`data` holds whatever else defines the operation: values, indices, a matrix or shapes."""

    __array_ufunc__ = None

    def __init__(self, op: Ops, size: int, args: tuple["Node", ...], data: Any) -> None:
        self.op, self.size, self.args, self.data = op, size, args, data
        self.bounds: Bounds = bounds(op, [given.bounds for given in args], data)

    __add__, __radd__ = _operator(Ops.ADD), _operator(Ops.ADD, True)
    __sub__, __rsub__ = _operator(Ops.SUB), _operator(Ops.SUB, True)
    __mul__, __rmul__ = _operator(Ops.MUL), _operator(Ops.MUL, True)
    __truediv__, __rtruediv__ = _operator(Ops.DIV), _operator(Ops.DIV, True)

    def __neg__(self) -> "Node":
        return apply(Ops.NEG, self)

    def then(self, op: Ops, *others: Any) -> "Node":
        """Apply a primitive, with this as its first argument."""
        return apply(op, self, *others)

    @property
    def number(self) -> float | None:
        """The value of a constant scalar."""
        return float(self.data[0]) if self.op == Ops.CONSTANT and self.size == 1 else None


class Route(NamedTuple):
    """How the rows of a vector are added into another: by `sum`, `scatter` or a matrix."""

    op: Ops
    rows: int
    data: Any = None


Part = tuple[Node, Route]


def _fingerprint(data: Any) -> Any:
    if isinstance(data, np.ndarray):
        return data.shape, data.dtype.str, hashlib.sha256(np.ascontiguousarray(data)).digest()
    if isinstance(data, Node):
        return id(data)
    return tuple(map(_fingerprint, data)) if isinstance(data, tuple) else data


def make(op: Ops, size: int, args: Sequence[Node] = (), data: Any = None) -> Node:
    """Return the one node with this definition."""
    key = (op, size, _fingerprint((*args, data)))
    return _interned.setdefault(key, Node(op, size, tuple(args), data))


def new_input(size: int, within: Bounds = ANY) -> Node:
    """Return an input that equals no other."""
    node = make(Ops.INPUT, size, data=next(_input_numbers))
    node.bounds = within
    return node


def numbered(shape: tuple[int, ...]) -> Ints:
    """Return each element's place in C order."""
    return np.arange(math.prod(shape)).reshape(shape)


def constant(values: Any) -> Node:
    """Return fixed numbers, as a scalar if they are all the same."""
    flat = np.array(values, np.float64).ravel()
    bits = flat.view(np.int64)
    flat = flat[:1].copy() if (bits == bits[0]).all() else flat
    return make(Ops.CONSTANT, flat.size, data=flat)


def apply(op: Ops, *operands: Any) -> Node:
    """Return an elementwise operation on nodes and numbers."""
    args = [x if isinstance(x, Node) else constant(x) for x in operands]
    if all(x.op == Ops.CONSTANT for x in args):
        with np.errstate(all="ignore"):
            return constant(PRIMITIVES[op].numpy(*(x.data for x in args)))
    if op in COMPARISONS and (condition := decided(op, args[0].bounds, args[1].bounds)) is not None:
        return constant(condition)
    return _simplified(op, *args) or make(op, max(x.size for x in args), args)


def _simplified(op: Ops, a: Node, b: Any = None, c: Any = None) -> Node | None:
    """Return a cheaper form, if one gives the same or is one that PyTensor would use too."""
    if op in (Ops.SCALE, Ops.SHRINK) and a.op == Ops.CONSTANT:
        if a.data.all():
            return a * b if op == Ops.SCALE else a / b
        return a if a.size == 1 else None
    if op == Ops.SCALE and b.op == Ops.CONSTANT and np.isfinite(b.data).all():
        return a * b
    if op in (Ops.MUL, Ops.DIV, Ops.SHRINK) and b.number in (1.0, -1.0):
        return a if b.number == 1 else -a
    if op == Ops.MUL and a.number in (1.0, -1.0):
        return b * a
    if op == Ops.MUL and any(x.number == 0 and y.bounds == UNIT for x, y in ((a, b), (b, a))):
        return constant(0)
    if op in (Ops.ADD, Ops.SUB) and b.number == 0:
        return a
    if op in (Ops.ADD, Ops.SUB) and a.number == 0:
        return b if op == Ops.ADD else -b
    if op in (Ops.ADD, Ops.SUB) and b.op == Ops.NEG:
        return a - b.args[0] if op == Ops.ADD else a + b.args[0]
    if op == Ops.ADD and a.op == Ops.NEG:
        return b - a.args[0]
    if (op, a.op) in ((Ops.NEG, Ops.NEG), (Ops.LOG, Ops.EXP)):
        return a.args[0]
    if op in (Ops.ABS, Ops.SQUARE, Ops.DECAY) and a.op == Ops.NEG:
        return apply(op, a.args[0])
    if op == Ops.DIV and a.number == 1 and b.op == Ops.DIV and b.args[0].number == 1:
        return b.args[1]
    if op == Ops.DIV and a.size > 1 == b.size and b.number is None:
        return (1 / b) * a
    if op == Ops.LOG and a.op in (Ops.MUL, Ops.DIV, Ops.SHARE) and _has_exponential_factor(a):
        logs = [apply(Ops.LOG, factor) for factor in a.args]
        return logs[0] + logs[1] if a.op == Ops.MUL else logs[0] - logs[1]
    if op in (Ops.LOG, Ops.ABS, Ops.SIGN) and [x.op for x in (a, *a.args)] == [
        Ops.MUL,
        Ops.SIGN,
        Ops.EXP,
    ]:
        return _of_signed_exponential(op, *a.args)
    return _simpler_choice(a, b, c) if op == Ops.SELECT else None


def _of_signed_exponential(op: Ops, sign: Node, size: Node) -> Node:
    """A determinant has this form, and would overflow on the way to its logarithm."""
    if op == Ops.ABS:
        return sign.then(Ops.ABS).then(Ops.SIGN) * size
    return sign if op == Ops.SIGN else sign.then(Ops.LOG) + size.args[0]


def _has_exponential_factor(node: Node, depth: int = 2) -> bool:
    """Say whether this is a product of positive factors, of which one is an exponential."""
    if node.op in (Ops.MUL, Ops.DIV, Ops.SHARE) and depth:
        positive = all(x.bounds is not None and x.bounds[0] >= 0 for x in node.args)
        return positive and any(_has_exponential_factor(x, depth - 1) for x in node.args)
    return node.op == Ops.EXP


def _simpler_choice(condition: Node, a: Node, b: Node) -> Node | None:
    if condition.number is not None or a is b:
        return b if condition.number == 0 else a
    if condition.op != Ops.CONSTANT:
        return None
    if a is -b:
        return b * np.where(condition.data, -1.0, 1.0)
    if a.op == b.op and a.op in PRIMITIVES and a.op != Ops.SELECT and a.args[1:] == b.args[1:]:
        return apply(a.op, apply(Ops.SELECT, condition, a.args[0], b.args[0]), *a.args[1:])
    return None


def filled(node: Node, size: int) -> Node:
    """Return a vector that really has this length."""
    return node if node.size == size else make(Ops.COPY, size, [node])


def is_run(index: Any) -> bool:
    """Say whether each index follows the one before."""
    return bool(index[-1] - index[0] == index.size - 1 and (np.diff(index) == 1).all())


def gather(source: Node, index: Any) -> Node:
    """Return `source[index]`."""
    index = np.asarray(index, np.int64).ravel()
    return _gather(source, index[:1] if (index == index[0]).all() else index, {})


def _gather(source: Node, index: Any, done: dict[Node, Node]) -> Node:
    if source.size == 1 or (index.size == source.size and is_run(index)):
        return source
    if source.op == Ops.CONSTANT:
        return constant(source.data[index])
    if source.op == Ops.GATHER:
        return gather(source.args[0], source.data[index])
    if source.op == Ops.JOIN:
        starts = [route.data[0] for route in source.data]
        owners = np.searchsorted(starts, index, "right") - 1
        if (owners == owners[0]).all():
            return gather(source.args[owners[0]], index - starts[owners[0]])
        if has_long_pieces(source) and index.size <= _PART * source.size:
            each = [(k, index[owners == k] - starts[k]) for k in np.unique(owners)]
            pieces = [gather(source.args[k], rows) for k, rows in each]
            places = np.argsort(np.argsort(owners, kind="stable"))
            return gather(join(pieces, [rows.size for _, rows in each]), places)
    if source.size > FEW_ROWS and 1 < index.size <= _PART * source.size:
        if source.op == Ops.PRODUCT:
            return product(source.data[index], source.args[0])
        if source.op in PRIMITIVES:
            if source not in done:
                done[source] = apply(source.op, *(_gather(x, index, done) for x in source.args))
            return done[source]
    return make(Ops.GATHER, index.size, [source], index)


def scattered(source: Node, index: Any) -> Part:
    """Return the part that adds each row of `source` at its index."""
    index = np.asarray(index, np.int64).ravel()
    return source, Route(Ops.SCATTER, index.size, index)


def collect(size: int, parts: Sequence[Part], op: Ops = Ops.COLLECT) -> Node:
    """Return the sum of the parts."""
    parts = [(source, route) for source, route in parts if source.number != 0 or op == Ops.JOIN]
    if size == 1 or not parts:
        return sum((row_sum(source, route.rows) for source, route in parts), constant(0))
    return make(op, size, [source for source, _ in parts], tuple(route for _, route in parts))


def join(pieces: Sequence[Node], sizes: Sequence[int]) -> Node:
    """Return the pieces end to end."""
    if len(pieces) == 1:
        return pieces[0]
    if pieces[0].size == 1 and all(piece is pieces[0] for piece in pieces):
        return pieces[0]
    ends = np.cumsum(sizes)
    parts = zip(pieces, map(np.arange, ends - sizes, ends), strict=True)
    return collect(int(ends[-1]), [scattered(*part) for part in parts], Ops.JOIN)


def has_long_pieces(node: Node) -> bool:
    """Say whether a node is a join whose pieces are worth working on one by one."""
    return node.op == Ops.JOIN and node.size > 2 * FEW_ROWS * len(node.args)


def row_sum(source: Node, rows: int) -> Node:
    """Add up the rows one by one."""
    if source.size == 1:
        return source * rows
    if source.op == Ops.CONSTANT:
        with np.errstate(all="ignore"):
            return constant(source.data.sum())
    if source.op == Ops.NEG:
        return -row_sum(source.args[0], rows)
    if source.op in (Ops.MUL, Ops.SCALE) and source.args[0].size == 1:
        return apply(source.op, source.args[0], row_sum(source.args[1], rows))
    return plain_sum(source, rows)


def plain_sum(source: Node, rows: int) -> Node:
    """Return the sum as it was written, for a later pass to shorten."""
    if source.size == 1 or source.op == Ops.CONSTANT:
        return row_sum(source, rows)
    return make(Ops.COLLECT, 1, [source], (Route(Ops.SUM, rows),))


def product(matrix: Floats, vector: Node) -> Node:
    """Return a fixed matrix times a vector."""
    rows, columns = matrix.shape
    if columns == 1:
        return vector * constant(matrix)
    if rows == 1:
        return row_sum(vector * constant(matrix), columns)
    return make(Ops.PRODUCT, rows, [filled(vector, columns)], np.array(matrix, np.float64))


def addends(node: Node, weight: Weight) -> list[tuple[Node, Weight]]:
    """Return the arguments of an `ADDITIVE` node, each with the weight that it inherits."""
    last = weight if node.op == Ops.ADD else -weight
    return [(x, weight) for x in node.args[:-1]] + [(node.args[-1], last)]


def in_order(
    outputs: Node | Sequence[Node],
    inputs: Callable[[Node], Iterable[Node]] = lambda node: node.args,
) -> list[Node]:
    """List the nodes that the outputs need, each after its inputs."""
    order, seen, path = [], set(), []
    stack = [iter([outputs] if isinstance(outputs, Node) else outputs)]
    while stack:
        if (following := next((node for node in stack[-1] if node not in seen), None)) is not None:
            seen.add(following)
            path.append(following)
            stack.append(iter(inputs(following)))
        elif stack.pop() and path:
            order.append(path.pop())
    return order
