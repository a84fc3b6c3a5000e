"""The listings that serve an elimination, and one thread's tables for them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from pymc_chmc.chain.discrete.histograms import Histograms, LogDensity
from pymc_chmc.chain.discrete.sweep import Bench, Sweep
from pymc_chmc.chain.discrete.transport import NO_TRANSPORT, Gradients, Transport
from pymc_chmc.expressions.code.listing import Listing
from pymc_chmc.expressions.derivatives import gradient_and_value
from pymc_chmc.expressions.discrete.elimination import Elimination, Unknown
from pymc_chmc.expressions.discrete.held import decided_by, end_to_end, first_products, held_rows
from pymc_chmc.expressions.nodes import Ints, Node, gather, new_input
from pymc_chmc.expressions.rewriting import rewritten
from pymc_chmc.expressions.sums import with_short_sums
from pymc_chmc.native.calls import Stream
from pymc_chmc.native.evaluator import Evaluator
from pymc_chmc.native.jit import Floats

_FARTHEST_JUMP = 1000.0  # in strides
_WINDOW_PASSES, _WIDE_PASSES = 0.5, 2.0


def listing_of(output: Node, inputs: Sequence[Node], more: Sequence[Node] = ()) -> Listing:
    """Return code whose source has these inputs without their spares, and then `more` nodes."""
    sizes = [*(x.size - 1 for x in inputs), *(x.size for x in more)]
    source, ends = new_input(sum(sizes) + 1), np.cumsum(sizes)
    places = [np.arange(end - size, end) for size, end in zip(sizes, ends, strict=True)]
    known = {x: gather(source, np.r_[at, ends[-1]]) for x, at in zip(inputs, places, strict=False)}
    known |= {x: gather(source, at) for x, at in zip(more, places[len(inputs) :], strict=True)}
    return Listing(source, sum(sizes), with_short_sums(*rewritten([output], known)))


class Code:
    """`gradient` exposes what `refresh` computes from the held numbers. It pickles.

    If only windows are held, `home` serves while each is at its origin. With the values known
    beforehand, that code is several times faster.
    """

    home: "Code | None" = None

    def __init__(
        self,
        found: Elimination,
        position: Node,
        unknowns: Sequence[Unknown],
        transport: Transport = NO_TRANSPORT,
    ) -> None:
        """Only `draw_back` takes the position in the model's own coordinates."""
        self.size, self.count, self.transport = position.size - 1, found.held.size - 1, transport
        self.strides, self.origins, self.handled = found.strides, found.origins, found.handled
        self.lows = np.concatenate([unknown.lows for unknown in unknowns])
        self.highs = np.concatenate([unknown.highs for unknown in unknowns])
        self.uniforms = sum(x.size - 1 for x in found.uniforms)
        self.draw_back = listing_of(found.drawn(), [position, found.held, *found.uniforms])

        whole = transport.density(found.logp, position, found.held)
        decided = decided_by(whole, found.held, position)
        self.refresh = listing_of(end_to_end(decided), [found.held])
        kept, ends = new_input(self.refresh.output_size), np.cumsum([x.size for x in decided])
        parts = {
            x: gather(kept, np.arange(end - x.size, end))
            for x, end in zip(decided, ends, strict=True)
        }
        logp = with_short_sums(*rewritten([whole], parts))
        self.gradient = Listing(position, self.size, gradient_and_value(logp, position), (), [kept])
        self.sweep = self._sweep(found, whole, position) if found.strides.any() else None

    def _sweep(self, found: Elimination, logp: Node, position: Node) -> Sweep:
        moving = np.flatnonzero(found.strides)
        node, of_element, colours = held_rows(logp, found.held, moving)
        order, products = np.argsort(colours, kind="stable"), first_products(node, found.held)
        inputs = [position, found.held]
        self._factors = listing_of(end_to_end([x.args[0] for x in products]), inputs)
        self._rows = listing_of(node, inputs, products)
        blocks = [sparse.csc_array(x.data) for x in products] or [sparse.csc_array((0, 0))]
        matrix, moving, rows = sparse.block_diag(blocks, "csc"), moving[order], of_element[order]
        self._matrix, self._of_element = matrix, rows
        counts = (self.highs - self.lows + 1)[moving]
        is_window = found.strides[moving] > 1
        counts = np.where(is_window | (counts == math.inf), _FARTHEST_JUMP, counts)
        # One evaluation moves a whole colour, so few colours can afford more tries at a wide range.
        passes = 3.0 if (counts[~is_window] > 12).any() and colours.max() < 8 else 1.0
        return Sweep(
            self.size + moving,
            *(self.lows[moving], counts, found.strides[moving], found.origins[moving]),
            np.r_[0, np.cumsum(np.bincount(colours))],
            *(rows.indptr.astype(np.int64), rows.indices.astype(np.uint32)),
            matrix.indptr.astype(np.int64),
            (self.size + self.count + matrix.indices).astype(np.uint32),
            matrix.data.astype(float),
            np.array([_WINDOW_PASSES if is_window.all() else passes]),
            np.full(moving.size, -1),
            Histograms().edges,
        )

    def wide_by_colour(self) -> list[Ints]:
        """Return the elements that a few short steps cannot cross, in groups that share no row."""
        if self.sweep is None:
            return []
        is_wide = (self.strides > 1) | (self.highs - self.lows > _FARTHEST_JUMP)
        groups = np.split(self.sweep.places - self.size, self.sweep.colour_ends[1:-1])
        return [group[is_wide[group]] for group in groups if is_wide[group].any()]

    def _in_sweep(self, elements: Ints) -> Ints:
        assert self.sweep is not None
        order = np.argsort(self.sweep.places)
        return order[self.sweep.places.searchsorted(self.size + elements, sorter=order)]

    def conditional(self, elements: Ints, whole: Floats) -> LogDensity:
        """Return these elements' log densities by their steps, given the rest of a draw."""
        held, own = self.held(whole[self.size :]), self._of_element[self._in_sweep(elements)]
        position = self.transport.from_model(whole[: self.size], held)
        tables = self._factors.table, self._rows.table

        def log_density(steps: Floats) -> Floats:
            held[elements] = self.origins[elements] + self.strides[elements] * steps
            source = np.r_[position, held]
            factors = self._factors.run(tables[0], source)[: self._matrix.shape[1]]
            rows = self._rows.run(tables[1], np.r_[source, self._matrix @ factors])
            logps = own @ rows[: own.shape[1]]
            return np.where(np.isfinite(logps), logps, -np.inf)

        return log_density

    def propose_from(self, histograms: Histograms) -> None:
        """Let some elements' moves draw on these, and take steps as long as they are wide."""
        if self.sweep is None or not (is_moved := self.strides[histograms.elements] > 0).any():
            return
        elements, edges = histograms.elements[is_moved], histograms.edges[is_moved]
        own, counts, rows = (
            self._in_sweep(elements),
            self.sweep.counts.copy(),
            -np.ones_like(self.sweep.places),
        )
        counts[own] = np.maximum(counts[own], (edges[:, -2] - edges[:, 1]) / self.strides[elements])
        rows[own], passes = np.arange(own.size), np.maximum(self.sweep.passes, _WIDE_PASSES)
        self.sweep = self.sweep._replace(counts=counts, histograms=rows, edges=edges, passes=passes)

    @property
    def nanoseconds(self) -> float:
        """A gradient's counted time."""
        return (self.home or self).gradient.nanoseconds

    def trust_windows(self) -> None:
        """Seldom try to move windows, now that they are known to lie well."""
        if self.sweep is not None and not (self.strides == 1).any():
            self.sweep.passes[:] = _WINDOW_PASSES / 16

    def held(self, values: Floats) -> Floats:
        """Return what is held where the elements have these values: for a window, its start."""
        steps, inside = np.maximum(self.strides, 1), np.clip(values, self.lows, self.highs)
        starts = self.origins + (inside - self.origins) // steps * steps
        return np.where(self.strides == 1, values, starts * (self.strides > 0))

    def table(self, held: Floats) -> Any:
        """Return a table for the gradient at these held numbers."""
        table = self.gradient.table
        self.refresh(held, self.gradient.exposed(table)[0])
        return table

    def gradients(self) -> Gradients:
        """Return the gradient as a function of positions and held numbers, for one thread."""
        evaluator = Evaluator(self.gradient)
        kept, table = self.gradient.exposed(evaluator.table)[0], self.refresh.table

        def at(positions: Floats, held: Floats) -> Floats:
            kept[:] = self.refresh.run(table, held)
            return evaluator.map(positions)

        return at

    def bench(self, evaluator: Evaluator, stream: Stream) -> tuple[Bench, list[Any]]:
        """Return the arrays with which sweeps keep an evaluator up to date, and their tables."""
        assert self.sweep is not None
        source, table = np.zeros(self._rows.size), evaluator.table
        factors, rows = (np.zeros((2, each.output_size)) for each in (self._factors, self._rows))
        calls = [
            (self._factors, source, factors[1]),
            (self._rows, source, rows[1]),
            (self.refresh, source[self.size :], self.gradient.exposed(table)[0]),
        ]
        tables = [listing.table for listing, _, _ in calls]
        words = [
            [listing.address, *(array.ctypes.data for array in (*arrays, own))]
            for (listing, *arrays), own in zip(calls, tables, strict=True)
        ]
        addresses = np.array([*words, [*stream, 0, 0]], np.uint64).view(np.int64)
        products, earlier = source[self.size + self.count :], np.zeros((2, self.sweep.places.size))
        tables.append(table if self.home is None else self.home.table(self.origins))
        switch = np.array([table.ctypes.data, tables[-1].ctypes.data], np.int64)
        arrays = source, products, factors, rows, earlier
        return Bench(addresses, *arrays, switch, evaluator.table_word), tables
