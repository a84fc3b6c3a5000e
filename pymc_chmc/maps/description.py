"""Maps in words, for `explain`."""

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from pymc_chmc.compiler.expressions.nodes import Ints
from pymc_chmc.maps.bends import Bends
from pymc_chmc.maps.differences import Differences
from pymc_chmc.maps.interface import Composition, Map
from pymc_chmc.maps.low_rank import LowRank
from pymc_chmc.maps.polar import Polar
from pymc_chmc.maps.scale_map.compiled.gaussian import ConditionalGaussian
from pymc_chmc.maps.scale_map.compiled.linearised import LinearisedGaussian
from pymc_chmc.support.wording import in_some, listed
from pymc_chmc.target.target import Target

BENT, DECORRELATED = "bent, for a skew or a heavy tail", "correlations taken out"
_SHARE = 0.1  # of the largest, from which a variable counts as part of a stretched direction


def coordinates(target: Target, each: Sequence[Composition], chains: int) -> list[str]:
    """Describe the maps that some of so many chains sample behind."""
    where = defaultdict[str, list[Ints]](list)

    def names(coordinates: Ints) -> str:
        return listed(target.names(coordinates), 6)

    for maps in each:
        for member in reversed(maps.maps):
            what, moved = _described(member, names)
            where[what] += [moved] if len(moved) else []
    return [
        f"{names(np.concatenate(moved))}: {what}{in_some(len(moved), chains)}"
        for what, moved in where.items()
        if moved
    ]


def _described(member: Map, names: Callable[[Ints], str]) -> tuple[str, Ints]:
    """Return what a map does, and to which coordinates."""
    if isinstance(member, ConditionalGaussian | LinearisedGaussian):
        return f"whitened given the scales {names(member.scales)}", member.latents
    if isinstance(member, Differences):
        return "a walk in place of its steps", member.later
    if isinstance(member, Polar):
        return "lengths and partial correlations", member.sides
    if isinstance(member, Bends):
        return BENT, member.coordinates
    if isinstance(member, LowRank) and member.stretch.size:
        weights = np.abs(np.log(member.stretch)) @ member.directions**2
        return DECORRELATED, np.flatnonzero(weights > _SHARE * weights.max())
    return "", np.zeros(0, np.int64)
