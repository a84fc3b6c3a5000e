"""Sum one discrete variable out: by small groups of its elements, or along chains of them."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pymc_chmc.compiler.expressions import dense
from pymc_chmc.compiler.expressions.loops import Carry, Stream
from pymc_chmc.compiler.expressions.nodes import (
    FEW_ROWS,
    Ints,
    Node,
    UnsupportedError,
    constant,
    filled,
    gather,
    in_order,
    join,
    new_input,
    plain_sum,
)
from pymc_chmc.compiler.expressions.tables import by_rows, chosen, log_sums
from pymc_chmc.compiler.passes.hoisting import can_leave, over_steps
from pymc_chmc.kernels.discrete.sums.tabulating import tabulated
from pymc_chmc.target.factors.owners import Owners, mixed_lines
from pymc_chmc.target.factors.terms import opened

_LARGEST_GROUP, _MOST_JOINT_CHOICES = 8, 256
_FEW_CHOICES = 8  # each gets code of its own
# A sum may compute this many numbers, or this many times the density's own. It is tried with more,
# since rows may merge, but never with more than memory allows.
_FREE_WORK, _MOST_GROWTH, _WORTH_A_TRY, _MOST_WORK = 2e6, 150.0, 3e7, 6e7


class Sum(NamedTuple):
    """The log density without the variable, and its values given `uniforms`."""

    logp: Node
    values: Node
    uniforms: Node  # an input with a spare last entry
    how: str


def summed(joint: Node, logp: Node, source: Node, firsts: Node, count: int, may_join: bool) -> Sum:
    """Sum each element over `count` values from its first on, or raise `UnsupportedError`.

    `joint` is the density before any sum, against which the work is weighed.
    """
    size, owners = source.size - 1, Owners(source)
    terms, rest = opened(logp, owners)
    if (most := max(map(owners.most, terms), default=0)) > (_LARGEST_GROUP if may_join else 1):
        raise UnsupportedError(f"a row of the density reads {most} of its elements")
    reads = [owners.by_row(term)[:, :size] for term in terms]
    links = sum((own.T @ own for own in reads), sparse.eye_array(size, dtype=bool)).tocsr()
    groups = csgraph.connected_components(links, directed=False)[1]
    largest, places = int(np.bincount(groups).max()), along_chains(links)
    is_chain = places is not None and largest > 2 + (count == 2)
    if not is_chain and largest > 1 and largest * math.log(count) > math.log(_MOST_JOINT_CHOICES):
        raise UnsupportedError(f"{largest} of its elements depend on one another")
    choices = count ** (2 if is_chain else largest)
    allowed = max(_FREE_WORK, _MOST_GROWTH * _work(in_order(joint)))
    too_expensive = UnsupportedError(f"a sum over {choices} choices would cost more than it gains")
    if choices * _work(_varying(terms, owners)) > min(max(allowed, _WORTH_A_TRY), _MOST_WORK):
        raise too_expensive
    problem = _Problem(terms, reads, source, firsts, count)
    found = _by_chains(problem, places) if is_chain else _by_groups(problem, groups)
    if _work(in_order(found.logp)) > allowed:
        raise too_expensive
    return found._replace(logp=rest + found.logp, values=firsts + found.values)


def _work(nodes: list[Node]) -> int:
    return sum(node.size for node in nodes if node.args)


def _varying(terms: list[Node], owners: Owners) -> list[Node]:
    varying = [x for x in in_order(terms) if x.args and owners(x) is not None]
    awkward = (x for x in varying if not can_leave(x, x.size))
    if not all(mixed_lines(x, [owners(given) is not None for given in x.args]) for x in awkward):
        raise UnsupportedError("it passes through a loop or a large matrix")
    return varying


def along_chains(links: Any) -> Any:
    """Return a place for each element such that only neighbours are linked, if there is one."""
    places = np.argsort(csgraph.reverse_cuthill_mckee(links, symmetric_mode=True))
    return places if np.abs(np.subtract(*places[np.array(links.nonzero())])).max() <= 1 else None


class _Problem(NamedTuple):
    terms: list[Node]
    reads: list[Any]
    source: Node
    firsts: Node
    base: int  # the values that an element may take

    def tables(self, digits: Ints, slots: Ints, each: Sequence[Ints]) -> Iterator[Node]:
        """Yield a table for each set of choices.

        Element i takes digit `digits[i]` of a choice, and a row goes to its last slot.
        """
        with_spare = np.r_[np.arange(digits.size), 0]
        own = [np.maximum.reduceat(slots[read.indices], read.indptr[:-1]) for read in self.reads]
        for spelled in each:
            values = gather(self.firsts, np.tile(with_spare, len(spelled)))
            values += constant(spelled[:, digits[with_spare]])
            shape = len(spelled), int(slots.max()) + 1
            yield tabulated(self.terms, own, self.source, values, shape)

    def choices(self, digits: int) -> Ints:
        """Return each choice's digits."""
        return np.indices([self.base] * digits).reshape(digits, -1).T


def _by_groups(problem: _Problem, groups: Ints) -> Sum:
    order, sizes = np.argsort(groups, kind="stable"), np.bincount(groups)
    digits = np.empty(groups.size, int)
    digits[order] = np.arange(groups.size) - (np.cumsum(sizes) - sizes)[groups[order]]
    spelled, uniforms = problem.choices(int(sizes.max())), new_input(sizes.size + 1)
    shape, own = (len(spelled), sizes.size), gather(uniforms, np.arange(sizes.size))
    # A smaller group has no use for the last digits, and would count each choice many times.
    unused = (spelled[:, None] > 0) & (np.arange(sizes.max()) >= sizes[:, None])
    barred = np.where(unused.any(axis=2), -math.inf, 0.0)
    if len(spelled) <= _FEW_CHOICES and sizes.size > FEW_ROWS:
        pairs = zip(problem.tables(digits, groups, list(spelled[:, None])), barred, strict=True)
        logs, values = by_rows([row + constant(bar) for row, bar in pairs], own)
    else:
        table = next(problem.tables(digits, groups, [spelled])) + constant(barred)
        logs, values = log_sums(table, shape), chosen(table, shape, own)
    values, how = gather(values, groups), "element by element" if groups.size > 1 else "whole"
    if sizes.max() > 1:
        values = values * float(sizes.max()) + constant(digits)
        values = dense.pick(constant(spelled), spelled.size, values, groups.size)
        how = f"in groups of up to {sizes.max()} elements"
    return Sum(plain_sum(logs, sizes.size), values, uniforms, how)


def _by_chains(problem: _Problem, places: Ints) -> Sum:
    """αₜ(b) = log Σₐ exp(αₜ₋₁(a) + Tₜ(a, b)). The chains lie end to end, with no link between."""
    steps, k = places.size, problem.base
    t, a, b = np.indices((steps, k, k))
    table = next(problem.tables(places % 2, places, [problem.choices(2)]))
    moves = gather(table, np.where(t % 2, a * k + b, b * k + a) * steps + t)
    before, row, first = new_input(k), new_input(k * k), constant(-math.log(k))
    after = log_sums(gather(before, a[0]) + row, (k, k))
    (alphas,) = over_steps(steps, [Carry(before, after, first)], [Stream(row, moves)], [after])
    last, uniforms = gather(alphas, (steps - 1) * k + np.arange(k)), new_input(steps + 1)

    # Going back, each state chooses the one before it. All k choices are made for every step.
    scores = gather(join([first, alphas], [k, steps * k]), t * k + a) + moves
    by_choice = gather(scores, np.arange(t.size).reshape(t.shape).swapaxes(0, 1))
    earlier = chosen(by_choice, (k, steps * k), gather(uniforms, t[:, 0]))
    state, choices = new_input(1), new_input(k)
    final = chosen(last, (k, 1), gather(uniforms, [0]))  # the first state needs no draw
    backward = gather(earlier, np.arange(steps * k).reshape(steps, k)[::-1])
    carry = Carry(state, dense.pick(choices, k, state, 1), final)
    (states,) = over_steps(steps, [carry], [Stream(choices, backward)], [state])
    values = gather(filled(states, steps), steps - 1 - places)
    return Sum(log_sums(last, (k, 1)), values, uniforms, "by the forward algorithm")
