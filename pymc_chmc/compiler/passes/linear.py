"""Read an expression as fixed columns, each times a variable."""

from typing import Any, NamedTuple

import numpy as np

from pymc_chmc.compiler.expressions.nodes import (
    ADDITIVE,
    Ints,
    Node,
    addends,
    apply,
    constant,
    gather,
    product,
)
from pymc_chmc.compiler.machine.ops import Ops
from pymc_chmc.native.jit import Floats

_MOST_TERMS = 256


class Term(NamedTuple):
    """Fixed columns times a source: a scalar, a gather, or one variable for each column."""

    source: Node
    columns: Floats
    is_product: bool = False

    @property
    def is_looked_up(self) -> bool:
        """Whether each row reads a variable of its own choice."""
        return self.source.size > 1 and not self.is_product


class Linear(NamedTuple):
    """Fixed numbers plus terms. The looked-up terms come first."""

    offset: Floats
    terms: list[Term]

    def table(self) -> Any:
        """Return all the columns, with the offset last."""
        return np.column_stack([*(term.columns for term in self.terms), self.offset])

    def with_table(self, table: Floats, origins: Ints) -> Node:
        """Return the form with new columns. Each row reads what its origin read."""
        value, first = constant(table[:, -1]), 0
        for term in self.terms:
            columns = table[:, first : first + term.columns.shape[1]]
            first += columns.shape[1]
            if columns.any():
                source = term.source if term.is_product else gather(term.source, origins)
                value += product(columns, source)
        return value


def _is_linear_step(node: Node) -> bool:
    fixed = [x.op == Ops.CONSTANT for x in node.args]
    if node.op in (Ops.MUL, Ops.DIV):
        return fixed[1] or (fixed[0] and node.op == Ops.MUL)
    return node.op in (*ADDITIVE, Ops.PRODUCT)


def _opened(look_up: Node) -> Node:
    """Look up a step's inputs instead of its result."""
    (step,), index = look_up.args, look_up.data
    if step.op == Ops.PRODUCT:
        return product(step.data[index], step.args[0])
    return apply(step.op, *(gather(x, index) for x in step.args))


def linear_form(node: Node, rows: int, opens_look_ups: bool) -> Linear | None:
    """Return None if the node is not linear in scalars, gathers and the vectors of products."""
    terms: list[Term] = []
    offset, stack = np.zeros(rows), [(node, np.ones(rows))]
    for _ in range(_MOST_TERMS):
        if not stack:
            return Linear(offset, sorted(terms, key=lambda term: not term.is_looked_up))
        node, weight = stack.pop()
        if node.op == Ops.CONSTANT:
            offset += weight * node.data
        elif node.size == 1 or node.op == Ops.GATHER:
            if opens_look_ups and node.size > 1 and _is_linear_step(node.args[0]):
                stack.append((_opened(node), weight))
            else:
                terms.append(Term(node, weight[:, None]))
        elif not _is_linear_step(node):
            break
        elif node.op == Ops.PRODUCT:
            terms.append(Term(node.args[0], weight[:, None] * node.data, True))
        elif node.op == Ops.MUL:
            fixed, other = node.args if node.args[0].op == Ops.CONSTANT else node.args[::-1]
            stack.append((other, weight * fixed.data))
        elif node.op == Ops.DIV:
            stack.append((node.args[0], weight / node.args[1].data))
        else:
            stack += addends(node, weight)
    return None
