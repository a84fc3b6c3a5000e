"""Choose the few parameters θ on which the expensive work depends. The rest, x, are latent."""

from collections.abc import Sequence

import numpy as np

from pymc_chmc.compiler.expressions.nodes import (
    Ints,
    Node,
    constant,
    gather,
    in_order,
    join,
    new_input,
)
from pymc_chmc.compiler.expressions.rewriting import rewritten
from pymc_chmc.compiler.machine.ops import Ops
from pymc_chmc.kernels.surrogate.latent.jacobians import (
    Jacobian,
    is_affine,
    of_affine,
    only_passes_on,
)

MOST_PARAMETERS = 15
_EXPENSIVE = (Ops.CHOLESKY, Ops.EIGEN, Ops.INVERT, Ops.DETERMINANT, Ops.LOOP)
_SMALL_VARIABLE = 4


def expensive_coordinates(logp: Node, position: Node) -> Ints:
    """Return those under the factorisations and loops that depend on only a few."""
    under: dict[Node, frozenset[int] | None] = {}  # None for many
    for node in in_order(logp):
        each = [under[given] for given in node.args]
        if node.op == Ops.GATHER and node.args[0] is position:
            each = [frozenset(np.unique(node.data)[: MOST_PARAMETERS + 1].tolist())]
        found = frozenset().union(*filter(None, each))
        under[node] = None if None in each or len(found) > MOST_PARAMETERS else found
    expensive = (found for node, found in under.items() if node.op in _EXPENSIVE and found)
    return np.array(sorted(frozenset().union(*expensive)), int)


class Split:
    """The log density as an expression in two inputs, `parameters` and `latents`.

    Each input has a spare last entry. `predictors` are the affine functions of the latent
    variables that the other terms read.
    """

    def __init__(self, logp: Node, position: Node, few: Ints) -> None:
        self.few, self.many = few, np.setdiff1d(np.arange(position.size - 1), few)
        self.parameters, self.latents = new_input(few.size + 1), new_input(self.many.size + 1)
        inputs = join([self.parameters, self.latents], [few.size + 1, self.many.size + 1])
        places = np.full(position.size, few.size)
        places[few], places[self.many] = (
            np.arange(few.size),
            few.size + 1 + np.arange(self.many.size),
        )
        self.x = gather(self.latents, np.arange(self.many.size))
        (self.logp,) = rewritten([logp], {position: gather(inputs, places)})
        self._order, self._varying = in_order(self.logp), {self.latents}
        self._roots = roots = {self.latents: self.latents}  # of each affine node
        found: dict[Node, None] = {}
        for node in self._order:
            if not any(varying := [given in self._varying for given in node.args]):
                continue
            self._varying.add(node)
            affine = [roots[given] for given in node.args if given in roots]
            if len(affine) < sum(varying) or not is_affine(node, varying):
                found |= dict.fromkeys(affine)
            elif only_passes_on(node, varying) and affine[0] is not self.latents:
                roots[node] = affine[0]
            else:
                roots[node] = node
        self.predictors = list(found)

    def frontier(self) -> list[Node]:
        """Return the functions of θ alone that the rest reads."""
        read = (given for node in self._order if node in self._varying for given in node.args)
        fixed = (x for x in read if x not in self._varying and x.op != Ops.CONSTANT)
        return list(dict.fromkeys(fixed))

    def jacobians(self) -> list[Jacobian]:
        """Return each predictor's."""
        own = np.arange(self.many.size)
        known = {self.latents: Jacobian(own, own, constant(1))}
        for node in in_order(self.predictors, lambda x: x.args if x in self._roots else ()):
            if node in self._roots and node not in known:
                known[node] = of_affine(node, [known.get(given) for given in node.args])
        return [known[predictor] for predictor in self.predictors]

    def beside_long_predictors(self) -> set[int]:
        """Return the coordinates that some long predictor is affine in."""
        long = [predictor for predictor in self.predictors if predictor.size > _SMALL_VARIABLE]
        reads = (x for x in in_order(long) if x.op == Ops.GATHER and x.args[0] is self.latents)
        return {int(k) for node in reads for k in self.many[np.unique(node.data)]}


def split(logp: Node, position: Node, variables: Sequence[Ints]) -> Split | None:
    """Return the split, if there is one. Small variables that act as scales join θ."""
    few = expensive_coordinates(logp, position)
    if not 0 < few.size <= MOST_PARAMETERS or position.size - few.size < 3:
        return None
    first = Split(logp, position, few)
    linear = first.beside_long_predictors()
    for coordinates in variables:
        wider = np.union1d(few, coordinates)
        is_scale = coordinates.size <= _SMALL_VARIABLE and linear.isdisjoint(coordinates.tolist())
        if is_scale and wider.size <= min(MOST_PARAMETERS, position.size - 3):
            few = wider
    return first if few.size == first.few.size else Split(logp, position, few)
