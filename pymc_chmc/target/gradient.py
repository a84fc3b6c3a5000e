"""Choose and build the code for a log density's gradient, and check it against NumPy."""

import copy
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace

from pymc_chmc.bridge import compat
from pymc_chmc.compiler.expressions.nodes import UnsupportedError
from pymc_chmc.compiler.fallback.compiled_graph import CompiledGraph
from pymc_chmc.compiler.machine.ops import Ops
from pymc_chmc.compiler.reader.terms import Reading, read_density
from pymc_chmc.compiler.symbolic import reference
from pymc_chmc.compiler.symbolic.layout import Layout, join
from pymc_chmc.compiler.vector_program import VectorProgram
from pymc_chmc.native.jit import Floats
from pymc_chmc.support import clock
from pymc_chmc.support.log import shortcut
from pymc_chmc.target import coverage, recent

_NUDGES, _NOISE = (1e-12, -1e-11, 1e-10, -1e-9), 4.0


class NoGradientError(ValueError):
    """An Op in the model has no gradient."""


def gradients(
    logp: Variable | None,
    variables: Sequence[Variable],
    known: dict[Variable, Variable] | None = None,
) -> list[Variable]:
    """Differentiate `logp`, or carry `known` gradients back. An error names the variable."""
    try:
        how = {"known_grads": known, "disconnected_inputs": "ignore"}
        return list(pytensor.grad(logp, list(variables), **how))
    except (NotImplementedError, NullTypeGradError) as error:
        for variable in variables if len(variables) > 1 else ():
            gradients(logp, [variable], known)
        names = ", ".join(map(str, variables))
        raise NoGradientError(
            f"The log density has no gradient with respect to {names}, "
            "because an Op on the way does not define one. Only an emulator does without, on few "
            "coordinates and with the dynamics left open. Give that Op a gradient, or leave the "
            f"variable out of vars and sample it with pm.Slice. PyTensor said: {error!r}"
        ) from error


class GradientBuilder:
    """`others` maps each value variable that is not ours to the shared one that holds it."""

    def __init__(
        self,
        model: Any,
        logp: Any,
        variables: Sequence[Any],
        layout: Layout,
        others: dict[Any, Any],
        compile_kwargs: dict[str, Any],
    ) -> None:
        self._model, self._logp, self._variables = model, logp, list(variables)
        self._layout, self._compile_kwargs = layout, compile_kwargs
        self.with_gradient = True
        self.coverage = coverage.of_all(model, None)  # of the last program
        self._position, self._replacements = layout.symbolic(variables)
        self._replacements |= {v: v.type.filter_variable(shared) for v, shared in others.items()}

    def _graph(self, logp: Any) -> Any:
        def derive() -> Any:
            if not self.with_gradient:
                return join([np.zeros(self._layout.size), logp])
            return join([*gradients(logp, self._variables), logp])

        key = ("gradient", self.with_gradient, self._layout.size, logp, *self._variables)
        output = recent.remembered(self._model, key, derive) if logp is self._logp else derive()
        return clone_replace(output, self._replacements, rebuild_strict=False)

    def without_gradient(self) -> "GradientBuilder":
        """Return a builder whose programs have zeros for the gradient."""
        builder = copy.copy(self)
        builder.with_gradient = False
        return builder

    def _compiled(self, output: Any, example: Floats) -> CompiledGraph:
        size, how = self._layout.size + 1, self._compile_kwargs
        with clock.compiling(coverage.notice(self.coverage)):
            return CompiledGraph(self._model, self._position, output, size, example, how)

    def _by_pytensor(self, example: Floats, reason: str) -> CompiledGraph:
        """Return PyTensor's own gradient, as NUTS would run it."""
        self.coverage = {name: own or reason for name, own in self.coverage.items()}
        return self._compiled(self._graph(self._logp), example)

    def read(self, unknown: Collection[Any] = (), others: dict[Any, Any] | None = None) -> Reading:
        """Read the density. Shared data that are not `unknown` are built in, as are `others`."""
        how = self._variables, self._layout, self._model.check_bounds
        return read_density(self._logp, *how, unknown, others)

    def program(
        self, example: Floats, reading: Reading, rewrite: bool = True
    ) -> CompiledGraph | VectorProgram:
        """Return vector code if there is any that agrees with NumPy, and else PyTensor's."""
        if reason := coverage.why_no_vector_code(self._variables, self._compile_kwargs, rewrite):
            return self._by_pytensor(example, reason)
        self.coverage = coverage.by_term(self._model, self._variables, self._layout, reading)
        logp = clone_replace(self._logp, self._replacements, rebuild_strict=False)
        probe, expected = reference.probe(self._position, logp, example)
        remainder = None
        if reading.unread and reading.logp.op != Ops.CONSTANT:
            remainder = self._compiled(self._graph(pt.add(*reading.unread)), example)
        elif reading.unread:
            return self._compiled(self._graph(self._logp), example)
        with shortcut("PyTensor compiles the density", UnsupportedError):
            program = VectorProgram(reading, remainder, self.with_gradient)
            if expected is not None and np.isfinite(expected) and not program.is_random:
                self._check(program, logp, probe, expected)
            return program
        return self._by_pytensor(example, "no vector code could be made for the whole")

    def _check(self, program: VectorProgram, logp: Any, probe: Floats, expected: float) -> None:
        """Only the value decides whether draws are exact. Rounding is seen by nudging the point."""
        found = np.empty(program.output_size)
        with np.errstate(all="ignore"):
            program(probe, found)
        if not reference.agree(found[-1:], np.array([expected]), "float64"):
            nudged = [reference.evaluate([logp], {self._position: probe + x})[0] for x in _NUDGES]
            if not abs(found[-1] - expected) <= _NOISE * np.ptp([expected, *nudged]):
                raise ArithmeticError(f"the vector code gives {found[-1]}, and NumPy {expected}")

    def of_term(self, term: Any, position: Floats) -> Floats:
        """Return one term's gradient followed by its value, with nothing compiled."""
        logp = compat.log_density(self._model, [term])
        reading = read_density(logp, self._variables, self._layout, self._model.check_bounds)
        found = np.zeros(position.size + 1)
        if reading.unread:
            (value,) = reference.evaluate([self._graph(logp)], {self._position: position})
            found[:] = np.nan if value is None else value
        else:
            VectorProgram(reading, None)(position, found)
        return found
