"""A model's log density and gradient, as one function of a flat vector."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
from pymc import modelcontext
from pymc.exceptions import SamplingError

from pymc_chmc.chain.dear.emulation import Emulation
from pymc_chmc.chain.dear.offer import LEAST_TUNE, Offer
from pymc_chmc.chain.options import Options
from pymc_chmc.core.stats import OF_EMULATORS, OF_SLICES
from pymc_chmc.expressions.nodes import Ints
from pymc_chmc.host import bambi, compat
from pymc_chmc.model import dear, diagnosis, graphs, recent
from pymc_chmc.model.coverage import Coverage
from pymc_chmc.model.gradient import GradientBuilder, NoGradientError
from pymc_chmc.model.guarded import Guarded
from pymc_chmc.model.layout import Layout, Point
from pymc_chmc.model.reading.terms import Reading
from pymc_chmc.model.scale_map import ScaleMaps
from pymc_chmc.model.vector_program import VectorProgram
from pymc_chmc.native.evaluator import VectorFunction
from pymc_chmc.native.jit import Floats
from pymc_chmc.warmup.angles import NO_ANGLES
from pymc_chmc.warmup.slicing import Slicing
from pymc_chmc.warmup.tuning import Proposal


def model_in_use(model: Any) -> Any:
    """Return `model`, or the model whose context we are in."""
    if bambi.is_bambi(model):
        return bambi.pymc_model(model)
    if model is not None and not hasattr(model, "value_vars"):
        raise TypeError(f"model must be a pm.Model, got {type(model).__name__}.")
    return modelcontext(model)


def continuous_variables(model: Any) -> list[Any]:
    """Return the model's continuous value variables."""
    if not model.continuous_value_vars:
        raise ValueError(
            "The model has no continuous free variable for ChaoticHMC to sample. "
            "Call pm.sample() without step=, and PyMC picks steps for discrete ones."
        )
    return list(model.continuous_value_vars)


def chosen_variables(model: Any, requested: Any) -> list[Any]:
    """Return the value variables to sample: the `requested` ones, or all continuous ones."""
    if requested is None:
        return continuous_variables(model)
    variables: list[Any] = []
    for item in requested if isinstance(requested, list | tuple) else [requested]:
        if not isinstance(item, pytensor.graph.Variable):
            raise TypeError(f"vars must hold model variables such as model['x'], got {item!r}.")
        variable = model.rvs_to_values.get(item, item)
        if variable not in model.value_vars:
            raise ValueError(f"vars holds {item}, not a free variable of this model. Remove it.")
        if variable in variables:
            raise ValueError(f"vars holds {item} twice. List each variable once.")
        variables.append(variable)
    return variables


class Density:
    """Maps a position to its gradient followed by its log density.

    The model's other variables are inputs like its data, which `condition` sets.
    """

    def __init__(
        self,
        model: Any,
        variables: Sequence[Any],
        point: Point,
        compile_kwargs: dict[str, Any],
        rewrite: bool = True,
        is_refit: bool = False,
        may_emulate: bool = False,
    ) -> None:
        self.model, self.variables = model, list(variables)
        self.layout = self.whole_layout = Layout(variables, point)
        self.size, self.output_size = self.layout.size, self.layout.size + 1
        if not self.size:
            raise ValueError("The continuous variables (vars) all have size zero. Add one.")
        logp = recent.log_density(model, is_refit)
        self._adds_alternatives = graphs.adds_alternatives(logp)
        others = {
            v: pytensor.shared(np.array(point[v.name], dtype=v.dtype), shape=v.type.shape)
            for v in model.value_vars
            if v not in variables
        }
        self.others = {variable.name: shared for variable, shared in others.items()}
        self._builder = builder = GradientBuilder(
            model, logp, variables, self.layout, others, compile_kwargs
        )
        self._example = example = self.layout.flatten(point)
        self._restless: list[Any] = []
        reading = builder.read()
        self._rewrite, self._may_emulate = rewrite, may_emulate
        self._names_a_back_end = compile_kwargs.get("mode") is not None
        try:
            self.program = builder.program(example, reading, rewrite)
        except NoGradientError:
            if not may_emulate or self.size > dear.MOST_COORDINATES:
                raise
            self._builder = builder.without_gradient()
            self.program = self._builder.program(example, reading, rewrite)
        self.has_gradient = self._builder.with_gradient
        self._values: Guarded | None = None
        self._offers = [dear.offer(self, reading) if may_emulate else None]
        self.scale_maps = ScaleMaps(
            model, variables, self.layout, self.read() if others else reading
        )
        if self.program.is_random:
            raise ValueError(
                "The model's log density is random, as with pm.Minibatch or pm.Simulator, so "
                "Hamiltonian sampling would give a wrong posterior. Observe all the data, or use "
                "pm.fit or pm.sample_smc."
            )

    @property
    def runs_user_code(self) -> bool:
        """Whether an evaluation may read or write state that the graph does not show."""
        return self.program.runs_user_code

    @property
    def has_no_price(self) -> bool:
        """Whether it runs an Op whose work cannot be counted, and so is taken to be dear."""
        return self.runs_user_code and not self._names_a_back_end

    @functools.cached_property
    def angles(self) -> Ints:
        """The coordinates in which the density repeats every turn."""
        pairs = zip(self.variables, self.layout.entries, strict=False)
        spans = [np.r_[span] for v, (_, span, _, _) in pairs if compat.is_angle(self.model, v)]
        return np.concatenate([NO_ANGLES, *spans])

    @property
    def is_mixture(self) -> bool:
        """Whether it adds up alternatives, and stays the same from one draw to the next."""
        return self._adds_alternatives and not self.others

    @property
    def is_vector_code(self) -> bool:
        """Whether it is safe at any position. PyTensor's code checks no index, and may loop."""
        return isinstance(self.program, VectorProgram) and self.program.remainder is None

    @property
    def coverage(self) -> Coverage:
        """Which terms run as vector code."""
        return self._builder.coverage

    @property
    def handled(self) -> dict[str, str]:
        """How each discrete variable is treated."""
        return {}

    def surveyed(self) -> VectorFunction:
        """Return a function of a whole position, whose last output tells this model from others."""
        return self.values() if self.offer() else self

    def settle(self) -> None:
        """Make what any chain needs, also one that goes on from an earlier run."""

    @property
    def address(self) -> int:
        """The C function's address, or 0 if the model runs in Python."""
        return self.program.address

    @property
    def table(self) -> Any:
        """Where the C function finds its data."""
        return self.program.table

    def cost(self) -> float:
        """Estimate a gradient's work, in multiply-adds, without looking at a clock."""
        return self.program.cost()

    def condition(self, point: Point, in_mid_chain: bool = False) -> bool:
        """Take the other variables from `point`, and say whether the density may have changed.

        A change of data may replace `program`, and so void every `Evaluator`.
        """
        for name, shared in self.others.items():
            held, value = shared.container.storage[0], np.asarray(point[name])
            if held.shape != value.shape or held.tobytes() != value.tobytes():
                shared.set_value(value.astype(shared.dtype), borrow=True)
        return self._notice_changes(in_mid_chain) or self.runs_user_code

    def _notice_changes(self, in_mid_chain: bool = False) -> bool:
        if isinstance(self.program, VectorProgram) and (data := self.program.outdated_by()):
            # What another step changes would be rewritten for every draw, so it is read as it is.
            self._restless += data if in_mid_chain else []
            self.program = self._builder.program(self._example, self._builder.read(self._restless))
            self._forget_fits()
            return True
        # Other steps keep their variables inside the support, and so any index from them.
        if changed := self.program.refresh(trusted=self.others.values()):
            self._forget_fits()
        return changed

    def _forget_fits(self) -> None:
        self.scale_maps.forget()
        self._values, self._offers = None, []

    def __getstate__(self) -> dict[str, Any]:
        self._notice_changes()  # a copy would take the data that it finds as checked and fitted
        return vars(self)

    def proposal(self, start: Floats) -> Proposal | None:
        """Return the maps that follow the scales, if there are any that pay."""
        return self.scale_maps.proposal(self, start)

    def offer(self) -> Offer | None:
        """Return what the chains share, if the density is dear or has no gradient."""
        if not self._offers:
            self._offers = [dear.offer(self, None) if self._may_emulate else None]
        return self._offers[0]

    def offer_for(self, mover: Emulation | Slicing | None) -> Offer:
        """Return one on which a chain can go on, whatever it would be given today."""
        few = mover.few if isinstance(mover, Emulation) else np.arange(self.size)
        if (offer := self.offer()) is None or not (mover is None or np.array_equal(offer.few, few)):
            self._offers = [offer := dear.offer_of(self, few)]
        return offer

    def values(self) -> VectorFunction:
        """Return a function like this one that spends nothing on a gradient."""
        if self.has_gradient and self._values is None:
            builder = self._builder.without_gradient()
            reading = builder.read(self._restless)
            self._values = Guarded(builder.program(self._example, reading, self._rewrite))
        return self._values or self

    def optional_stats(self, options: Options) -> list[str]:
        """Name the statistics that are reported beside those of every model."""
        names = self.scale_maps.stat_names * options.follows_scales
        return [*names, *OF_EMULATORS * bool(self.offer()), *OF_SLICES * (not self.has_gradient)]

    def fit_ahead(self, start: Floats, options: Options, tune: int | None, threads: int) -> None:
        """Fit what the chains from this start share, before they part."""
        offer, threads = self.offer(), 1 if self.runs_user_code else threads
        is_long = tune is None or tune >= LEAST_TUNE
        if offer and is_long and offer.emulation(start, options.coupling, threads):
            return
        if options.follows_scales and self.has_gradient and tune != 0:
            self.proposal(start)

    def rest(self) -> Point:
        """Return the model's other variables, as last set."""
        return {name: shared.get_value() for name, shared in self.others.items()}

    def read(self) -> Reading:
        """Read the density with all data, and the other variables, as they are now."""
        others = (v for v in self.model.value_vars if v.name in self.others)
        return self._builder.read(others={v: self.others[v.name].get_value() for v in others})

    def __call__(self, source: Floats, target: Floats) -> None:
        """Evaluate from Python."""
        Guarded(self.program)(source, target)

    def bad_start(self, position: Floats) -> SamplingError:
        """Return the error that names the terms and variables that are not finite there."""
        return SamplingError(diagnosis.bad_start(self, self._builder, position))
