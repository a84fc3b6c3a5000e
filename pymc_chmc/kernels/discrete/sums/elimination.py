"""Sum out each discrete variable that allows it, in turn. The others are held.

A variable with no bound is summed over a window of its values, and the window's start is held.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pymc_chmc.compiler.expressions.nodes import (
    Node,
    UnsupportedError,
    constant,
    filled,
    gather,
    join,
)
from pymc_chmc.compiler.expressions.rewriting import rewritten
from pymc_chmc.kernels.discrete.sums.summing import Sum, summed
from pymc_chmc.native.jit import Floats
from pymc_chmc.target.factors.support import Unknown

_WIDEST = 2**14  # values that are all summed; a wider range gets a window


class Windows(NamedTuple):
    """Element i's windows start at `origins[i]` and every `width` from there, both ways."""

    origins: Floats
    width: int


class Elimination:
    """`logp` is a function of the position and of `held`, which has a place for every element.

    `strides` are the steps by which held numbers move: 0 for an element that is summed out whole.
    """

    def __init__(
        self,
        logp: Node,
        strict_logp: Node,
        unknowns: Sequence[Unknown],
        held: Node,
        windows: Mapping[str, Windows],
        is_home: bool = False,
    ) -> None:
        """A variable with no `windows` is held. If `is_home`, each window stays at its origin."""
        self.joint, self.held, self._unknowns, self._is_home = logp, held, unknowns, is_home
        self._strict = strict_logp
        # A scalar that every row reads ties the rows together, so the larger ones go first. If
        # that leaves something over, those with few values do.
        by_size = sorted(unknowns, key=lambda x: -x.places.size)
        by_width = sorted(by_size, key=lambda x: not _is_narrow(x))
        left = self._in_turn(by_size, windows)
        if (self.strides == 1).any() and [x.name for x in by_width] != [x.name for x in by_size]:
            left = self._in_turn(by_width, windows)
        (self.logp,) = rewritten([left], {x.source: self._own(x, held) for x in unknowns})

    def _in_turn(self, unknowns: list[Unknown], windows: Mapping[str, Windows]) -> Node:
        logp, size = self.joint, self.held.size - 1
        self.strides, self.origins = np.ones(size), np.zeros(size)
        self.handled: dict[str, str] = {}
        self.windowed: list[Unknown] = []
        self._sums: list[tuple[Unknown, Sum]] = []
        for unknown in unknowns:
            try:
                if unknown.is_in_black_box:
                    raise UnsupportedError("an Op that cannot be read takes it")
                if unknown.name not in windows:
                    raise UnsupportedError("that is faster than its sum")
                logp = self._sum(logp, unknown, windows[unknown.name])
            except UnsupportedError as error:
                self.handled[unknown.name] = f"moved between transitions, since {error}"
        return logp

    def _sum(self, logp: Node, unknown: Unknown, windows: Windows) -> Node:
        found = None
        if _is_narrow(unknown):
            count = max(2, int((unknown.highs - unknown.lows).max()) + 1)
            try:
                found = summed(
                    self.joint, logp, unknown.source, constant(unknown.lows), count, True
                )
                self.handled[unknown.name], self.strides[unknown.places] = (
                    f"summed out {found.how}",
                    0,
                )
            except UnsupportedError:
                if count <= 2 * windows.width:
                    raise
        if found is None:
            starts = (
                constant(windows.origins) if self._is_home else gather(self.held, unknown.places)
            )
            found = summed(self.joint, logp, unknown.source, starts, windows.width, False)
            self.handled[unknown.name] = (
                f"summed over windows of {windows.width} values, which move"
            )
            self.origins[unknown.places], self.strides[unknown.places] = windows
            self.strides[unknown.places] *= not self._is_home
            self.windowed.append(unknown)
        self._sums.append((unknown, found))
        return found.logp

    @staticmethod
    def _own(unknown: Unknown, whole: Node) -> Node:
        return gather(whole, np.r_[unknown.places, whole.size - 1])

    @property
    def uniforms(self) -> list[Node]:
        """The inputs that `drawn` reads."""
        return [found.uniforms for _, found in self._sums]

    def drawn(self) -> Node:
        """Return every element's value, and then the strict log density, given the uniforms."""
        known = {x.source: self._own(x, self.held) for x in self._unknowns}
        for unknown, found in self._sums[::-1]:
            size = unknown.places.size
            known[unknown.source] = join(
                [*rewritten([found.values], known), constant(0)], [size, 1]
            )
        sizes = [x.places.size for x in self._unknowns]
        values = [gather(known[x.source], np.arange(x.places.size)) for x in self._unknowns]
        return filled(
            join([*values, *rewritten([self._strict], known)], [*sizes, 1]), sum(sizes) + 1
        )


def _is_narrow(unknown: Unknown) -> bool:
    return bool((unknown.highs - unknown.lows).max() < _WIDEST)
