"""The ops in a joint density that cannot be read. Their outputs become inputs of the rest.

So the rest is an expression like any other, from which discrete variables can be summed out.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from pymc_chmc.compiler.fallback.compiled_graph import CompiledGraph
from pymc_chmc.compiler.symbolic.layout import Layout, Point, join
from pymc_chmc.native.jit import Floats
from pymc_chmc.support import clock
from pymc_chmc.target import coverage
from pymc_chmc.target.gradient import NoGradientError, gradients
from pymc_chmc.target.guarded import Guarded
from pymc_chmc.target.target import Target


class BlackBox:
    """Maps a position to the `outputs`, end to end. PyTensor compiles it at its first use."""

    def __init__(
        self,
        target: Target,
        outputs: Sequence[Variable],
        layout: Layout,
        point: Point,
        compile_kwargs: dict[str, Any],
    ) -> None:
        self._target, self._compile_kwargs = target, compile_kwargs
        self.outputs, self._layout, self.size = outputs, layout, layout.size
        self.example = layout.flatten(point)  # the outputs at the target's
        self.inputs = set(target.variables) & set(ancestors(outputs))
        pairs = zip(target.variables, target.layout.entries, strict=True)
        places = np.concatenate(
            [[0], *(np.r_[span] for v, (_, span, _, _) in pairs if v in self.inputs)]
        )
        self.taken = places[places >= target.continuous_size]  # the discrete elements that it reads
        self._weights = [output.type() for output in outputs]
        # Copies, since PyTensor carries no gradient on through a variable that has one given.
        known = {
            x.copy(): w for x, w in zip(outputs, self._weights, strict=True) if "float" in x.dtype
        }
        self._slopes: list[Variable] = []
        self.no_gradient: NoGradientError | None = None
        try:
            self._slopes = gradients(None, target.continuous_variables, known) if known else []
        except NoGradientError as error:
            self.no_gradient = error

    def _compiled(self, outputs: Sequence[Variable], size: int, more: int) -> CompiledGraph:
        """Return a function of the position, and of `more` numbers that weigh the outputs."""
        target = self._target
        source = pt.tensor("position", dtype="float64", shape=(target.size + more,))
        parts = target.layout.parts(source, target.variables)
        parts |= self._layout.parts(source[target.size :], self._weights) if more else {}
        output = clone_replace(join(outputs), parts, rebuild_strict=False)
        example = np.r_[target.example, np.ones(more)]
        with clock.compiling(coverage.notice(target.coverage)):
            return CompiledGraph(target.model, source, output, size, example, self._compile_kwargs)

    @functools.cached_property
    def _forward(self) -> CompiledGraph:
        return self._compiled(self.outputs, self.size, 0)

    @functools.cached_property
    def _backward(self) -> CompiledGraph:
        return self._compiled(self._slopes, self._target.continuous_size, self.size)

    @property
    def has_no_price(self) -> bool:
        """Whether it runs an Op whose work cannot be counted."""
        return self._forward.runs_user_code

    def cost(self) -> float:
        """Estimate an evaluation's work, in multiply-adds. It is always called through Python."""
        return self._forward.cost() + CompiledGraph.PYTHON_COST

    def __call__(self, position: Floats) -> Floats:
        """Return the outputs."""
        return _value(self._forward, position)

    def pull_back(self, position: Floats, weights: Floats) -> Floats:
        """Return the gradient of the weighted outputs in the continuous coordinates."""
        if not self._slopes:
            return np.zeros(self._target.continuous_size)
        return _value(self._backward, np.r_[position, weights])


def _value(graph: CompiledGraph, source: Floats) -> Floats:
    Guarded(graph)(source, found := np.empty(graph.output_size))
    return found
