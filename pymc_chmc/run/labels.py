"""A result's dims and labels, settled before sampling so that none can cost a draw."""

import hashlib
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray

from pymc_chmc.bridge import compat
from pymc_chmc.support.log import warn

Shapes = Mapping[str, tuple[int, ...]]
SAMPLE_DIMS = ("chain", "draw")


class Labels:
    """Corrects the `coords` and `dims` of PyMC's `converter`, or refuses names that cannot fit.

    `shapes` are those of the recorded variables.
    """

    def __init__(self, converter: Any, shapes: Shapes) -> None:
        self.converter, model = converter, converter.model
        each = {dim: _in_a_row(dim, labels) for dim, labels in converter.coords.items()}
        converter.coords = {dim: labels for dim, labels in each.items() if labels is not None}
        self._of_samples = {
            d: converter.coords.pop(d) for d in SAMPLE_DIMS if d in converter.coords
        }
        observed = {name: np.shape(value) for name, value in (converter.observations or {}).items()}
        given = {n: v.shape for n, v in compat.data(model).items() if n not in observed}
        for group in (shapes, observed, given):
            self._fit_dims(group)
        self._refuse_clashes([*shapes, *(observed if converter.log_likelihood else ())])
        empty = {name: np.empty((1, 0, *shape)) for name, shape in shapes.items()}
        try:
            self.posterior = self.dataset("posterior", empty, {})
            compat.result({"posterior": self.posterior})
        except Exception as error:
            raise ValueError(
                f"The result cannot hold the names {[*shapes]} with the dims "
                f"{converter.dims} ({error}). Rename what this names."
            ) from error
        for name, array in empty.items():
            found = self.posterior.data_vars.get(name)
            if found is None:
                raise _clash(name)
            if found.shape != array.shape:
                raise ValueError(
                    f"{name} shares a default dimension, one of {found.dims[2:]}, with a longer "
                    "variable. Give that dimension another name."
                )

    def _fit_dims(self, shapes: Shapes) -> None:
        """Leave an axis unnamed if its dimension has another length, or is there already."""
        coords, every = self.converter.coords, self.converter.dims
        lengths = {dim: len(labels) for dim, labels in coords.items()}
        for name in (name for name in shapes if name in every):
            shape, dims = shapes[name], [dim for dim in every[name] if dim not in SAMPLE_DIMS]
            for dim in dims[len(shape) :]:
                _warn(f"the dimension {dim!r} of {name}, which has only {len(shape)}")
            every[name] = dims = dims[: len(shape)]
            for axis, (dim, length) in enumerate(zip(dims, shape, strict=False)):
                if dim is not None and lengths.setdefault(dim, length) != length:
                    _warn(
                        f"the labels of {dim!r} on {name}, whose length there is {length} and not "
                        f"{lengths[dim]}. Give it a dimension of its own"
                    )
                    dims[axis] = None
                elif dim is not None and dim in dims[:axis]:  # which xarray cannot work with
                    dims[axis] = f"{name}_dim_{axis}"
                    coords |= {dims[axis]: coords[dim]} if dim in coords else {}

    def _refuse_clashes(self, names: list[str]) -> None:
        dims = {dim for name in names for dim in self.converter.dims.get(name, ())}
        for name in (name for name in names if name in dims or name in SAMPLE_DIMS):
            raise _clash(name)

    def dataset(self, group: str, arrays: dict[str, Any], attrs: dict[str, Any]) -> xarray.Dataset:
        """Label a group's arrays, of shape (chain, draw, ...), without copying them."""
        dims = self.converter.dims if group.endswith("posterior") else None
        lengths = dict(zip(SAMPLE_DIMS, next(iter(arrays.values())).shape, strict=False))
        own = {d: labels for d, labels in self._of_samples.items() if len(labels) == lengths[d]}
        return compat.dataset(arrays, coords=self.converter.coords | own, dims=dims, attrs=attrs)

    def idata_kwargs(self) -> dict[str, Any]:
        """Return what has `pm.sample` label its result in the same way."""
        return {"coords": self.converter.coords | self._of_samples, "dims": self.converter.dims}

    def digests(self) -> dict[str, str]:
        """Return a short name for each dimension's labels, in their order."""
        dims = (dim for dim in self.posterior.dims if dim not in SAMPLE_DIMS)
        texts = {str(dim): repr(as_text(self.posterior.indexes[dim])) for dim in dims}
        return {dim: hashlib.sha256(text.encode()).hexdigest()[:16] for dim, text in texts.items()}


def misfits(model: Any, shapes: Shapes) -> list[str]:
    """Describe the variables that PyMC's own labelling would drop, pad or fail on."""
    dims = {name: model.named_vars_to_dims.get(name, ()) for name in shapes}
    taken = {*SAMPLE_DIMS, *(dim for each in dims.values() for dim in each)}
    found = [f"{name}, which has a dimension's name" for name in shapes if name in taken]
    lengths = {dim: len(labels) for dim, labels in model.coords.items() if labels is not None}
    for name, shape in shapes.items():
        for dim, length in zip(dims[name], shape, strict=False):
            if dim is not None and lengths.setdefault(dim, length) != length:
                found.append(f"{name}, whose {dim!r} has length {length} and not {lengths[dim]}")
    return found


def as_text(labels: Iterable[Any]) -> list[str]:
    """Return labels in a form that a file and another process leave as it is."""
    return [re.sub(r" at 0x\w+", "", str(label)) for label in labels]


def _in_a_row(dim: str, labels: Any) -> Any:
    """Return labels that xarray takes. NumPy has made a matrix of labels that are tuples."""
    if not isinstance(labels, pd.Index):
        array = np.asarray(labels, object)
        if array.ndim > 1:
            return np.fromiter(map(tuple, array.tolist()), object, len(array))
    try:
        xarray.DataArray(np.empty(len(labels)), coords={dim: labels}, dims=[dim])
    except Exception as error:
        _warn(f"the labels of {dim!r}, which xarray cannot hold: {error!r}")
        return None
    return labels


def _clash(name: str) -> ValueError:
    return ValueError(
        f"The variable {name!r} has the name of one of the result's dimensions, and so would be "
        "lost from it. Rename it, or leave it out of var_names."
    )


def _warn(what: str) -> None:
    warn(f"The draws are returned without {what}.")
