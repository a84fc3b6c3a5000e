"""Which variables a result's troubles belong to."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, special

from pymc_chmc.native.jit import Floats
from pymc_chmc.run import diagnostics
from pymc_chmc.support.wording import listed

R_HAT_LIMIT, ESS_A_CHAIN = 1.01, 100  # PyMC's
_LEAST_DRAWS, _FEWEST_UNMOVED = 4, 100
_MOST_DIVERGENT, _MOST_OTHERS = 200, 1000  # draws that are compared
_PLACES = 3
_STUCK_DRAWS, _STUCK_CHANCE = 41, 0.03


class Mixing(NamedTuple):
    """The least bulk ESS and the largest r-hat among a variable's elements."""

    name: str
    ess: float
    r_hat: float


def mixing(posterior: Any, names: Sequence[str]) -> list[Mixing]:
    """Return the variables that vary, the slowest first."""
    found: dict[str, Mixing] = {}
    length = posterior.sizes["draw"]
    for block in diagnostics.blocks(posterior, names if length >= _LEAST_DRAWS else (), length):
        if (draws := diagnostics.columns(posterior, block)).size:
            name, ess, r_hat = found.get(block[0], Mixing(block[0], np.inf, 0.0))
            ess = np.fmin.reduce(diagnostics.diagnostic("ess", draws), initial=ess)
            r_hat = np.fmax.reduce(diagnostics.r_hat(draws), initial=r_hat)
            found[name] = Mixing(name, float(ess), float(r_hat))
    return sorted(found.values(), key=lambda each: each.ess)


def with_ess(variables: Sequence[Mixing]) -> str:
    """List some variables, each with its ESS."""
    return listed([f"{each.name} (ESS {each.ess:.0f})" for each in variables])


def with_r_hat(variables: Sequence[Mixing]) -> str:
    """List some variables, each with its r-hat, the largest first."""
    ordered = sorted(variables, key=lambda each: -each.r_hat)
    return listed([f"{each.name} (r-hat {each.r_hat:.3f})" for each in ordered])


def stays_at(posterior: Any, name: str, value: Any) -> bool:
    """Say whether all of a variable's draws, and so many that it means something, are this."""
    chains, length = posterior[name].shape[:2]
    if chains * length < _FEWEST_UNMOVED or not np.size(value):
        return False
    lasts = (posterior[name][chain, -1] for chain in range(chains))
    blocks = diagnostics.blocks(posterior, [name], length)
    is_at_start = all(np.array_equal(last, value) for last in lasts)
    return is_at_start and not any(diagnostics.columns(posterior, block).size for block in blocks)


def stuck_draws(idata: Any) -> Any:
    """Mark the emulated draws in long runs that had next to no chance to move."""
    stats = getattr(idata, "sample_stats", {})
    if "emulated" not in stats or stats["acceptance_rate"].ndim > 2:
        return np.zeros(0, bool)
    chances = np.where(stats["emulated"].values, stats["acceptance_rate"].values, 1.0)
    means = ndimage.uniform_filter1d(chances, _STUCK_DRAWS, mode="constant", cval=1.0)
    return ndimage.maximum_filter1d(means < _STUCK_CHANCE, _STUCK_DRAWS)


def failed_draws(idata: Any) -> int:
    """Count the draws of an emulator or of slices in which an evaluation failed."""
    stats = getattr(idata, "sample_stats", {})
    if "emulated" not in stats or stats["diverging"].shape != stats["emulated"].shape:
        return 0
    return int((stats["diverging"] & (stats["emulated"] | ("nstep_in" in stats))).sum())


class _Place(NamedTuple):
    score: float  # normal, were the divergent draws like the others
    text: str


def where_divergent(posterior: Any, diverging: Any, names: Sequence[str]) -> str:
    """Say in which variables the divergent draws stand out from the others, by their ranks."""
    flags = np.asarray(diverging).reshape(*np.shape(diverging)[:2], -1).any(axis=2).ravel()
    marked, others = (np.flatnonzero(flags == wanted) for wanted in (True, False))
    if not others.size:
        return "Every draw diverged, so no variable stands out."
    marked, others = _some(marked, _MOST_DIVERGENT), _some(others, _MOST_OTHERS)
    best: dict[str, _Place] = {}
    count = 0
    for name, index in diagnostics.blocks(posterior, names, posterior.sizes["draw"]):
        block = posterior[name][index]
        draws = np.asarray(block, float).reshape(flags.size, -1)
        count += draws.shape[1]
        for column, place in _places(draws[marked], draws[others]):
            if name not in best or place.score > best[name].score:
                at = np.unravel_index(column, block.shape[2:])
                labels = [str(block[d].values[k]) for d, k in zip(block.dims[2:], at, strict=True)]
                element = f"{name}[{', '.join(labels)}]" if labels else name
                best[name] = place._replace(text=f"{element} {place.text}")
    places = sorted(best.values(), reverse=True)
    chance = -special.ndtri(0.01 / max(count, 1))  # which the best of so many seldom passes
    if clear := [place.text for place in places if place.score > chance][:_PLACES]:
        return f"They lie where {'; '.join(clear)}."
    return f"No variable stands out clearly; most of all, {places[0].text}." if places else ""


def _some(rows: Any, most: int) -> Any:
    return rows[np.linspace(0, rows.size - 1, min(most, rows.size)).astype(int)]


def _places(divergent: Floats, others: Floats) -> Iterator[tuple[int, _Place]]:
    """Yield the column that lies most to one side, and the one that lies most in both tails."""
    ordered, ranks = np.sort(others, axis=0), np.empty(divergent.shape)
    for k in range(divergent.shape[1]):
        sides = (ordered[:, k].searchsorted(divergent[:, k], side) for side in ("left", "right"))
        ranks[:, k] = (sum(sides) + 1) / (2 * len(others) + 2)
    root = np.sqrt(1 / (1 / len(divergent) + 1 / len(others)))
    shifts = root * special.ndtri(ranks).mean(axis=0)
    k = int(np.abs(shifts).argmax())
    values = f"about {np.median(divergent[:, k]):.3g}, against {np.median(others[:, k]):.3g}"
    yield k, _Place(abs(shifts[k]), f"is {'high' if shifts[k] > 0 else 'low'} ({values})")
    spreads = root * (special.ndtri(np.maximum(np.abs(2 * ranks - 1), 0.01))).mean(axis=0)
    spreads[np.abs(shifts) > 0.5 * spreads] = 0.0  # one tail alone
    k = int(spreads.argmax())
    yield k, _Place(spreads[k], "is far out, on either side")
