"""The density of the continuous variables, with the discrete ones summed out or held."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from pymc.exceptions import SamplingError

from pymc_chmc.compiler.expressions.nodes import (
    Ints,
    Node,
    UnsupportedError,
    constant,
    gather,
    join,
    make,
)
from pymc_chmc.compiler.expressions.rewriting import rewritten
from pymc_chmc.compiler.machine.ops import Ops
from pymc_chmc.compiler.reader.terms import Reading
from pymc_chmc.compiler.symbolic import reference
from pymc_chmc.kernels.discrete import windows
from pymc_chmc.kernels.discrete.code import Code
from pymc_chmc.kernels.discrete.histograms import NO_HISTOGRAMS, Histograms
from pymc_chmc.kernels.discrete.rows import Rows
from pymc_chmc.kernels.discrete.sums.elimination import Elimination, Windows
from pymc_chmc.maps.scale_map.structure.scalars import NoStructureError
from pymc_chmc.native import blas
from pymc_chmc.native.evaluator import VectorFunction
from pymc_chmc.native.jit import Floats
from pymc_chmc.support.wording import listed
from pymc_chmc.target.black_box import BlackBox
from pymc_chmc.target.factors.support import Unknown
from pymc_chmc.target.joint import Joint, NotSummedError


@dataclass(eq=False)
class Marginal:
    """See `Continuous`. It is at typical `held` numbers, and each chain has a copy at its own."""

    target: Joint
    windows: dict[str, Windows]
    found: Elimination | None  # a pickled copy has no expressions
    code: Code
    held: Floats
    histograms: Histograms = NO_HISTOGRAMS
    trusts_windows: bool = False  # to lie so well that they need seldom be moved

    def __post_init__(self) -> None:
        self.size, self.angles = self.target.continuous_size, self.target.angles
        self.output_size = self.size + 1

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"found": None}

    @classmethod
    def first(cls, joint: Joint) -> Self:
        """Return one whose windows lie around the start, having held it to NumPy's density."""
        start, values = np.split(joint.example, [joint.continuous_size])
        wanted = {
            x.name: windows.around(x, values[x.places], windows.FIRST_WIDTH)
            for x in joint.expression.unknowns
        }
        first, box = cls.of(joint, wanted, eliminated(joint, wanted)), joint.black_box
        near = start if box else reference.near(start)  # a user's op may refuse any other point
        drawn = first.code.any_draw(np.r_[near, box.example if box else []], first.held)
        if np.isfinite(drawn[-1]):
            joint.check(np.r_[near, drawn[:-1]], drawn[-1])
        return first

    @classmethod
    def of(cls, joint: Joint, wanted: dict[str, Windows], found: Elimination) -> Self:
        """Return the one that an elimination leaves."""
        with or_not_summed():
            code = Code(found, joint)
            if found.windowed and not (found.strides == 1).any() and joint.black_box is None:
                home = eliminated(joint, wanted, is_home=True)
                code.home = Code(home, joint) if home.handled == found.handled else None
        return cls(joint, wanted, found, code, code.held(joint.example[joint.continuous_size :]))

    @property
    def elimination(self) -> Elimination:
        """It has the expressions."""
        if self.found is None:
            raise NoStructureError("that is fitted where the model was read")
        return self.found

    @property
    def logp(self) -> Node:
        """A function of the position in the model's coordinates, and of the held numbers."""
        return self.elimination.logp

    @property
    def rows(self) -> Rows:
        """Those that held numbers touch. There must be some."""
        assert self.code.rows is not None
        return self.code.rows

    def held_by_value(self) -> list[Unknown]:
        """Return the variables that are not summed out, not even over windows."""
        unknowns = self.target.expression.unknowns
        return [x for x in unknowns if (self.code.strides[x.places] == 1).all()]

    @property
    def address(self) -> int:
        return 0 if self.target.black_box else self.code.gradient.address

    @property
    def table(self) -> Ints:
        return self.code.table(self.held)

    def at(self, held: Floats, table: Ints, with_gradient: bool) -> "AroundBlackBox":
        """Return the function that follows these held numbers, whose `table` is kept up to date."""
        assert self.target.black_box is not None
        with_gradient &= self.target.has_gradient
        return AroundBlackBox(
            self.target.black_box, self.code, self.size, held, table, with_gradient
        )

    def __call__(self, source: Floats, target: Floats) -> None:
        if self.target.black_box:
            self.at(self.held, self.table, with_gradient=True)(source, target)
        else:
            target[:] = self.code.gradient.run(self.table, source)

    def values(self) -> VectorFunction:
        return self.at(self.held, self.table, False) if self.target.black_box else self

    @property
    def is_fixed(self) -> bool:
        """Windows hardly count, since they seldom move."""
        return not (self.code.strides == 1).any()

    @property
    def is_mixture(self) -> bool:
        return self.is_fixed

    @property
    def has_no_price(self) -> bool:
        return self.target.black_box is not None and self.target.black_box.has_no_price

    def cost(self) -> float:
        box = self.target.black_box
        return self.code.cost + (box.cost() if box else 0.0)

    def read(self) -> Reading:
        logp, box = self.logp, self.target.black_box
        position, held = self.target.expression[:2]
        logp = self.code.transport.density(logp, position, held)
        known = {held: constant(np.r_[self.held, 0.0])}
        if box:  # its outputs are taken as fixed, and the scale map is told that they are not
            own = make(Ops.INPUT, self.output_size)
            pieces = gather(own, np.arange(self.size)), constant(np.r_[box.example, 0.0])
            known[position], position = join(pieces, [self.size, box.size + 1]), own
        return Reading(
            position, rewritten([logp], known)[0], list(box.outputs if box else ()), [], []
        )

    def bad_start(self, position: Floats) -> SamplingError:
        """A whole position may be given. The error names the terms that are not finite there."""
        joint, code = self.target, self.code
        whole = np.r_[position, joint.example[position.size :]]
        values = whole[self.size :]
        drawn = code.any_draw(joint.lifted(whole)[: code.size], code.held(values))[:-1]
        values[:] = np.where(np.isfinite(drawn), drawn, values)
        moved = [name for name, how in code.handled.items() if how.startswith("moved")]
        which = f" for {listed(moved)}, which cannot be summed out," * bool(moved)
        return SamplingError(
            f"The log density of {joint.impossible_terms(whole) or 'the model'}, or its gradient, "
            f"is not finite at the starting point. Pass initvals{which} where it is finite, or "
            "look for the cause with model.debug()."
        )


@dataclass
class AroundBlackBox:
    """A marginal density that reads a black box's outputs, with its gradient by the chain rule."""

    box: BlackBox
    code: Code
    size: int
    held: Floats
    table: Ints
    with_gradient: bool

    address = 0

    def __post_init__(self) -> None:
        self.output_size = self.size + 1

    def __call__(self, source: Floats, target: Floats) -> None:
        whole, size = np.concatenate([source, self.held]), self.size
        output = self.code.gradient.run(self.table, np.concatenate([source, self.box(whole)]))
        target[:-1], target[-1] = 0.0, output[-1]
        if self.with_gradient and np.isfinite(output[-1]):
            target[:-1] = output[:size] + self.box.pull_back(whole, output[size:-1])


def eliminated(joint: Joint, wanted: dict[str, Windows], is_home: bool = False) -> Elimination:
    """Sum out what can be. A variable that has no windows is held."""
    _, held, logp, strict_logp, unknowns = joint.expression
    with or_not_summed():
        return Elimination(logp, strict_logp, unknowns, held, wanted, is_home)


@contextlib.contextmanager
def or_not_summed() -> Iterator[None]:
    """Say that the discrete variables need other steps, if no code can be made."""
    try:
        with blas.one_thread:
            yield
    except UnsupportedError as error:
        raise NotSummedError(str(error)) from None
