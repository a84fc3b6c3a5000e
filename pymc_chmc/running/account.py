"""What a result says about the call that made it. `explain` reads it."""

import dataclasses
import json
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_chmc.maps.bends import Bends
from pymc_chmc.maps.differences import Differences
from pymc_chmc.maps.interface import Composition
from pymc_chmc.maps.low_rank import LowRank
from pymc_chmc.maps.polar import Polar
from pymc_chmc.maps.scale_map.gaussian import ConditionalGaussian
from pymc_chmc.maps.scale_map.linearised import LinearisedGaussian
from pymc_chmc.model.coverage import Coverage, listed
from pymc_chmc.model.density import Density
from pymc_chmc.support.version import __version__

SAMPLER_ATTRS = {"sampler": "pymc_chmc", "sampler_version": __version__}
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
    return counted([list(_described(density, maps)) for maps in chains])


def counted(chains: Sequence[Iterable[str]]) -> list[str]:
    """Join the chains' lines, and say where only some chains have one."""
    counts, total = Counter(line for lines in chains for line in lines), len(chains)
    return [line + f" (in {n} of {total} chains)" * (n < total) for line, n in counts.items()]


def _described(density: Density, maps: Composition) -> Iterator[str]:
    model = density.model
    plain = {value.name: model.values_to_rvs[value].name for value in model.value_vars}

    def names(where: Any) -> str:
        marked = np.zeros(density.size, bool)
        marked[where] = True
        return listed([plain[name] for name in density.layout.names_at(marked)], 6)

    for member in reversed(maps.maps):
        if isinstance(member, ConditionalGaussian | LinearisedGaussian):
            yield f"{names(member.latents)}: whitened given the scales {names(member.scales)}"
        elif isinstance(member, Differences):
            yield f"{names(member.later)}: a walk in place of its steps"
        elif isinstance(member, Polar) and member.sides.size:
            yield f"{names(member.sides)}: lengths and partial correlations"
        elif isinstance(member, Bends) and member.coordinates.size:
            yield f"{names(member.coordinates)}: bent, for a skew or a heavy tail"
        elif isinstance(member, LowRank) and member.stretch.size:
            weights = np.abs(np.log(member.stretch)) @ member.directions**2
            yield f"{names(weights > _SHARE * weights.max())}: correlations taken out"
