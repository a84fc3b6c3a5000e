"""Progress bars for a terminal or a notebook, with the columns of PyMC's."""

from collections.abc import Sequence
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn


class Bars:
    """One bar for each label."""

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

    def __enter__(self) -> "Bars":
        if self.visible:
            self._progress.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self.visible:
            self._progress.stop()

    def update(self, index: int, completed: int, stats: Any, divergences: int) -> None:
        """Show how far a bar has come, and the statistics of its last draw."""
        details = (
            f"{divergences} divergences, step {stats['step_size']:.3g}, {stats['n_steps']} grads"
        )
        self._progress.update(self._tasks[index], completed=completed, details=details)
