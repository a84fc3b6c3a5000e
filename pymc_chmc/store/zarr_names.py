"""Names for a store's arrays, which are folders, that every file system keeps apart."""

import itertools
import re
import unicodedata
from collections.abc import Hashable, Iterable

import xarray

TRUE_NAME = "pymc_name"  # the attribute of an array that had to be renamed
_LONGEST = 60  # bytes, since Windows limits the whole path
# What Windows refuses or drops, and the dot with which Zarr's own files start.
_REFUSED = re.compile(r'[<>:"/\\|?*\x00-\x1f\ud800-\udfff]|^[. ]|[. ]$')
_RESERVED = re.compile(r"(con|prn|aux|nul|com[\d¹²³]|lpt[\d¹²³]) *(\..*)?|zarr\.json|", re.I)


def _portable(name: Hashable) -> str:
    text = _REFUSED.sub("_", str(name)).encode()[:_LONGEST].decode(errors="ignore")
    text = _REFUSED.sub("_", text)
    return f"_{text}" if _RESERVED.fullmatch(text) else text


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


def _keys(names: Iterable[Hashable], given: dict[Hashable, str]) -> dict[Hashable, str]:
    """Add to the `given` keys. A name that can stay as it is has the first claim."""
    keys, taken = dict(given), set(map(_folded, given.values()))
    for name in sorted((n for n in names if n not in given), key=lambda n: _portable(n) != n):
        options = (_portable(name) + (f"_{n}" if n > 1 else "") for n in itertools.count(1))
        keys[name] = next(key for key in options if _folded(key) not in taken)
        taken.add(_folded(keys[name]))
    return keys


def made_portable(groups: dict[str, xarray.Dataset]) -> dict[str, xarray.Dataset]:
    """Rename what needs it. A dimension gets the same name in every group."""
    dims = dict.fromkeys(["chain", "draw", *(d for group in groups.values() for d in group.dims)])
    dim_keys, renamed = _keys(dims, {}), {}
    for group, dataset in groups.items():
        keys = _keys(dataset.data_vars, dim_keys)
        changed = {name: keys[name] for name in dataset.variables if keys[name] != name}
        renamed[group] = dataset = dataset.rename(changed).copy()
        for name, key in changed.items():
            dataset.variables[key].attrs[TRUE_NAME] = str(name)
    return renamed


def with_true_names(dataset: xarray.Dataset) -> xarray.Dataset:
    """Undo `made_portable` in a group that xarray has opened."""
    attrs = {key: variable.attrs for key, variable in dataset.variables.items()}
    return dataset.rename({key: a[TRUE_NAME] for key, a in attrs.items() if TRUE_NAME in a})
