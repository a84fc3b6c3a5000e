"""Arrays that are nonlinear in the latent variables, element by element."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_chmc.expressions.scale_map.affine import Affine


@dataclass(eq=False)
class Leaf:
    """Some elements of an affine array."""

    affine: Affine
    rows: Any

    @property
    def shape(self) -> tuple[int, ...]:
        """The array's shape."""
        return tuple(self.rows.shape)


@dataclass(eq=False)
class Call:
    """An elementwise function of formulas, which broadcast to `shape`."""

    function: Callable[..., Any]
    arguments: tuple["Formula", ...]
    shape: tuple[int, ...]


Formula = Leaf | Call | np.ndarray[Any, Any]


def call(function: Callable[..., Any], *arguments: Formula) -> Call:
    """Return the formula that applies a function."""
    return Call(function, arguments, np.broadcast_shapes(*(a.shape for a in arguments)))


def nodes(formula: Formula, seen: set[int] | None = None) -> Iterator[Formula]:
    """Yield each node once, after its arguments."""
    seen = set() if seen is None else seen
    if id(formula) not in seen:
        seen.add(id(formula))
        for argument in formula.arguments if isinstance(formula, Call) else ():
            yield from nodes(argument, seen)
        yield formula


def take(formula: Formula, shape: tuple[int, ...], elements: Any) -> Formula:
    """Return the elements with these flat indices into `shape`, by indexing the leaves."""

    def pick(array: Any) -> Any:
        if array.size == 1:
            return array.reshape(())
        return np.take(np.broadcast_to(array, shape), elements)

    taken: dict[int, Formula] = {}
    for node in nodes(formula):
        if isinstance(node, Call):
            taken[id(node)] = call(node.function, *(taken[id(a)] for a in node.arguments))
        elif isinstance(node, Leaf):
            taken[id(node)] = Leaf(node.affine, pick(node.rows))
        else:
            taken[id(node)] = np.asarray(pick(node))
    return taken[id(formula)]


def evaluate(order: list[Formula], known: dict[int, Any], changed: dict[int, Any]) -> Any:
    """Return the last node's value with some leaves changed, and all values if none is.

    Both dicts are keyed by `id`. `known` gains what it lacks, and only what changes is redone.
    """
    changed = dict(changed)
    for node in order:
        if isinstance(node, Call):
            keys = [id(argument) for argument in node.arguments]
            if id(node) not in known:
                known[id(node)] = node.function(*(known[key] for key in keys))
            if any(key in changed for key in keys):
                changed[id(node)] = node.function(*(changed.get(key, known[key]) for key in keys))
        elif isinstance(node, np.ndarray):
            known[id(node)] = node
    return changed.get(id(order[-1]), known[id(order[-1])])
