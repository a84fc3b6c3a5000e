"""Notice that a mixture's chain starts in a mode with next to no mass, which it could never leave.

Modes that matter are left alone, for r-hat to see.
"""

from collections.abc import Callable

import numpy as np

from pymc_chmc.kernels.masses import is_negligible
from pymc_chmc.kernels.peak import Peak, climbed, shaped
from pymc_chmc.native.jit import Floats

MOST_COORDINATES = 40  # a peak's shape costs their square
LEAST_COST = 3e4  # multiply-adds; barriers grow with the data, and so does what a search may cost
_MOST_CLIMBS, _ENOUGH_FINDS = 16, 4
_CALLS_EACH = 16  # a coordinate, for one climb
_OFFSET = 0.1  # from the model's own start, which is often a saddle
_SAME_LEVEL = 3.0
_LONGEST_NEWTON_STEP = 2.0  # in standard deviations; a funnel's neck has no top


def better_mode(evaluate: Callable[[Floats], Floats], here: Floats, start: Floats) -> Peak | None:
    """Return the peak to start at, if climbs from `here` and from about `start` end apart."""
    climber, rng = _Climber(evaluate), np.random.default_rng(here.view(np.uint64))
    if (own := climber.top(here)) is None:
        return None
    peaks = [own]
    for jitter in [_OFFSET, *[1.0] * (_MOST_CLIMBS - 2)]:
        if peak := climber.top(start + rng.uniform(-jitter, jitter, start.size)):
            peaks.append(peak)
        best = max(peaks, key=lambda peak: peak.level)
        finds = sum(peak.level > best.level - _SAME_LEVEL for peak in peaks)
        if finds == len(peaks):
            return None
        if finds == _ENOUGH_FINDS:
            break
    chosen = own
    if best is not own:
        own, best = shaped(climber.values, own), shaped(climber.values, best)
        chosen = best if is_negligible(climber.values, own, best, rng) else own
    return chosen if climber.is_top(chosen) else None


class _Climber:
    """Climbs by the density's own gradient."""

    def __init__(self, evaluate: Callable[[Floats], Floats]) -> None:
        self._evaluate, self._calls, self._gradient = evaluate, 0, np.zeros(0)

    def values(self, points: Floats) -> Floats:
        outputs = np.array([self._evaluate(point) for point in points])
        self._calls, self._gradient = self._calls + len(points), outputs[-1, :-1]
        return np.where(np.isfinite(outputs).all(axis=1), outputs[:, -1], -np.inf)

    def top(self, start: Floats) -> Peak | None:
        last_call = self._calls + _CALLS_EACH * (start.size + 2)
        peak = Peak(start, self.values(start[None])[0], np.eye(start.size))
        if not np.isfinite(peak.level):
            return None
        peak = climbed(
            self.values, peak, lambda *_: self._calls >= last_call, lambda *_: self._gradient
        )
        return peak if self._calls < last_call and self.is_top(peak) else None

    def is_top(self, peak: Peak) -> bool:
        self.values(peak.centre[None])
        return bool(np.linalg.norm(self._gradient @ peak.root) < _LONGEST_NEWTON_STEP)
