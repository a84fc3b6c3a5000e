"""How many sweeps a draw needs, judged from the held variables' own warm-up draws."""

from typing import Any

import numpy as np

from pymc_chmc.native.jit import Floats

_MOST_ELEMENTS, _DRAWS, _FEWEST_DRAWS = 500, 500, 40
_LAGS = (1, 3, 8)
_WANTED_CORRELATION_TIME, _MOST_SWEEPS = 1.4, 48
_RARE = 0.02  # an element that varies less says little in so few draws


class SweepTuner:
    """Remembers the latest draws of some held elements. In warm-up a draw is one sweep."""

    def __init__(self, places: Any) -> None:
        self._places = places[:: -(-places.size // _MOST_ELEMENTS)].copy()
        self._draws, self._seen = np.zeros((_DRAWS, self._places.size)), 0

    def update(self, values: Floats) -> None:
        """Take rows of all the discrete values."""
        rows = self._seen + np.arange(len(values))
        self._draws[rows[-_DRAWS:] % _DRAWS] = values[-_DRAWS:, self._places]
        self._seen += len(values)

    def factor(self, repeats: int) -> int:
        """Return by what the transitions of a draw are to be multiplied."""
        count = min(_DRAWS, 2 * self._seen // 3)
        if count < _FEWEST_DRAWS:
            return 1
        time = correlation_time(self._draws[np.arange(self._seen - count, self._seen) % _DRAWS])
        return max(1, round(min(time / _WANTED_CORRELATION_TIME, _MOST_SWEEPS) / repeats))


def correlation_time(draws: Floats) -> float:
    """Estimate the draws that the slowest columns need to forget themselves."""
    draws, time = draws[:, draws.var(axis=0) > _RARE], 1.0
    for lag in _LAGS if draws.size else ():
        jumps = np.square(draws[lag:] - draws[:-lag]).mean(axis=0) / (2 * draws.var(axis=0))
        correlation = np.clip(1 - np.quantile(jumps, 0.02), 0.0, 0.99)
        time = max(time, -2 * lag / np.log(correlation)) if correlation > 0.3 else time
    return time
