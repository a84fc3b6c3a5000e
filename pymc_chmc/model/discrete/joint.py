"""The joint density of continuous and discrete variables, as one expression."""

import contextlib
import functools
import math
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from pymc_chmc.chain.discrete.code import listing_of
from pymc_chmc.expressions.code.listing import Listing
from pymc_chmc.expressions.discrete.elimination import Unknown
from pymc_chmc.expressions.discrete.support import Support
from pymc_chmc.expressions.formulas import select
from pymc_chmc.expressions.indices import with_clamped_indices
from pymc_chmc.expressions.nodes import (
    Node,
    apply,
    collect,
    filled,
    gather,
    new_input,
    row_sum,
    scattered,
)
from pymc_chmc.expressions.rewriting import rewritten
from pymc_chmc.host import compat
from pymc_chmc.machine.primitives import ANY
from pymc_chmc.model import reference
from pymc_chmc.model.coverage import listed
from pymc_chmc.model.layout import Layout
from pymc_chmc.model.reading.tensors import Live
from pymc_chmc.model.reading.terms import read_density
from pymc_chmc.model.shared_data import Snapshot
from pymc_chmc.native.jit import Floats


class NotSummedError(ValueError):
    """The discrete variables need PyMC's own steps, for the reason that it holds."""


def _range(dtype: str) -> tuple[float, float]:
    """Return the values that an integer type holds. No count comes near those of 64 bits."""
    limits = np.iinfo(dtype) if dtype != "bool" else SimpleNamespace(min=0, max=1)
    low, high = (
        x if abs(x) < 2**53 else math.copysign(math.inf, x) for x in (limits.min, limits.max)
    )
    return float(low), float(high)


def _within_types(logp: Node, sources: dict[Any, Node]) -> tuple[Node, dict[Any, Node]]:
    """Return the density on inputs that may hold any number, with a guard for each type's range.

    PyTensor and the reader both drop a check that the type settles, such as `x < 0` if unsigned.
    """
    free = {v: x if x.bounds == ANY else new_input(x.size) for v, x in sources.items()}
    (logp,) = rewritten([logp], {sources[v]: x for v, x in free.items()})
    for variable, source in free.items():
        values, (low, high) = gather(source, np.arange(source.size - 1)), _range(variable.dtype)
        inside = apply("less_equal", low, values) * apply("less_equal", values, high)
        logp += row_sum(select(inside, 0, -math.inf), source.size - 1)
    return logp, free


class Joint:
    """As a function, it maps a whole position to zeros followed by its log density.

    In `logp`, an index past its table reads the nearest entry, so that no value is cut off
    unseen. A draw that gets there has a NaN for its `strict_logp`.
    """

    def __init__(
        self,
        model: Any,
        logp: Any,
        variables: Sequence[Any],
        layout: Layout,
        continuous: int,
        start: Floats,
    ) -> None:
        self._model, self._graph, self._variables, self._layout = model, logp, variables, layout
        self.size, self.output_size = layout.size, layout.size + 1
        entries = dict(zip(variables, layout.entries, strict=True))
        real = [v for v in variables if v in model.continuous_value_vars]
        whole = {v: entry for v, entry in entries.items() if v not in real}
        sizes = {v: span.stop - span.start for v, (_, span, _, _) in whole.items()}
        sources = {v: new_input(size + 1, _range(v.dtype)) for v, size in sizes.items() if size}
        given: dict[Any, Any] = {v: np.zeros(entry[2], v.dtype) for v, entry in whole.items()}
        given |= {v: Live(gather(x, np.arange(sizes[v])), whole[v][2]) for v, x in sources.items()}
        with contextlib.suppress(IndexError):  # the start of a summed variable has no bearing
            self._in_numpy(logp, start)  # this refuses shapes that do not fit
        own = Layout(real, layout.unflatten(np.zeros(layout.size)))
        reading = read_density(logp, real, own, model.check_bounds, others=given)
        for reason in reading.reasons:
            raise NotSummedError(reason)
        if not sources:
            raise NotSummedError("they have no elements")
        self.position, self.held = reading.position, new_input(layout.size - continuous + 1)
        self.strict_logp, sources = _within_types(reading.logp, sources)
        self.logp = with_clamped_indices(self.strict_logp)
        self.unknowns: list[Unknown] = []
        for variable, source in sources.items():
            support, rv = Support(self.logp, source, self.unknowns), model.values_to_rvs[variable]
            lows, highs = support.lows, support.highs
            if (states := compat.markov_states(rv)) is not None:  # its density has no guard
                lows, highs = lows.clip(min=0), highs.clip(max=states - 1)
            places = np.r_[whole[variable][1]] - continuous
            self.unknowns.append(Unknown(rv.name, source, places, lows, highs))
        self._built_in = reading.built_in
        self._seen = [Snapshot(data.container.storage[0]) for data in self._built_in]

    def is_outdated(self) -> bool:
        """Say whether the data that were built in have changed."""
        pairs = zip(self._built_in, self._seen, strict=True)
        return not all(seen.matches(data.container.storage[0]) for data, seen in pairs)

    def __getstate__(self) -> dict[str, Any]:
        expressions = dict.fromkeys(["position", "logp", "strict_logp", "held", "unknowns"])
        return vars(self) | expressions | {"_listing": self._listing}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._seen = [Snapshot(data.container.storage[0]) for data in self._built_in]

    @functools.cached_property
    def _listing(self) -> Listing:
        output = filled(
            collect(self.size + 1, [scattered(self.strict_logp, [self.size])]), self.size + 1
        )
        return listing_of(output, [self.position, *(x.source for x in self.unknowns)])

    @property
    def address(self) -> int:
        """The C function's address."""
        return self._listing.address

    @property
    def table(self) -> Any:
        """A table for one thread."""
        return self._listing.table

    def __call__(self, source: Floats, target: Floats) -> None:
        """Evaluate from Python."""
        self._listing(source, target)

    def _in_numpy(self, graph: Any, position: Floats) -> Any:
        point = self._layout.unflatten(position)
        return reference.evaluate([graph], {v: point[v.name] for v in self._variables})[0]

    def check(self, position: Floats, found: float) -> None:
        """Hold a log density to NumPy's."""
        expected = self._in_numpy(self._graph, position)
        if expected is not None and not reference.agree(
            np.array([found]), expected[None], "float64"
        ):
            raise NotSummedError(f"the vector code gives {found}, and NumPy {expected}")

    def check_indices(self, position: Floats) -> None:
        """Raise an IndexError that names the variable, if an index is out of range there."""
        self._in_numpy(self._graph, position)

    def impossible_terms(self, position: Floats) -> str:
        """Name the terms that are not finite."""
        names = []
        for term in dict.fromkeys(self._model.basic_RVs + self._model.potentials):
            value = self._in_numpy(compat.log_density(self._model, [term]), position)
            names += [term.name] * bool(value is None or not np.isfinite(value))
        return listed(names)
