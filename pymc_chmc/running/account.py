"""What a result says about the call that made it. `explain` reads it."""

import dataclasses
import json
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_chmc.maps.bends import Bends
from pymc_chmc.maps.differences import Differences
from pymc_chmc.maps.interface import Composition, Map
from pymc_chmc.maps.low_rank import LowRank
from pymc_chmc.maps.polar import Polar
from pymc_chmc.maps.scale_map.gaussian import ConditionalGaussian
from pymc_chmc.maps.scale_map.linearised import LinearisedGaussian
from pymc_chmc.model.coverage import Coverage, listed
from pymc_chmc.model.density import Density
from pymc_chmc.support.version import __version__

SAMPLER_ATTRS = {"sampler": "pymc_chmc", "sampler_version": __version__}
PYMC_STEPS = "left to PyMC's steps"
BENT, DECORRELATED = "bent, for a skew or a heavy tail", "correlations taken out"
# On `sample_stats`, since libraries overwrite the attributes of the result itself.
_ATTRIBUTE = "pymc_chmc_account"
_SHARE = 0.1  # of the largest, from which a variable counts as part of a stretched direction


@dataclass
class Account:
    """Stored as JSON. A field may be added, with a default, and never removed."""

    free: list[str] = field(default_factory=list)
    terms: Coverage = field(default_factory=dict)
    compiled_outputs: dict[str, str] = field(default_factory=dict)  # and why
    seconds: dict[str, float] = field(default_factory=dict)
    coordinates: list[str] = field(default_factory=list)
    in_pymc_loop: bool = False
    discrete: dict[str, str] = field(default_factory=dict)  # how each was treated
    emulated: list[str] = field(default_factory=list)  # the variables, if any were offered one
    warnings: list[str] = field(default_factory=list)  # but those that the draws themselves show
    max_steps: int | None = None
    other_steps: list[str] = field(default_factory=list)  # PyMC's, if they took every variable

    def attach(self, idata: Any) -> None:
        """Put it in a result."""
        if hasattr(idata, "sample_stats"):
            idata["sample_stats"].attrs[_ATTRIBUTE] = json.dumps(dataclasses.asdict(self))

    @classmethod
    def read(cls, idata: Any) -> "Account | None":
        """Return a result's account, if it has one."""
        attrs = getattr(getattr(idata, "sample_stats", None), "attrs", {})
        if _ATTRIBUTE not in attrs:
            return None
        text = attrs[_ATTRIBUTE]  # a list, once ArviZ has joined results that differ
        saved = json.loads(text if isinstance(text, str) else text[0])
        return cls(**{f.name: saved[f.name] for f in dataclasses.fields(cls) if f.name in saved})


def coordinates(density: Density, chains: Sequence[Composition]) -> list[str]:
    """Describe the maps that the chains sample behind."""
    where = defaultdict[str, list[Any]](list)

    def names(coordinates: Any) -> str:
        return listed(_names(density, coordinates), 6)

    for maps in chains:
        for member in reversed(maps.maps):
            what, moved = _described(member, names)
            where[what] += [moved] if len(moved) else []
    return [
        f"{names(np.concatenate(each))}: {what}{in_some(len(each), len(chains))}"
        for what, each in where.items()
        if each
    ]


def emulated(density: Density) -> list[str]:
    """Name the variables that an emulator was to stand in for."""
    if (offer := density.offer()) is None or not offer.can_emulate:
        return []
    return _names(density, offer.few)


def _names(density: Density, coordinates: Any) -> list[str]:
    model, marked = density.model, np.isin(np.arange(density.size), coordinates)
    plain = {value.name: model.values_to_rvs[value].name for value in model.value_vars}
    return [plain[name] for name in density.layout.names_at(marked)]


def in_some(count: int, chains: int) -> str:
    """Say so, if not all chains are meant."""
    return f" (in {count} of {chains} chains)" if count < chains else ""


def _described(member: Map, names: Callable[[Any], str]) -> tuple[str, Any]:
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
    return "", ()
