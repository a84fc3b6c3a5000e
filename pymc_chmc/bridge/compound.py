"""Keep our statistics apart from those of the other steps in a compound step.

PyMC renames three of NUTS's statistics as it builds the result. If another step uses the new name
already, one silently replaces the other; if both use the old name, each gets a column. So beside
such a step we go by the old name, and the result has the same names as ever.
"""

from typing import Any

from pymc.step_methods.compound import CompoundStep, flatten_steps

_BEFORE_RENAMING = {
    "n_steps": "tree_size",
    "lp": "model_logp",
    "acceptance_rate": "mean_tree_accept",
}


class _Renamed(dict[str, Any]):
    """Statistics that a callback can still read by their usual names."""

    def __missing__(self, name: str) -> Any:
        if _BEFORE_RENAMING.get(name) not in self:
            raise KeyError(name)
        return self[_BEFORE_RENAMING[name]]

    def pop(self, name: str, *default: Any) -> Any:
        """Keep the log density, which PyMC 5 takes from every step but the last."""
        return self[name] if name == "model_logp" and name in self else super().pop(name, *default)


class SharesStats:
    """A step that adopts the names under which its neighbours report the same statistics."""

    stats_dtypes: list[dict[str, Any]]
    stats_dtypes_shapes: dict[str, Any]

    def adopt_names(self, others: dict[str, Any]) -> None:
        """Take each old name that is among the other steps' statistics, and their types."""
        declared = dict(self.stats_dtypes_shapes)
        for name, old in _BEFORE_RENAMING.items():
            if old in others and declared.pop(name, None):
                declared[old] = (others[old], [])
        self.stats_dtypes_shapes = declared
        self.declare({name: others[name] for name in declared if name in others})

    def declare(self, types: dict[str, Any]) -> None:
        """Add statistics to this step's, or change their types."""
        declared = dict(self.stats_dtypes_shapes)
        for name, dtype in types.items():
            declared[name] = dtype, declared.get(name, (None, []))[1]
        self.stats_dtypes_shapes = declared
        self.stats_dtypes = [{name: dtype for name, (dtype, _) in declared.items()}]

    def as_declared(self, stats: dict[str, Any]) -> dict[str, Any]:
        """Return one draw's statistics under the adopted names."""
        for name, old in _BEFORE_RENAMING.items():
            if old in self.stats_dtypes_shapes:
                stats = _Renamed(stats)
                stats[old] = stats.pop(name)
        return stats


def introduce(step: Any, everyone: list[Any] | None = None) -> None:
    """Tell each of our steps within `step` who its neighbours are."""
    everyone = everyone or flatten_steps(step)
    if isinstance(step, SharesStats):
        others = [each.stats_dtypes for each in everyone if not isinstance(each, SharesStats)]
        step.adopt_names({k: v for each in others for d in each for k, v in d.items()})
    elif isinstance(step, CompoundStep):
        for method in step.methods:
            introduce(method, everyone)
        CompoundStep.__init__(step, step.methods)  # which lists the statistics anew
