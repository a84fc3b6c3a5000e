"""Progress in a terminal or a notebook: divergences, step size, gradients and the time left."""

import time
from collections.abc import Sequence
from typing import Any, Self

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn
from rich.text import Text
from rich.theme import Theme

from pymc_chmc.run.draws import Draws

_NOTEBOOK_REDRAW_SECONDS = 0.2


class _TimeLeft(TimeRemainingColumn):
    max_refresh = 0.0  # or a finished bar could keep its last estimate

    def render(self, task: Any) -> Text:
        return super().render(task) + (" in all" if task.finished else " left")


class Bars:
    """Our own bars, one for each label. They fit 80 columns."""

    def __init__(self, labels: Sequence[str], total: int, visible: bool, theme: Any = None) -> None:
        self.visible = visible
        self._progress = Progress(
            TextColumn("{task.description}"),
            BarColumn(bar_width=12),
            MofNCompleteColumn(),
            TextColumn("{task.fields[details]}"),
            _TimeLeft(compact=True, elapsed_when_finished=True),
            console=Console(theme=theme if isinstance(theme, Theme) else None),
        )
        self._tasks = [self._progress.add_task(label, total=total, details="") for label in labels]
        self._cell: Any = None
        self._drawn = 0.0

    def __enter__(self) -> Self:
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

    def update(
        self, index: int, completed: int, stats: Any, divergences: int, total: int | None = None
    ) -> None:
        """Show how far a bar has come, and the statistics of its last draw, if there are any."""
        details = ""
        if stats is not None:
            details = f"{divergences} div, step {stats['step_size']:.2g}, {stats['n_steps']} grads"
        self._progress.update(self._tasks[index], completed=completed, total=total, details=details)
        if self._cell is not None and time.monotonic() > self._drawn + _NOTEBOOK_REDRAW_SECONDS:
            self._cell.update(self._progress)
            self._drawn = time.monotonic()


class ChainBars(Bars):
    """The bars of a run, in one of the styles that `pm.sample`'s `progressbar` names."""

    def __init__(self, draws: Draws, style: bool | str, theme: Any) -> None:
        chains, name = len(draws.lengths), style if isinstance(style, str) else "split+stats"
        self._draws, self._with_stats = draws, "stats" in name
        if "combined" in name:
            self._members, labels = [list(range(chains))], [f"{chains} chains"]
        else:
            self._members, labels = (
                [[i] for i in range(chains)],
                [f"Chain {i}" for i in range(chains)],
            )
        super().__init__(labels, draws.job.total, bool(style), theme)
        self.show()

    def show(self) -> None:
        """Bring every bar up to date."""
        draws, total = self._draws, self._draws.job.total
        for index, chains in enumerate(self._members if self.visible else ()):
            completed = sum(min(draws.lengths[chain], total) for chain in chains)
            latest = draws.latest[chains[0]]
            stats = latest if self._with_stats and latest["n_trajectories"] else None
            divergences = sum(draws.divergences[chain] for chain in chains)
            self.update(index, completed, stats, divergences, total * len(chains))
