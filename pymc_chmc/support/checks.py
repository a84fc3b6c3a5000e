"""Argument checks whose errors name the argument and the fix."""

import difflib
import math
import numbers
import os
import warnings
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_chmc.support.log import noted

MAX_COUPLING = 1e6
NO_REFRESH = (
    "refresh=0 never redraws the momentum, so one chain stays near one energy shell and does not "
    "sample the posterior. Use refresh > 0, or pool many chains that start from the posterior."
)


def _scalar(value: Any) -> Any:
    return value.item() if isinstance(value, np.ndarray | np.generic) and not value.ndim else value


def real(name: str, value: Any, low: float, high: float = math.inf, *, ends: str = "()") -> float:
    """Return `value` as a float between `low` and `high`; `ends` is in interval notation."""
    value = _scalar(value)
    message = f"{name} must be a number in {ends[0]}{low:g}, {high:g}{ends[1]}, got {value!r}."
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(message)
    number = float(value)
    above = number >= low if ends[0] == "[" else number > low
    below = number <= high if ends[1] == "]" else number < high
    if not (above and below):
        raise ValueError(message)
    return number


def integer(name: str, value: Any, low: int) -> int:
    """Return `value` as an int of at least `low`."""
    value = _scalar(value)
    message = f"{name} must be an integer from {low} to 2**40, got {value!r}."
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(message)
    if not low <= int(value) <= 2**40:
        raise ValueError(message)
    return int(value)


def flag(name: str, value: Any) -> bool:
    """Return `value` as a bool."""
    if not isinstance(_scalar(value), bool):
        raise TypeError(f"{name} must be True or False, got {value!r}.")
    return bool(value)


def choice(name: str, value: Any, allowed: Collection[str]) -> str:
    """Return `value`, which must be one of `allowed`."""
    message = f"{name} must be one of {', '.join(map(repr, allowed))}, got {value!r}."
    if not isinstance(value, str):
        raise TypeError(message)
    if value not in allowed:
        raise ValueError(message + _suggestion(value, allowed))
    return value


def coupling(value: Any) -> float:
    """Return the quartic term's strength. Above the limit, rejection sampling would crawl."""
    return real("coupling", value, 0, MAX_COUPLING, ends="[]")


def refresh(value: Any, stacklevel: int) -> float:
    """Return the chance of redrawing the momentum, with a warning if there is none."""
    chance = real("refresh", value, 0, 1, ends="[]")
    if chance == 0:
        noted().append(NO_REFRESH)
        warnings.warn(NO_REFRESH, stacklevel=stacklevel)
    return chance


def mapping(name: str, value: Any) -> dict[str, Any]:
    """Return a copy of the dictionary `value`, or an empty one for None."""
    if value is not None and not isinstance(value, Mapping):
        raise TypeError(f"{name} must be a dict or None, got {type(value).__name__}.")
    return dict(value or {})


def real_array(name: str, value: Any) -> NDArray[np.float64]:
    """Return `value` as an array of floats."""
    message = f"{name} must be a rectangular array of real numbers, got {type(value).__name__}."
    try:
        array = np.asarray(value)
    except (ValueError, TypeError) as error:
        raise TypeError(message) from error
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{message[:-1]} of dtype {array.dtype}.")
    return array.astype(np.float64, copy=False)


def finite_vector(name: str, value: Any, size: int) -> NDArray[np.float64]:
    """Return `value` as `size` finite floats."""
    vector = real_array(name, value)
    if vector.shape != (size,):
        raise ValueError(f"{name} must be a vector of length {size}, got shape {vector.shape}.")
    if not np.isfinite(vector).all():
        raise ValueError(f"{name} must be finite; remove its NaN and infinite entries.")
    return vector


def generator(name: str, value: Any) -> np.random.Generator:
    """Return the NumPy generator that `value` is or seeds."""
    message = f"{name} must be None, a non-negative integer or a NumPy Generator, got {value!r}."
    if isinstance(value, np.random.RandomState):
        raise TypeError(message)
    try:
        return np.random.default_rng(value)
    except (TypeError, ValueError) as error:
        raise type(error)(message) from error


def memory() -> float:
    """Return the bytes that this machine has, or infinity where the system does not tell."""
    is_told = hasattr(os, "sysconf")
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if is_told else math.inf


def no_unknown(caller: str, unknown: Iterable[str], known: Collection[str]) -> None:
    """Refuse the first of the `unknown` keyword arguments."""
    for name in unknown:
        hint = _suggestion(name, known) or f" It takes {', '.join(known)}."
        raise TypeError(f"{caller} has no argument {name!r}.{hint}")


def _suggestion(word: str, known: Collection[str]) -> str:
    close = difflib.get_close_matches(word, known, n=1)
    return f" Did you mean {close[0]!r}?" if close else ""
