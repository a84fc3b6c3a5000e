"""The dense map x = m(θ) + R(θ)⁻ᵀ·u, under which u is nearly a unit Gaussian at every θ.

Each row of each predictor a = J·x + c has a site: a centre ā and a width s. The secant of the log
density's slope g across ā ± s makes it a quadratic in a, with curvature w. Then

    R·Rᵀ = Σ Jᵀ·w·J        m = (R·Rᵀ)⁻¹ · Σ Jᵀ·(ḡ + w·(ā - c))

That is exact for a Gaussian term. For any sites it is a bijection, so they only affect the speed.
"""

import math

import numpy as np

from pymc_chmc.compiler.code.program import Program
from pymc_chmc.compiler.expressions import dense
from pymc_chmc.compiler.expressions.formulas import select
from pymc_chmc.compiler.expressions.nodes import (
    Node,
    constant,
    filled,
    gather,
    join,
    new_input,
    row_sum,
)
from pymc_chmc.compiler.expressions.rewriting import rewritten
from pymc_chmc.compiler.machine.ops import Ops
from pymc_chmc.compiler.passes.derivatives import gradient_and_value, pulled_back
from pymc_chmc.compiler.passes.sums import with_short_sums
from pymc_chmc.kernels.surrogate.latent.jacobians import curvature
from pymc_chmc.kernels.surrogate.latent.split import Split

_LEAST_CURVATURE = 1e-4  # times 1 / s², so that the matrix stays positive definite


class Laplace:
    """Three programs.

    `prepare` takes θ, with the sites exposed, and exposes after them all that the other two hold:
    R, m, log det R and the expensive values. `conditional` takes u, and gives the gradient and the
    log density of (θ, u). `predictors` takes u too.
    """

    def __init__(self, split: Split) -> None:
        self.few, self.many, size = split.few, split.many, split.many.size
        self.rows = sum(sizes := [predictor.size for predictor in split.predictors])
        sites, frontier = new_input(2 * self.rows), split.frontier()
        factor, mean = _gaussian(split, sites)
        log_determinant = row_sum(gather(factor, np.arange(size) * (size + 1)).then(Ops.LOG), size)
        made = [factor, filled(mean, size), log_determinant, *frontier]
        self.prepare = Program(
            split.parameters, split.few.size, log_determinant, (), [sites, *made]
        )

        held, source = [new_input(x.size, x.bounds) for x in made], new_input(size + 1)
        x = held[1] + dense.solve(held[0], gather(source, np.arange(size)), (size, 1), "T")
        given = dict(zip(frontier, held[3:], strict=True))
        given[split.latents] = join([x, constant(0)], [size, 1])
        logp, *predictors = rewritten([split.logp, *split.predictors], given)
        output = gradient_and_value(with_short_sums(logp) - held[2], source)
        self.conditional = Program(source, size, output, (), held)
        self.predictors = Program(
            source, size, filled(join(predictors, sizes), self.rows), (), held
        )


def _gaussian(split: Split, sites: Node) -> tuple[Node, Node]:
    """Return R and m. The sites are all the centres, and then all the widths."""
    predictors, size = split.predictors, split.many.size
    ends = np.cumsum([predictor.size for predictor in predictors])
    rows = [np.arange(end - x.size, end) for x, end in zip(predictors, ends, strict=True)]
    centres, widths = ([gather(sites, first + own) for own in rows] for first in (0, ends[-1]))
    free = [new_input(predictor.size) for predictor in predictors]
    (logp,) = rewritten([split.logp], dict(zip(predictors, free, strict=True)))
    slopes = pulled_back([(logp, constant(1))], free)
    below, above = (
        rewritten(slopes, {a: c + sign * s for a, c, s in zip(free, centres, widths, strict=True)})
        for sign in (-1, 1)
    )
    at_zero = {split.latents: constant(0)}
    offsets, precision, pulls = rewritten(predictors, at_zero), constant(0), []
    for k, jacobian in enumerate(split.jacobians()):
        is_finite = (below[k] - above[k]).then(Ops.ABS).then(Ops.LESS, math.inf)
        weights = select(is_finite, (below[k] - above[k]) / (2 * widths[k]), 0)
        weights = weights.then(Ops.MAXIMUM, _LEAST_CURVATURE / widths[k].then(Ops.SQUARE))
        slope = select(is_finite, (below[k] + above[k]) / 2, 0)
        pulls.append(slope + weights * (centres[k] - offsets[k]))
        if jacobian.rows.size:
            precision += curvature(jacobian, weights, predictors[k].size, size)
    (pull,) = rewritten(
        pulled_back([*zip(predictors, pulls, strict=True)], [split.latents]), at_zero
    )
    factor, pull = dense.cholesky(precision, size), gather(pull, np.arange(size))
    return factor, dense.solve(factor, dense.solve(factor, pull, (size, 1)), (size, 1), "T")
