"""An eigenvector's sign is up to the LAPACK routine, and ours is not always PyTensor's.

So a value is read only if it is the same for any signs, as a Kronecker normal's density is.
"""

import numpy as np

from pymc_chmc.compiler.code.program import Program
from pymc_chmc.compiler.expressions.nodes import (
    Node,
    UnsupportedError,
    constant,
    gather,
    in_order,
    new_input,
)
from pymc_chmc.compiler.expressions.rewriting import rewritten
from pymc_chmc.compiler.machine.ops import Ops
from pymc_chmc.compiler.reader.tensors import Live, Value

_POINTS, _PATTERNS = 3, 12  # two vectors' signs agree in all the patterns once in 10¹⁰
_REASON = "the Op Eigh gives eigenvectors whose signs matter"


class Signs:
    """Holds an input for the signs of each matrix's eigenvectors."""

    def __init__(self) -> None:
        self._inputs: list[Node] = []

    def left_open(self, vectors: Live, is_in_loop: bool) -> Value:
        """Return the columns, each times a sign that is not yet known."""
        if is_in_loop:
            return UnsupportedError(_REASON)
        self._inputs.append(signs := new_input((count := vectors.shape[-1]) + 1))
        return Live(vectors.node * gather(signs, vectors.numbers() % count), vectors.shape)

    def settled(self, value: Value) -> Value:
        """Return a value without those inputs, or the error that says that it needs them."""
        if not self._inputs or not isinstance(value, Live):
            return value
        if not (signs := [x for x in in_order(value.node) if x in self._inputs]):
            return value
        if not _is_free_of(value.node, signs):
            return UnsupportedError(_REASON)
        return Live(rewritten([value.node], dict.fromkeys(signs, constant(1)))[0], value.shape)


def _is_free_of(output: Node, signs: list[Node]) -> bool:
    """Try random signs at random positions. Discrete inputs are 0."""
    others = [x for x in in_order(output) if x.op == Ops.INPUT and x not in signs]
    ends = np.cumsum([x.size for x in (*signs, *others)])
    source, rng = new_input(ends[-1] + 1), np.random.default_rng(0)
    parts = {
        x: gather(source, np.r_[end - x.size : end])
        for x, end in zip((*signs, *others), ends, strict=True)
    }
    program = Program(source, ends[-1], rewritten([output], parts)[0])
    table, count, was_finite = program.table, ends[len(signs) - 1], False
    for _ in range(_POINTS):
        point = np.concatenate(
            [[], *(rng.uniform(-1, 1, x.size) * (x.data is None) for x in others)]
        )
        patterns = rng.choice([-1.0, 1.0], (_PATTERNS, count))
        found = np.array([program.run(table, np.r_[pattern, point]) for pattern in patterns])
        if not np.allclose(found, found[0], 1e-9, 1e-12, equal_nan=True):
            return False
        was_finite |= bool(np.isfinite(found).all())
    return was_finite
