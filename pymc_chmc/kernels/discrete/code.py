"""The programs that serve an elimination."""

import numpy as np

from pymc_chmc.compiler.code.inputs import program_of
from pymc_chmc.compiler.code.program import Program
from pymc_chmc.compiler.expressions.nodes import Ints, gather, new_input
from pymc_chmc.compiler.expressions.rewriting import rewritten
from pymc_chmc.compiler.passes.derivatives import gradient_and_value
from pymc_chmc.compiler.passes.sums import with_short_sums
from pymc_chmc.kernels.discrete.held import decided_by, end_to_end
from pymc_chmc.kernels.discrete.rows import Rows
from pymc_chmc.kernels.discrete.sums.elimination import Elimination
from pymc_chmc.kernels.discrete.transport import NO_TRANSPORT, Gradients, Transport
from pymc_chmc.native.evaluator import Evaluator
from pymc_chmc.native.jit import Floats
from pymc_chmc.target.joint import Joint


class Code:
    """`gradient` exposes what `refresh` computes from the held numbers. It pickles.

    If only windows are held, `home` serves while each is at its origin. With the values known
    beforehand, that code is several times faster.
    """

    home: "Code | None" = None

    def __init__(
        self, found: Elimination, joint: Joint, transport: Transport = NO_TRANSPORT
    ) -> None:
        """Only `conditional_draw` takes the position in the model's own coordinates."""
        position, unknowns = joint.expression.position, joint.expression.unknowns
        self.size, self.count, self.transport = position.size - 1, found.held.size - 1, transport
        self.strides, self.origins, self.handled = found.strides, found.origins, found.handled
        self.lows = np.concatenate([unknown.lows for unknown in unknowns])
        self.highs = np.concatenate([unknown.highs for unknown in unknowns])
        self.uniforms = sum(x.size - 1 for x in found.uniforms)
        self.conditional_draw = program_of(found.drawn(), [position, found.held, *found.uniforms])

        whole = transport.density(found.logp, position, found.held)
        decided = decided_by(whole, found.held, position)
        self.refresh = program_of(end_to_end(decided), [found.held])
        kept, ends = new_input(self.refresh.output_size), np.cumsum([x.size for x in decided])
        parts = {
            x: gather(kept, np.arange(end - x.size, end))
            for x, end in zip(decided, ends, strict=True)
        }
        logp = with_short_sums(*rewritten([whole], parts))
        self.gradient = Program(position, self.size, gradient_and_value(logp, position), (), [kept])
        moving = np.flatnonzero(found.strides)
        self.rows = Rows(whole, joint, moving) if moving.size else None

    @property
    def cost(self) -> float:
        """A gradient's work, in multiply-adds."""
        return (self.home or self).gradient.cost

    def held(self, values: Floats) -> Floats:
        """Return what is held where the elements have these values: for a window, its start."""
        steps, inside = np.maximum(self.strides, 1), np.clip(values, self.lows, self.highs)
        starts = self.origins + (inside - self.origins) // steps * steps
        return np.where(self.strides == 1, values, starts * (self.strides > 0))

    def any_draw(self, position: Floats, held: Floats) -> Floats:
        """Return typical discrete values at a position, followed by the joint log density."""
        source = np.r_[position, held, np.full(self.uniforms, 0.5)]
        return self.conditional_draw.run(self.conditional_draw.table, source)

    def table(self, held: Floats) -> Ints:
        """Return a table for the gradient at these held numbers."""
        table = self.gradient.table
        self.refresh(held, self.gradient.exposed(table)[0])
        return table

    def gradients(self) -> Gradients:
        """Return the gradient as a function of positions and held numbers, for one thread."""
        evaluator = Evaluator(self.gradient)
        kept, table = self.gradient.exposed(evaluator.table)[0], self.refresh.table

        def at(positions: Floats, held: Floats) -> Floats:
            kept[:] = self.refresh.run(table, held)
            return evaluator.map(positions)

        return at
