"""ArviZ's diagnostics, a few columns at a time, since the draws may not fit in memory."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pymc_chmc.bridge import compat
from pymc_chmc.native.jit import Floats

_BLOCK_NUMBERS = 2**19
Block = tuple[str, tuple[slice, ...]]


def diagnostic(name: str, draws: Floats, **options: Any) -> Floats:
    """Return one of ArviZ's diagnostics for each scalar."""
    import arviz  # slow to import

    with np.errstate(all="ignore"):
        return np.asarray(getattr(arviz, name)(compat.dataset({"x": draws}), **options)["x"])


def varies(low: Any, high: Any) -> Any:
    """Mark the scalars that are not constants of the model, such as a correlation's diagonal."""
    return ~(high - low <= 1e-14 * np.abs(high))


def blocks(arrays: Any, names: Sequence[str], length: int) -> Iterator[Block]:
    """Cut the first `length` draws of some arrays along their longest further axis."""
    for name in names:
        chains, _, *shape = arrays[name].shape
        index = [slice(None), slice(length), *(slice(None) for _ in shape)]
        if not shape:
            yield name, tuple(index)
        elif math.prod(shape):
            axis = int(np.argmax(shape))
            width = max(1, _BLOCK_NUMBERS * shape[axis] // (chains * length * math.prod(shape)))
            for first in range(0, shape[axis], width):
                index[2 + axis] = slice(first, first + width)
                yield name, tuple(index)


def columns(arrays: Any, block: Block) -> Floats:
    """Return a block's scalars that vary, in an array of shape (chain, draw, scalar)."""
    values = np.asarray(arrays[block[0]][block[1]], float)
    values = values.reshape(*values.shape[:2], -1)
    return values[..., varies(values.min(axis=(0, 1)), values.max(axis=(0, 1)))]


def r_hat(draws: Floats) -> Floats:
    """Return each scalar's r-hat. A lone chain is compared with itself, half against half."""
    if len(draws) == 1:
        draws = draws[0, draws.shape[1] % 2 :].reshape(2, -1, draws.shape[2])
    return diagnostic("rhat", draws)


def worst_columns(posterior: Any, names: Sequence[str]) -> Floats:
    """Return the draws of the scalar with the least ESS, and of that with the largest r-hat."""
    worst = np.zeros((posterior.sizes["chain"], posterior.sizes["draw"], 0))
    for block in blocks(posterior, names, posterior.sizes["draw"]):
        if (draws := np.concatenate([worst, columns(posterior, block)], axis=2)).size:
            worst = draws[..., [diagnostic("ess", draws).argmin(), r_hat(draws).argmax()]]
    return worst
