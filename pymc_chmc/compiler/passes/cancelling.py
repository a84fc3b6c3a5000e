"""Find the vectors whose rows cancel to one number, and the checks that need no rows."""

from collections import defaultdict

from pymc_chmc.compiler.expressions.nodes import ADDITIVE, FEW_ROWS, Node, addends, apply, constant
from pymc_chmc.compiler.machine.ops import Ops

_MOST_STEPS = 48
_RISING = (Ops.SIGMOID, Ops.EXP, Ops.TANH)


def cancelled(node: Node) -> Node:
    """Return a scalar that equals every row, if there is one, and else the node.

    s·p + s·(1 - p) is s, as under a Beta. σ(a - x) ≤ σ(b - x) is a ≤ b, as for ordered categories.
    """
    if node.size > FEW_ROWS and node.op in (Ops.ADD, Ops.SUB):
        rest, terms = _terms(node)
        return node if terms else rest
    if node.size > FEW_ROWS and node.op == Ops.LESS_EQUAL:
        rest, terms = _terms(node.args[1] - node.args[0])
        sides = {weight: term for (term, factor), weight in terms.items() if factor.number == 1}
        if rest.number == 0 and len(terms) == 2 and sides.keys() == {1, -1}:
            high, low = sides[1], sides[-1]
            if high.op == low.op and high.op in _RISING:
                gap = cancelled(high.args[0] - low.args[0])
                return apply(Ops.LESS_EQUAL, 0, gap) if gap.size == 1 else node
    return node


def _terms(node: Node) -> tuple[Node, dict[tuple[Node, Node], float]]:
    """Write a node as a scalar plus Σ weight · vector · scalar factor."""
    rest, weights = constant(0), defaultdict[tuple[Node, Node], float](float)
    stack, steps = [(node, constant(1), 1.0)], 0
    while stack:
        (term, factor, sign), steps = stack.pop(), steps + 1
        is_open = steps < _MOST_STEPS
        if term.size == 1:
            rest += term * factor * sign
        elif is_open and term.op in ADDITIVE:
            stack += [(x, factor, own) for x, own in addends(term, sign)]
        elif is_open and term.op == Ops.MUL and min(x.size for x in term.args) == 1:
            scalar, vector = sorted(term.args, key=lambda x: x.size)
            stack.append((vector, factor * scalar, sign))
        else:
            weights[term, factor] += sign
    return rest, {key: weight for key, weight in weights.items() if weight}
