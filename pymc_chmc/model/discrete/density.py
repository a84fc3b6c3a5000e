"""The density of the continuous variables, with the discrete ones summed out or held."""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from pymc.exceptions import SamplingError

from pymc_chmc.chain.discrete import holding, searching, transport, windows
from pymc_chmc.chain.discrete.code import Code
from pymc_chmc.chain.discrete.histograms import Histograms
from pymc_chmc.chain.options import Options
from pymc_chmc.chain.pilot import short_run
from pymc_chmc.core.stats import OF_METROPOLIS
from pymc_chmc.expressions.discrete.elimination import Elimination, Windows
from pymc_chmc.expressions.discrete.held import switched
from pymc_chmc.expressions.nodes import UnsupportedError, constant
from pymc_chmc.expressions.rewriting import rewritten
from pymc_chmc.expressions.scale_map.scalars import NoStructureError
from pymc_chmc.host import compat
from pymc_chmc.model import coverage, recent, reference
from pymc_chmc.model.density import Density
from pymc_chmc.model.discrete.joint import Joint, NotSummedError
from pymc_chmc.model.layout import Layout, Point
from pymc_chmc.model.reading.terms import Reading
from pymc_chmc.model.scale_map import ScaleMaps
from pymc_chmc.model.vector_program import MULTIPLY_ADDS_A_NANOSECOND
from pymc_chmc.native import blas
from pymc_chmc.native.jit import Floats

_MOST_PILOTS = 5


class _Built(NamedTuple):
    """The code for one choice of windows."""

    windows: dict[str, Windows]
    found: Elimination
    code: Code


class DiscreteDensity(Density):
    """A position has only the continuous coordinates. A whole one has the discrete after them.

    Outside a chain, the held numbers are those of the first start.
    """

    has_gradient, runs_user_code, has_no_price, is_vector_code = True, False, False, True

    def __init__(
        self,
        model: Any,
        variables: Sequence[Any],
        point: Point,
        compile_kwargs: dict[str, Any],
        rewrite: bool = True,
        is_refit: bool = False,
    ) -> None:
        self.model, self.others, self.variables = model, {}, continuous_first(model, variables)
        self._continuous = [v for v in self.variables if v in model.continuous_value_vars]
        if reason := coverage.why_no_vector_code(variables, compile_kwargs, rewrite):
            raise NotSummedError(reason)
        if left := [v.name for v in model.value_vars if v not in variables]:
            raise NotSummedError(f"other steps move {coverage.listed(left)}")
        self.layout, self.whole_layout = (
            Layout(v, point) for v in (self._continuous, self.variables)
        )
        self.size, self.output_size = self.layout.size, self.layout.size + 1
        if not self.size:
            raise NotSummedError("the model has no continuous variable")
        self._logp, self._example = (
            recent.log_density(model, is_refit),
            self.whole_layout.flatten(point),
        )
        self._read()

    def _read(self) -> None:
        self.joint = joint = Joint(
            self.model, self._logp, self.variables, self.whole_layout, self.size, self._example
        )
        starts = self._example[self.size :]
        first = {
            x.name: windows.around(x, starts[x.places], windows.FIRST_WIDTH) for x in joint.unknowns
        }
        self._is_settled, self._histograms = False, Histograms()
        self._adopt(self._built(first, self._eliminated(first)))
        self._check()
        self.scale_maps = ScaleMaps(self.model, self._continuous, self.layout, self.read())

    def _eliminated(self, wanted: dict[str, Windows], is_home: bool = False) -> Elimination:
        joint = self.joint
        with _or_not_summed():
            return Elimination(
                joint.logp, joint.strict_logp, joint.unknowns, joint.held, wanted, is_home
            )

    def _built(self, wanted: dict[str, Windows], found: Elimination) -> _Built:
        joint = self.joint
        with _or_not_summed():
            code = Code(found, joint.position, joint.unknowns)
            if found.windowed and not (found.strides == 1).any():
                home = self._eliminated(wanted, is_home=True)
                if home.handled == found.handled:
                    code.home = Code(home, joint.position, joint.unknowns)
        return _Built(wanted, found, code)

    def _rebuilt(self, wanted: dict[str, Windows]) -> _Built | None:
        """Return the code for other windows, unless a variable would lose its own to their cost."""
        with contextlib.suppress(NotSummedError):
            found = self._eliminated(wanted)
            if len(found.windowed) >= sum(x.name in wanted for x in self._found.windowed):
                return self._built(wanted, found)
        return None

    def _adopt(self, built: _Built) -> None:
        self._windows, self._found, self.code = built
        self.code.propose_from(self._histograms)
        self.program = self.code  # type: ignore[assignment]
        self._held = self.code.held(self._example[self.size :])

    def _check(self) -> None:
        near = np.r_[reference.near(self._example[: self.size]), self._held]
        drawn = np.empty(self.code.count + 1)
        self.code.draw_back(np.r_[near, np.full(self.code.uniforms, 0.5)], drawn)
        if np.isfinite(drawn[-1]):
            self.joint.check(np.r_[near[: self.size], drawn[:-1]], drawn[-1])

    @property
    def coverage(self) -> coverage.Coverage:
        """Every term runs as vector code."""
        return coverage.of_all(self.model, None)

    @property
    def is_mixture(self) -> bool:
        """Whether every discrete variable is summed out."""
        return not (self.code.strides == 1).any()

    @property
    def handled(self) -> dict[str, str]:
        """How each discrete variable is treated."""
        return self.code.handled

    def surveyed(self) -> Joint:
        """Return the joint density, which depends on no window."""
        return self.joint

    @property
    def address(self) -> int:
        """The C function's address."""
        return self.code.gradient.address

    @property
    def table(self) -> Any:
        """A table for one thread."""
        return self.code.table(self._held)

    def cost(self) -> float:
        """Estimate a gradient's work, in multiply-adds."""
        return MULTIPLY_ADDS_A_NANOSECOND * self.code.nanoseconds

    def _notice_changes(self, in_mid_chain: bool = False) -> bool:
        if is_outdated := self.joint.is_outdated():
            self._read()
        return is_outdated

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_found": None, "_is_settled": True}

    def offer(self) -> None:
        """An emulator needs a density that stays the same."""

    def optional_stats(self, options: Options) -> list[str]:
        """Add those of PyMC's Metropolis step, if it would have served the model."""
        had = any(compat.gets_metropolis(self.model.values_to_rvs[v]) for v in self.variables)
        return [*super().optional_stats(options), *OF_METROPOLIS * had]

    def settle(self) -> None:
        """Let short runs decide what is summed, over which windows, and what a flip carries."""
        if not self._is_settled:
            self._hold_if_faster()
            self._lay_windows()
            self._fit_transport()
        self._is_settled = True

    def _hold_if_faster(self) -> None:
        summed, before = self.code, _Built(self._windows, self._found, self.code)
        stay = {
            x.name: self._windows[x.name]
            for x in self.joint.unknowns
            if x.places.size > holding.MOST_ELEMENTS or (summed.strides[x.places] == 1).any()
        }
        if summed.nanoseconds < holding.DEAR_NANOSECONDS or len(stay) == len(self._windows):
            return
        with contextlib.suppress(SamplingError):  # only a sum repairs a start
            if (trial := self._rebuilt(stay)) and holding.affordable_sweeps(summed, trial.code) > 1:
                self._adopt(trial)
                draws = short_run(self, self._example, holding.TRIAL_DRAWS, holding.TRIAL_KEPT)
                if holding.pays(summed, self.code, draws):
                    self._histograms = holding.histograms(summed, self.code, draws)
                    self.code.propose_from(self._histograms)
                    self._held = self.code.held(draws[-1, self.size :])
                    return self.scale_maps.forget()
        self._adopt(before)

    def _lay_windows(self) -> None:
        start, of_trial = self._example, self._histograms
        for _ in range(_MOST_PILOTS if self.code.wide_by_colour() else 0):
            whole = short_run(self, start)
            draws, found = whole[:, self.size :], searching.fitted(self.code, whole)
            self._histograms = of_trial.then(found)
            self.code.propose_from(self._histograms)
            if found.are_news_to(draws, self.code.strides):
                start = whole[-1]
                continue
            each = [(x, draws[:, x.places]) for x in self._found.windowed]
            wanted = {x.name: windows.fitted(x, own) for x, own in each}
            is_loose = [windows.are_better_moved(x, wanted[x.name], draws, found) for x, _ in each]
            each = list(itertools.compress(each, np.logical_not(is_loose)))
            wanted = {x.name: wanted[x.name] for x, _ in each}
            if all(windows.suit(self._windows[x.name], wanted[x.name], own) for x, own in each):
                if not any(is_loose):
                    self.code.trust_windows()
                break
            if not (built := self._rebuilt(self._windows | wanted)):
                kept = {
                    x.name: windows.around(x, own.mean(axis=0), self._windows[x.name].width)
                    for x, own in each
                }
                if built := self._rebuilt(self._windows | kept):
                    self._adopt(built)
                break
            self._adopt(built)
            self._held = self.code.held(draws[-1])
            self.scale_maps.forget()

    def _fit_transport(self) -> None:
        joint, code, found = self.joint, self.code, self._found
        indicators = np.flatnonzero((code.strides == 1) & (code.highs - code.lows == 1))
        coordinates, elements = switched(found.logp, joint.held, joint.position, indicators)
        is_line = ~np.isin(coordinates, self.angles)
        coordinates, elements = coordinates[is_line], elements[is_line]
        if not coordinates.size:
            return
        with contextlib.suppress(SamplingError, NotSummedError), _or_not_summed():
            draws, values = np.hsplit(short_run(self, self._example), [self.size])
            helds, lows = code.held(values), code.lows[elements]
            fit = transport.fitted(coordinates, elements, lows, code.gradients(), draws, helds)
            moved = Code(found, joint.position, joint.unknowns, fit)
            self._adopt(_Built(self._windows, found, moved))
            self._held = helds[-1]
            self.scale_maps.forget()

    def fit_ahead(self, start: Floats, options: Options, tune: int | None, threads: int) -> None:
        """Fit what the chains from this start share, before they part."""
        self.settle()
        held = self.code.held(np.r_[start, self._example[start.size :]][self.size :])
        position = self.code.transport.from_model(start[: self.size], held)
        super().fit_ahead(position, options, tune, threads)

    def read(self) -> Reading:
        """Return the density as an expression in the position alone."""
        if self._found is None:  # a copy has no expressions
            raise NoStructureError("the map is fitted where the model was read")
        found = self._found
        logp = self.code.transport.density(found.logp, self.joint.position, found.held)
        (logp,) = rewritten([logp], {found.held: constant(np.r_[self._held, 0.0])})
        return Reading(self.joint.position, logp, [], [], [])

    def __call__(self, source: Floats, target: Floats) -> None:
        """Evaluate from Python."""
        target[:] = self.code.gradient.run(self.table, source)

    def check_indices(self, whole: Floats) -> None:
        """Raise an IndexError if an index is out of range at a whole position."""
        self.joint.check_indices(whole)

    def bad_start(self, position: Floats) -> SamplingError:
        """Return the error that names the terms that are not finite at a whole position."""
        values = np.r_[position, self._example[position.size :]][self.size :]
        held, drawn = self.code.held(values), np.empty(self.code.count + 1)
        self.code.draw_back(
            np.r_[position[: self.size], held, np.full(self.code.uniforms, 0.5)], drawn
        )
        values = np.where(np.isfinite(drawn[:-1]), drawn[:-1], values)
        terms = self.joint.impossible_terms(np.r_[position[: self.size], values])
        moved = [name for name, how in self.handled.items() if how.startswith("moved")]
        which = f" for {coverage.listed(moved)}, which cannot be summed out," * bool(moved)
        return SamplingError(
            f"The log density of {terms or 'the model'}, or its gradient, is not finite at the "
            f"starting point. Pass initvals{which} where it is finite, or look for the cause with "
            "model.debug()."
        )


@contextlib.contextmanager
def _or_not_summed() -> Iterator[None]:
    try:
        with blas.one_thread:
            yield
    except UnsupportedError as error:
        raise NotSummedError(str(error)) from None


def continuous_first(model: Any, variables: Sequence[Any]) -> list[Any]:
    """Return the variables in the order of a whole position."""
    return sorted(variables, key=lambda variable: variable not in model.continuous_value_vars)


def density_of(
    model: Any,
    variables: Sequence[Any],
    point: Point,
    compile_kwargs: dict[str, Any],
    rewrite: bool,
    is_refit: bool,
    may_emulate: bool,
) -> Density:
    """Return the density of some variables, of either kind."""
    if set(variables) <= set(model.continuous_value_vars):
        return Density(model, variables, point, compile_kwargs, rewrite, is_refit, may_emulate)
    return DiscreteDensity(model, variables, point, compile_kwargs, rewrite, is_refit)
