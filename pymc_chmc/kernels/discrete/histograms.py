"""For a count that is wide, or has a spike apart from its bulk: a histogram to propose from.

Steps from the current value cannot know a count's scale, nor cross from 0 to 5000. So each
element's conditional density is searched over its whole range, at a few draws of the other
variables. Hastings's ratio corrects a proposal, so a poor histogram only costs speed.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pymc_chmc.compiler.expressions.nodes import Ints
from pymc_chmc.native.jit import Floats

# Each bin is proposed equally often. Those at the ends hold little mass, so tails get more tries.
LEVELS = np.sin(np.linspace(0, np.pi / 2, 49)) ** 2
FARTHEST = 2.0**42
_OFFSETS = 4.0 ** np.arange(22)
_MOST_SPLITS = 100
_RESOLVED = 0.5  # a peak is resolved once its neighbours are this near its height
_NO_MASS = 1e-4
_BLUR = 5.0  # steps by which the search spreads a narrow bulk

LogDensity = Callable[[Floats], Floats]  # of some elements, each at a step of its own


class Histograms(NamedTuple):
    """A row of `edges` holds one element's quantiles at the `LEVELS`."""

    elements: Ints = np.zeros(0, np.int64)
    edges: Floats = np.zeros((0, LEVELS.size))
    within: Floats = np.zeros(0)  # the variance given the other variables

    @classmethod
    def of_draws(cls, elements: Ints, draws: Floats, lows: Floats, highs: Floats) -> "Histograms":
        """Return those of these elements' draws. The outer bins reach to the bounds."""
        spread = np.sort(draws, axis=0) + (np.arange(len(draws))[:, None] + 0.5) / len(draws)
        edges = np.quantile(spread, LEVELS, axis=0).T
        edges[:, [0, -1]] = np.clip(np.c_[lows, highs + 1], -FARTHEST, FARTHEST)
        return cls(elements, edges, draws.var(axis=0))

    def then(self, *others: "Histograms") -> "Histograms":
        """Return these with more. An element's last one counts."""
        return Histograms(*map(np.concatenate, zip(self, *others, strict=True)))

    def are_news_to(self, draws: Floats, strides: Floats) -> bool:
        """Say whether much of some element's mass lies where these draws never went."""
        own = draws[:, self.elements]
        slack = _BLUR * strides[self.elements] + np.ptp(own, axis=0)
        low, high = self.edges[:, 3], self.edges[:, -4]
        return bool(((low < own.min(axis=0) - slack) | (high > own.max(axis=0) + slack)).any())


NO_HISTOGRAMS = Histograms()


class Profile(NamedTuple):
    """Log densities at sorted steps, a row for each element."""

    steps: Floats
    logps: Floats

    @classmethod
    def of(
        cls, log_density: LogDensity, here: Floats, zero: Floats, lows: Floats, highs: Floats
    ) -> "Profile":
        """Look ever further from the current step, and from the one that is nearest to 0."""
        tried = [
            here,
            zero,
            lows,
            highs,
            *(x + way * _OFFSETS[:, None] for x in (here, zero) for way in (1, -1)),
        ]
        steps = np.sort(np.clip(np.vstack(tried), lows, highs), axis=0)
        steps = steps[np.r_[True, np.diff(steps, axis=0).any(axis=1)]]
        return cls(steps.T, np.transpose([log_density(row) for row in steps]))

    def _peaks(self) -> tuple[Floats, NDArray[np.bool_]]:
        """Return each interval's fall, and whether it falls from a local maximum."""
        rises = np.nan_to_num(np.diff(self.logps), nan=0.0)
        signs, places = np.sign(rises), np.arange(rises.shape[1])
        # Repeated steps make level intervals, across which the last slope and the next are seen.
        before = np.maximum.accumulate(np.where(signs, places, -1), axis=1)
        after = np.minimum.accumulate(np.where(signs, places, places.size)[:, ::-1], axis=1)[
            :, ::-1
        ]
        padded = np.pad(signs, ((0, 0), (0, 1)))
        last = np.pad(np.take_along_axis(padded, before, 1)[:, :-1], ((0, 0), (1, 0)))
        following = np.pad(np.take_along_axis(padded, after, 1)[:, 1:], ((0, 0), (0, 1)))
        return np.abs(rises), np.where(signs < 0, last >= 0, following <= 0)

    def refined(self, log_density: LogDensity) -> "Profile":
        """Bisect beside each local maximum, since a narrow peak may hide between two low points."""
        profile, rows = self, np.arange(len(self.steps))
        for _ in range(_MOST_SPLITS):
            (falls, is_beside), widths = profile._peaks(), np.diff(profile.steps)
            wanted = np.where(is_beside & (falls > _RESOLVED) & (widths > 1), widths, 0.0)
            if not wanted.any():
                break
            k = wanted.argmax(axis=1)
            middle = profile.steps[rows, k] + wanted[rows, k] // 2
            steps, logps = np.c_[profile.steps, middle], np.c_[profile.logps, log_density(middle)]
            order = np.argsort(steps, axis=1, kind="stable")
            profile = Profile(*(np.take_along_axis(x, order, 1) for x in (steps, logps)))
        return profile

    def are_spread(self, here: Floats) -> NDArray[np.bool_]:
        """Mark the elements that have some mass at another step than this one."""
        masses = np.diff(self.cumulative()[1])
        return np.where(self.steps == here[:, None], 0.0, masses).sum(axis=1) > _NO_MASS

    def cumulative(self) -> tuple[Floats, Floats]:
        """Return edges and the mass below each. An interval is as high as its higher end."""
        edges = np.c_[self.steps, self.steps[:, -1] + 1]
        widths, following = np.diff(edges), np.c_[self.logps[:, 1:], self.logps[:, -1]]
        heights = np.where(widths > 1, np.maximum(self.logps, following), self.logps)
        masses = np.nan_to_num(special.softmax(heights + np.log(widths), axis=1))
        return edges, np.pad(masses.cumsum(axis=1), ((0, 0), (1, 0)))


def pooled(profiles: list[Profile]) -> tuple[Floats, Floats]:
    """Return each element's quantiles over all the profiles, and its mean variance within one."""
    each = [profile.cumulative() for profile in profiles]
    quantiles = np.empty((len(each[0][0]), LEVELS.size))
    for k, row in enumerate(quantiles):
        edges = np.unique(np.concatenate([own[k] for own, _ in each]))
        below = np.mean([np.interp(edges, own[k], masses[k]) for own, masses in each], axis=0)
        row[:] = np.r_[edges[0], np.interp(LEVELS[1:-1], below, edges), edges[-1]]
    variances = []
    for edges, below in each:
        middles, masses = (edges[:, 1:] + edges[:, :-1]) / 2, np.diff(below)
        gaps = middles - (middles * masses).sum(axis=1, keepdims=True)
        variances.append((gaps**2 * masses).sum(axis=1))
    return quantiles, np.mean(variances, axis=0)
