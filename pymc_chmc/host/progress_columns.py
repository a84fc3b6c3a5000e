"""The hooks through which `pm.sample`'s bars show a step's statistics."""

import functools
from collections.abc import Callable
from typing import Any

from pymc.progress_bar.rich_progress import CustomProgress
from rich.progress import TextColumn
from rich.table import Column

_PROGRESS = {
    "divergences": ("Div.", ""),
    "step_size": ("Step", ":0.3f"),
    "tree_size": ("Grads", ""),  # NUTS's key, so that a compound step shares the column
}


class _OurColumn(TextColumn):
    pass


class StepColumns:
    """What a step method shows in `pm.sample`'s bars."""

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> tuple[list[TextColumn], dict[str, list[int]]]:
        columns: list[TextColumn] = [
            _OurColumn(f"{{task.fields[{key}]{style}}}", table_column=Column(header))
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


_stock_table = CustomProgress.make_tasks_table


@functools.wraps(_stock_table)
def _table(self: Any, tasks: Any) -> Any:
    # PyMC's equal shares cut its own headings at 80 columns. Other steps' tables are untouched.
    table = _stock_table(self, tasks)
    if any(isinstance(column, _OurColumn) for column in self.columns):
        table.padding = (0, 1, 0, 0)
        for column in table.columns[1:]:
            column.ratio, column.no_wrap = None, True
    return table


CustomProgress.make_tasks_table = _table
