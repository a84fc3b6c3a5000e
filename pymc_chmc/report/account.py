"""What a result says about the call that made it. `explain` reads it."""

import dataclasses
import json
from dataclasses import dataclass, field
from typing import Any

from pymc_chmc.kernels.interface import Sections
from pymc_chmc.support.version import __version__
from pymc_chmc.support.wording import listed
from pymc_chmc.target.coverage import Coverage

SAMPLER_ATTRS = {"sampler": "pymc_chmc", "sampler_version": __version__}
PYMC_STEPS = "left to PyMC's steps"
# On `sample_stats`, since libraries overwrite the attributes of the result itself.
_ATTRIBUTE = "pymc_chmc_account"


@dataclass
class Account:
    """Stored as JSON, so a new field needs a default."""

    free: list[str] = field(default_factory=list)
    terms: Coverage = field(default_factory=dict)
    compiled_outputs: dict[str, str] = field(default_factory=dict)  # and why
    seconds: dict[str, float] = field(default_factory=dict)
    kernel: Sections = field(default_factory=dict)  # what it said of itself
    in_pymc_loop: bool = False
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
        if "kernel" not in saved:  # as in formats 1 to 3
            saved["kernel"] = {
                "Discrete": [f"{name}: {how}" for name, how in saved.get("discrete", {}).items()],
                "Coordinates": saved.get("coordinates", []),
                "Emulator": [listed(saved.get("emulated", []), 8)],
            }
        return cls(**{f.name: saved[f.name] for f in dataclasses.fields(cls) if f.name in saved})
