"""When warm-up refits. Windows start short and grow, so it can be cut off at any draw."""

_ASSUMED_TUNE = 1000  # where nobody says how long warm-up is; this is PyMC's default
_LAST_FIT_SHARE = 0.8  # the rest settles the step size
_GROWTH = 1.85  # so that most of a fit's draws come from the best metric so far
_SHORTEST_WINDOW = 6  # fewer draws give no usable spread
_NEVER = 2**62


def _ends(tune: int) -> list[int]:
    ends = []
    draw = int(_LAST_FIT_SHARE * tune)
    while draw >= _SHORTEST_WINDOW:
        ends.append(draw)
        draw = min(int(draw / _GROWTH), draw - _SHORTEST_WINDOW)
    return ends[::-1]


class Windows:
    """The draws at which windows end. Without `tune`, more are added as warm-up goes on."""

    def __init__(self, tune: int | None) -> None:
        self.horizon = tune or _ASSUMED_TUNE
        self.began = 0  # the draw at which this window did
        self._open_ended = tune is None
        self._ends = _ends(self.horizon)
        self._origin = 0

    @property
    def are_over(self) -> bool:
        """Whether the last fit has been made."""
        return not self._ends

    @property
    def age(self) -> int:
        """The draws from the start of the windows' growth to the start of this one."""
        return self.began - self._origin

    def draws_left(self, draw: int) -> int:
        """Return the length of the rest of this window."""
        while self.are_over and self._open_ended and draw >= self.horizon:
            self.horizon *= 2
            self._ends = _ends(self.horizon)[-1:]
        if self._ends:
            return self._ends[0] - draw
        return self.horizon - draw if self._open_ended else _NEVER

    def ends_at(self, draw: int) -> bool:
        """Say whether a window ends at `draw`."""
        return self._ends[:1] == [draw]

    def close(self) -> int:
        """Begin the next window, and return the length of the last."""
        start, self.began = self.began, self._ends.pop(0)
        return self.began - start

    def restart(self, age: int, length: int) -> None:
        """Give this window that `length`, and let the later ones grow anew from that `age`."""
        self._origin, first = self.began - age, self.began + length
        later = (self._origin + end for end in _ends(self.horizon - self._origin))
        self._ends = [first, *(end for end in later if end >= first + 2 * _SHORTEST_WINDOW)]
