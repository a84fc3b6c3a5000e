"""Choose and build the code for a log density's gradient, and check it against NumPy."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pytensor
from pytensor.gradient import NullTypeGradError
from pytensor.graph.replace import clone_replace

from pymc_chmc.expressions.nodes import UnsupportedError
from pymc_chmc.host import compat
from pymc_chmc.model import graphs, recent, reference
from pymc_chmc.model.compiled.program import Program
from pymc_chmc.model.layout import Layout, join
from pymc_chmc.model.vector_program import VectorProgram
from pymc_chmc.native.jit import Floats
from pymc_chmc.support.log import log


class NoGradientError(ValueError):
    """An Op in the model has no gradient."""


def _gradients(logp: Any, variables: Sequence[Any]) -> list[Any]:
    try:
        return list(pytensor.grad(logp, list(variables), disconnected_inputs="ignore"))
    except (NotImplementedError, NullTypeGradError) as error:
        for variable in variables if len(variables) > 1 else ():
            _gradients(logp, [variable])
        names = ", ".join(map(str, variables))
        raise NoGradientError(
            f"The log density has no gradient with respect to {names}, "
            "because an Op on the way does not define one. Give that Op a gradient, or leave the "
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
        self._position, self._replacements = layout.symbolic(variables)
        self._replacements |= {v: v.type.filter_variable(shared) for v, shared in others.items()}

    def _graph(self, logp: Any) -> Any:
        def derive() -> Any:
            return join([*_gradients(logp, self._variables), logp])

        key = ("gradient", logp, *self._variables)
        output = recent.remembered(self._model, key, derive) if logp is self._logp else derive()
        return clone_replace(output, self._replacements, rebuild_strict=False)

    def _compiled(self, output: Any, example: Floats) -> Program:
        size = self._layout.size + 1
        return Program(self._model, self._position, output, size, example, self._compile_kwargs)

    def by_pytensor(self, example: Floats) -> Program:
        """Return PyTensor's own gradient, as NUTS would run it."""
        return self._compiled(self._graph(self._logp), example)

    def rewritten(self, example: Floats, unknown: Collection[Any]) -> Program | VectorProgram:
        """Return vector code if there is any that agrees with NumPy, and else PyTensor's."""
        output = self._graph(self._logp)
        in_doubles = all(variable.dtype == "float64" for variable in self._variables)
        if self._compile_kwargs.get("mode") is not None or not in_doubles:
            return self._compiled(output, example)
        probe, expected = reference.probe(self._position, output, example)
        try:
            program = VectorProgram(
                *(self._logp, self._variables, self._layout, self._model.check_bounds, unknown),
                lambda terms: self._compiled(self._graph(terms), example),
            )
            if expected is None or graphs.is_random(output):
                return program
            found = np.empty(expected.size)
            with np.errstate(all="ignore"):
                program(probe, found)
            if np.isfinite(expected[-1]) and not reference.agree(found, expected, "float64"):
                raise ArithmeticError("the vector code disagrees with NumPy")
        except Exception as error:  # PyTensor's code is as right, and raises what is the model's
            log.debug("PyTensor compiles the density, because of %r", error)
            return self._compiled(output, example)
        return program

    def of_term(self, term: Any, position: Floats) -> Floats:
        """Return one term's gradient followed by its value, with nothing compiled."""
        logp = compat.rewrite_pregrad(self._model.logp(term))
        found = np.zeros(position.size + 1)

        def refuse(_: Any) -> Program:
            raise UnsupportedError

        try:
            how = self._variables, self._layout, self._model.check_bounds, ()
            VectorProgram(logp, *how, refuse)(position, found)
        except UnsupportedError:
            (value,) = reference.evaluate([self._graph(logp)], {self._position: position})
            found[:] = np.nan if value is None else value
        return found
