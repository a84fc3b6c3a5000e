"""A log density as one expression, beside the terms that cannot be read."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_chmc.compiler.expressions.nodes import Node, constant, gather, make
from pymc_chmc.compiler.machine.ops import Ops
from pymc_chmc.compiler.reader.reader import Reader
from pymc_chmc.compiler.reader.tensors import Live, Value, live
from pymc_chmc.compiler.symbolic.layout import Layout
from pymc_chmc.compiler.symbolic.ops import name_of
from pymc_chmc.native import blas
from pymc_chmc.support.log import log


class Reading(NamedTuple):
    """The log density is `logp`, a function of `position`, plus the `unread` graphs."""

    position: Node
    logp: Node
    unread: list[Variable]
    built_in: list[Variable]  # shared data whose values are now constants
    reasons: list[str]  # one for each that is unread


def as_inputs(variables: Sequence[Variable], layout: Layout) -> tuple[Node, dict[Variable, Value]]:
    """Return the node of the position, and the part of it that stands for each variable."""
    position = make(Ops.INPUT, layout.size + 1)
    return position, {
        variable: Live(gather(position, np.r_[span]), shape) if np.prod(shape) else np.zeros(shape)
        for variable, (_, span, shape, _) in zip(variables, layout.entries, strict=True)
    }


def read_density(
    logp: Variable,
    variables: Sequence[Variable],
    layout: Layout,
    check_bounds: bool,
    unknown: Collection[Variable] = (),
    others: dict[Variable, Any] | None = None,
) -> Reading:
    """Shared data that are not `unknown` are built in, and so are these `others`."""
    position, inputs = as_inputs(variables, layout)
    terms, signs = zip(*_terms(logp), strict=True)
    with blas.one_thread:
        values = Reader(check_bounds, unknown).read(terms, inputs | (others or {}))
    total, read, unread, reasons = constant(0), [], [], []
    for term, sign, value in zip(terms, signs, values, strict=True):
        if isinstance(value, Exception):
            log.debug("A term of the density cannot be read: %s", value)
            unread.append(term * sign)
            reasons.append(str(value))
        else:
            total += live(value).node * sign
            read.append(term)
    built_in = [variable for variable in ancestors(read) if hasattr(variable, "container")]
    return Reading(position, total, unread, built_in, reasons)


def _terms(logp: Variable) -> list[tuple[Variable, int]]:
    """Open the outermost sums of a scalar into its terms and their signs."""
    terms, stack = [], [(logp, 1)]
    while stack:
        term, sign = stack.pop()
        name, inputs = name_of(term), term.owner.inputs if term.owner else []
        if name == "Sum" and name_of(inputs[0]) == "MakeVector":
            name, inputs = "Add", inputs[0].owner.inputs
        if name in ("Add", "Sub"):
            signs = (1, -1) if name == "Sub" else [1] * len(inputs)
            stack += [(x, sign * s) for x, s in zip(inputs, signs, strict=True)]
        else:
            terms.append((term, sign))
    return terms[::-1]
