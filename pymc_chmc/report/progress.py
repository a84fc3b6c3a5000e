"""Progress in a terminal or a notebook: divergences, step size and gradients."""

import time
from collections.abc import Sequence
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

_NOTEBOOK_REDRAW_SECONDS = 0.2


class Bars:
    """Our own bars, one for each label."""

    def __init__(self, labels: Sequence[str], total: int, visible: bool) -> None:
        self.visible = visible
        self._progress = Progress(
            TextColumn("{task.description}"),
            BarColumn(bar_width=14),
            MofNCompleteColumn(),
            TextColumn("{task.fields[details]}"),
            TimeRemainingColumn(compact=True, elapsed_when_finished=True),
            console=Console(),
        )
        self._tasks = [self._progress.add_task(label, total=total, details="") for label in labels]
        self._cell: Any = None
        self._drawn = 0.0

    def __enter__(self) -> "Bars":
        if self.visible and self._progress.console.is_jupyter:
            # Rich's own live display needs ipywidgets, and only warns without it.
            from IPython.display import display

            self._cell = display(self._progress, display_id=True)
        elif self.visible:
            self._progress.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._cell is not None:
            self._cell.update(self._progress)
        elif self.visible:
            self._progress.stop()

    def show_chains(self, stats: Any, lengths: Sequence[int], tune: int) -> None:
        """Show every chain, from the first `lengths` of its rows of `stats`."""
        for index, length in enumerate(lengths):
            if self.visible and length:
                divergences = int(stats["diverging"][index, tune:length].sum())
                self.update(index, length, stats[index, length - 1], divergences)

    def update(self, index: int, completed: int, stats: Any, divergences: int) -> None:
        """Show how far a bar has come, and the statistics of its last draw."""
        details = (
            f"{divergences} divergences, step {stats['step_size']:.3g}, {stats['n_steps']} grads"
        )
        self._progress.update(self._tasks[index], completed=completed, details=details)
        if self._cell is not None and time.monotonic() > self._drawn + _NOTEBOOK_REDRAW_SECONDS:
            self._cell.update(self._progress)
            self._drawn = time.monotonic()
