"""The hooks through which `pm.sample`'s bars show a step's statistics."""

from collections.abc import Callable
from typing import Any

from rich.progress import TextColumn
from rich.table import Column

_PROGRESS = {
    "divergences": ("Div.", ""),
    "step_size": ("Step", ":0.3f"),
    "tree_size": ("Grads", ""),  # NUTS's key, so that a compound step shares the column
}


class StepColumns:
    """What a step method shows in `pm.sample`'s bars."""

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> tuple[list[TextColumn], dict[str, list[int]]]:
        columns: list[TextColumn] = [
            TextColumn(f"{{task.fields[{key}]{style}}}", table_column=Column(header))
            for key, (header, style) in _PROGRESS.items()
        ]
        return columns, {key: [0] * n_chains for key in _PROGRESS}

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Callable[..., dict[str, Any]]]:
        def update(stats: dict[str, Any]) -> dict[str, Any]:
            return {
                "divergences": stats["divergences"],
                "step_size": stats["step_size"],
                "tree_size": stats["n_steps"],
                "failing": stats["divergences"] > 0,
            }

        return (update,)
