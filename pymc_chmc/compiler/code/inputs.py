"""A program of several inputs, which lie end to end in its one source."""

from collections.abc import Sequence

import numpy as np

from pymc_chmc.compiler.code.program import Program
from pymc_chmc.compiler.expressions.nodes import Node, gather, new_input
from pymc_chmc.compiler.expressions.rewriting import rewritten
from pymc_chmc.compiler.passes.sums import with_short_sums


def program_of(output: Node, inputs: Sequence[Node], more: Sequence[Node] = ()) -> Program:
    """Return code whose source has these inputs without their spares, and then `more` nodes."""
    sizes = [*(x.size - 1 for x in inputs), *(x.size for x in more)]
    source, ends = new_input(sum(sizes) + 1), np.cumsum(sizes)
    places = [np.arange(end - size, end) for size, end in zip(sizes, ends, strict=True)]
    known = {x: gather(source, np.r_[at, ends[-1]]) for x, at in zip(inputs, places, strict=False)}
    known |= {x: gather(source, at) for x, at in zip(more, places[len(inputs) :], strict=True)}
    return Program(source, sum(sizes), with_short_sums(*rewritten([output], known)))
