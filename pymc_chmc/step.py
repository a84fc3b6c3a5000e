"""`ChaoticHMC`, the PyMC step method."""

import contextlib
import inspect
import io
import pickle
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from pymc.blocking import RaveledVars
from pymc.stats.convergence import SamplerWarning
from pymc.step_methods.compound import Competence, StepMethodState
from pymc.vartypes import continuous_types

from pymc_chmc.bridge import compat, hooks
from pymc_chmc.bridge.compound import SharesStats
from pymc_chmc.bridge.hooks import Ending, Hosted
from pymc_chmc.bridge.progress_columns import StepColumns
from pymc_chmc.call import kernel_run, step_result, through_pymc
from pymc_chmc.call.request import Request
from pymc_chmc.call.stepping import Stepping, fingerprint
from pymc_chmc.call.tally import Tally
from pymc_chmc.compiler.symbolic.layout import Layout, Point
from pymc_chmc.kernels import loading
from pymc_chmc.kernels.interface import Chain, Start
from pymc_chmc.kernels.options import DEFAULT_TARGET_ACCEPT, Options
from pymc_chmc.kernels.stats import STAT_NAMES, STATS, column
from pymc_chmc.native import blas
from pymc_chmc.native.jit import Floats
from pymc_chmc.planner import Sampler
from pymc_chmc.support import checks
from pymc_chmc.support.clock import Lap, Stopwatch
from pymc_chmc.support.log import log, noted, noting
from pymc_chmc.support.turn import turn
from pymc_chmc.target import likeness
from pymc_chmc.target.joint import NotSummedError
from pymc_chmc.target.target import Target
from pymc_chmc.target.variables import (
    chosen_variables,
    continuous_first,
    continuous_variables,
    model_in_use,
)


@dataclass(kw_only=True)
class ChaoticHMCState(StepMethodState):
    """The step's `sampling_state`."""

    tune: bool
    _snapshot: bytes


class ChaoticHMC(StepColumns, SharesStats, Hosted, compat.ChainAwareHMC):
    """Hamiltonian Monte Carlo whose momenta are coupled in pairs by a quartic kinetic energy.

    Use it as `pm.sample(step=ChaoticHMC())`. Warm-up tunes whatever is not given.

    Parameters
    ----------
    vars
        By default all, if it is the only step, and else the continuous ones.
    model, rng, initial_point, compile_kwargs, Emax, target_accept
        As for `pm.NUTS`.
    coupling
        Strength of the quartic term. 0 is ordinary HMC.
    step_size, n_steps, path_length
        One that is given is used exactly, neither tuned nor jittered. Give at most two.
    max_steps
        Cap on the gradients that one draw may cost.
    metric
        What warm-up fits: "auto", "static" (no map that follows the scales), "diag", "low_rank"
        or "dense".
    integrator
        "auto", "leapfrog" or "split". With a fixed step size, "auto" is leapfrog.
    scaling, is_cov
        A fixed metric, as a vector or matrix in the order of `vars`: the posterior's precision,
        or its covariance if `is_cov`.
    refresh
        Chance that the momentum is redrawn before a draw.
    jitter
        Whether warm-up first spreads the chains' starts.
    emulate
        Whether an expensive density of few parameters may get an exactly corrected emulator.
    rewrite
        Whether the gradient is rewritten into vector code. If not, PyTensor compiles it.
    """

    name = "chaotic_hmc"
    default_blocked = True
    stats_dtypes_shapes: dict[str, Any] = {  # noqa: RUF012
        **{name: (STATS[name].type, []) for name in STAT_NAMES},
        "diverging": (bool, []),  # PyMC wants a statistic's type to match across steps
        "divergences": (int, []),
        "warning": (SamplerWarning, None),
    }
    _state_class = ChaoticHMCState

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        """Check what PyMC's own `__new__` would otherwise stumble over."""
        hooks.install()  # here, since unpickling skips `__init__`
        model = kwargs["model"] = model_in_use(kwargs.get("model"))
        if not args and kwargs.get("vars") is None:
            kwargs["vars"] = continuous_variables(model)
        return super().__new__(cls, *args, **kwargs)

    def __init__(
        self,
        vars: Any = None,
        *,
        coupling: float = 1.0,
        step_size: float | None = None,
        n_steps: int | None = None,
        path_length: float | None = None,
        max_steps: int = 1024,
        metric: str = "auto",
        integrator: str = "auto",
        scaling: Any = None,
        is_cov: bool = False,
        refresh: float = 1.0,
        jitter: bool = True,
        rewrite: bool = True,
        emulate: bool = True,
        target_accept: float = DEFAULT_TARGET_ACCEPT,
        Emax: float = 1000.0,
        model: Any = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
        **unknown: Any,
    ) -> None:
        # BaseHMC.__init__ is not called: it would compile a second gradient that nothing uses.
        known = list(inspect.signature(ChaoticHMC.__init__).parameters)[1:-1]
        checks.no_unknown("ChaoticHMC", unknown, known)
        self._options = Options(
            coupling=coupling,
            step_size=step_size,
            n_steps=n_steps,
            path_length=path_length,
            max_steps=max_steps,
            metric=metric,
            integrator=integrator,
            scaling=scaling,
            is_cov=is_cov,
            refresh=refresh,
            jitter=jitter,
            target_accept=target_accept,
            Emax=Emax,
            emulate=emulate,
        )
        self.blocked = checks.flag("blocked", blocked)
        self.rng = compat.get_random_generator(checks.generator("rng", rng))
        self._home = self._model = model_in_use(model)
        self._may_take_discrete = vars is None and _has_discrete_for_us(self._model)
        self.vars = chosen_variables(
            self._model, self._model.value_vars if self._may_take_discrete else vars
        )
        self._compile_kwargs = checks.mapping("compile_kwargs", compile_kwargs)
        self._rewrite = checks.flag("rewrite", rewrite)
        self._start: Point = {}  # of the first chain in PyMC's loop
        self._is_alone = False
        self._watch = Stopwatch()
        self._warnings = [checks.NO_REFRESH] if refresh == 0 else []  # `explain` repeats them
        self._tune_ahead: int | None = None
        self._optional: list[str] = []
        with self._watch.stage("reading"), turn, loading.compiling_ahead():
            self._compile(self._example_point(initial_point))
        self._declare_stats()
        self.reset()

    @property
    def var_names(self) -> tuple[str, ...]:
        """The names of `vars`."""
        return tuple(variable.name for variable in self.vars)

    @property
    def _target(self) -> Target:
        return self._sampler.target

    def _declare_stats(self) -> None:
        declared, old = self.stats_dtypes_shapes, self._optional
        self.stats_dtypes_shapes = {name: v for name, v in declared.items() if name not in old}
        self._optional = list(self._sampler.kernel.stats)
        self.declare({name: type(column(self._stats, name).item(0)) for name in self._optional})

    def _example_point(self, initial_point: Point | None) -> Point:
        point = checks.mapping("initial_point", initial_point) or self._model.initial_point(0)
        missing = [
            variable.name for variable in self._model.value_vars if variable.name not in point
        ]
        if missing:
            raise ValueError(
                f"initial_point lacks {', '.join(missing)}. Start from model.initial_point(), or "
                "pass starting values as pm.sample(initvals=...)."
            )
        return point

    def _compile(self, point: Point) -> None:
        with turn, noting(self._warnings):
            self._read(point)

    def _read(self, point: Point) -> None:
        how = self._options, self._compile_kwargs, self._rewrite
        try:
            self._sampler = Sampler(self._model, self.vars, point, *how)
        except NotSummedError as error:
            names = ", ".join(v.name for v in self.vars if v.dtype not in continuous_types)
            if self._may_take_discrete:
                log.info("PyMC's steps will sample %s, since %s.", names, error)
                self._may_take_discrete, self.vars = False, continuous_variables(self._model)
                self._read(point)
                return
            raise ValueError(
                f"vars holds the discrete {names}, which ChaoticHMC cannot take here, since "
                f"{error}. Leave out what is discrete, and pm.sample gives it a step of its own."
            ) from None
        self._layout = Layout(self.vars, point)
        self._stats = np.zeros(1, STATS)
        loading.load_small_parts()  # now, so that forked workers inherit them
        loading.load_kernel()
        blas.libraries()

    def follow(self, model: Any) -> None:
        """Move onto a frozen or cloned copy of the step's model, by the variables' names."""
        if model is self._model:
            return
        # A model and its submodels share their variables.
        is_copy = not all(variable in model.value_vars for variable in self._home.value_vars)
        with self._watch.stage("reading"), turn:
            if is_copy and (found := likeness.difference(self._home, model)):
                raise ValueError(
                    f"step was made for another model than the one being sampled: {found}. Make "
                    "the step for this one, or sample inside pymc_chmc.as_default()."
                )
            values = {variable.name: variable for variable in model.value_vars}
        self._move_onto(model, [values[name] for name in self.var_names])

    def choose_variables(self, is_only_step: bool) -> bool:
        """Take the discrete variables or leave them to others. Say whether that is a change."""
        model = self._model
        wanted = model.value_vars if is_only_step else model.continuous_value_vars
        if is_change := self._may_take_discrete and len(wanted) != len(self.vars):
            self._move_onto(model, list(wanted))
        return is_change

    def _move_onto(self, model: Any, variables: list[Any]) -> None:
        self._model, self.vars = model, variables
        with self._watch.stage("reading"), turn:
            self._compile(compat.start_functions(model, None, 1)[0](0))
        self._declare_stats()
        self.reset()

    def needs_loop(self, model: Any) -> bool:
        """A subclass may do more for each draw, and a Python `Op` gains from PyMC's processes."""
        is_plain = type(self) is ChaoticHMC and not self._target.runs_user_code
        return not (is_plain and self.covers(model))

    def sample_alone(self, arguments: dict[str, Any], beginnings: list[Any]) -> Any:
        """Return `pm.sample`'s result as `sample` would make it."""
        watch, self._watch = self._watch, Stopwatch()
        with turn:
            request = Request(**arguments)
        request.given_beginnings = beginnings
        self.hand_over(request)
        with noting([*noted(), *self._warnings], request.quiet):
            return kernel_run.sample(request, watch)

    @contextlib.contextmanager
    def serving(self, starts: Any, tune: int, threads: int, is_alone: bool) -> Iterator[None]:
        """Fit what the chains share, here and not in each worker."""
        lap = Lap()
        blas.look_again()
        if not self.are_labels_settled:
            with turn, noting(self._warnings):
                through_pymc.warn_of_misfits(self._model, starts[0])
        for start in starts:
            if not self._target.layout.fits(start):
                self._compile(start)
            self._target.condition(start)
            self._sampler.kernel.prepare([Start(self._target.layout.flatten(start), tune)], threads)
        self._watch.seconds["compiling"] += (compiling := lap.read()[1])
        self._watch.seconds["draws"] -= compiling  # PyMC's clock is running already
        self._is_alone, self._tune_ahead, self._start = is_alone, tune, starts[0]
        try:
            yield
        finally:
            self._is_alone, self._tune_ahead = False, None

    def covers(self, model: Any) -> bool:
        """Say whether the step samples all of a model. Only `scaling` depends on their order."""
        is_whole = {*self.vars} == {*model.value_vars}
        return is_whole and (self._options.scaling is None or self._has_order_of(model))

    def _has_order_of(self, model: Any) -> bool:
        return bool(self._target.variables == continuous_first(model, model.value_vars))

    def hand_over(self, request: Request) -> None:
        """Have the kernel alone make the draws that this step would."""
        request.step, request.compile_kwargs = None, self._compile_kwargs
        request.step_options = vars(self._options) | {"rewrite": self._rewrite}
        request.sampler = self._sampler if self._has_order_of(request.model) else None

    def finish(self, make_result: Any, ending: Ending) -> Any:
        """Return `pm.sample`'s result, with what `sample` would add to it."""
        watch, self._watch = self._watch, Stopwatch()
        how = {"compile_kwargs": self._compile_kwargs, "rewrite": self._rewrite}
        samplers = [step._sampler for step in ending.steps]
        with turn, noting([*noted(), *(x for step in ending.steps for x in step._warnings)]):
            return step_result.finished(make_result, ending, samplers, self._start, watch, how)

    @property
    def target_accept(self) -> float:
        """The acceptance rate that warm-up aims for."""
        return self._options.target_accept

    @property
    def Emax(self) -> float:
        """The energy error that counts as a divergence."""
        return self._options.Emax

    @property
    def _snapshot(self) -> bytes:
        buffer = io.BytesIO()
        pickler = pickle.Pickler(buffer)
        pickler.fast = True  # no memo, so that equal states give equal bytes
        pickler.dump((self._run, self._tally))
        return buffer.getvalue()

    @_snapshot.setter
    def _snapshot(self, snapshot: bytes) -> None:
        self._run, self._tally = pickle.loads(snapshot)

    def begin_chain(self, rng: Any, tune: int | None) -> None:
        """Forget the last chain, so that chains share no tuning."""
        super().begin_chain(rng, tune)
        if compat.in_chain_worker():
            blas.one_thread.__enter__()  # for the worker's life, which is cheaper than each draw
        tune = self._tune_ahead if tune is None else tune
        self._run, self._tally = Stepping(tune), Tally()
        self.tune = True

    def reset(self, start: Any = None) -> None:
        """Start warm-up again."""
        self.begin_chain(self.rng, self._run.tune if hasattr(self, "_run") else None)

    reset_tuning = reset

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Make one draw."""
        with blas.one_thread:
            position = self._hamiltonian_step(self._catch_up(point))
        moved = {**point, **self._target.layout.unflatten(position)}
        self._run.last_point = fingerprint(moved)
        return moved, [self._report(moved)]

    def astep(self, q0: RaveledVars) -> tuple[RaveledVars, list[dict[str, Any]]]:
        """Make one draw from a flat vector in the order of `vars`."""
        point, stats = self.step(self._layout.unflatten(np.asarray(q0.data)) | self._target.rest())
        flat = self._layout.flatten(point).astype(q0.data.dtype)
        return RaveledVars(flat, q0.point_map_info), stats

    def _hamiltonian_step(self, chain: Chain) -> Floats:
        if not self.tune:
            chain.freeze()
        positions = np.empty((1, self._target.size))
        self._stats[:] = 0
        chain.advance(positions, self._stats)
        return positions[0]

    def _catch_up(self, point: Point) -> Chain:
        run = self._run
        if fingerprint(point) != run.last_point:
            if not self._target.layout.fits(point):  # new data resized a variable
                self._compile(point)
                run.state = None
        elif self._is_alone and run.chain is not None and run.rng is self.rng:
            return run.chain
        return run.caught_up(self._sampler, point, self.rng, self.tune)

    def _report(self, point: Point) -> dict[str, Any]:
        stats = dict(zip(STAT_NAMES, self._stats.item(0), strict=False))
        how = self._target, point, self.tune, self._options.max_steps
        warning = self._tally.warning(stats, *how)
        stats["divergences"], stats["warning"] = self._tally.divergences, warning
        stats |= {name: column(self._stats, name).item(0) for name in self._optional}
        return self.as_declared(stats)

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        """Rank below NUTS, so that PyMC never assigns this step unasked."""
        usable = var.dtype in continuous_types and has_grad
        return Competence.COMPATIBLE if usable else Competence.INCOMPATIBLE


def _has_discrete_for_us(model: Any) -> bool:
    return bool(model.discrete_value_vars) and all(map(compat.suits_us, model.free_RVs))
