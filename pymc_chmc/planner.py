"""Look at a target, and choose its kernel. Only this module knows every kind."""

import functools
from collections.abc import Sequence
from typing import Any

from pymc import Model
from pytensor.graph.basic import Variable

from pymc_chmc.compiler.symbolic.layout import Layout, Point
from pymc_chmc.kernels.discrete import hidden_chain, metropolis, transfers
from pymc_chmc.kernels.discrete.kernel import DiscreteKernel
from pymc_chmc.kernels.discrete.marginal import Marginal
from pymc_chmc.kernels.hmc.kernel import HmcKernel
from pymc_chmc.kernels.interface import Kernel
from pymc_chmc.kernels.options import Options
from pymc_chmc.kernels.slice.kernel import SliceKernel
from pymc_chmc.kernels.surrogate import choice
from pymc_chmc.kernels.surrogate.kernel import SurrogateKernel
from pymc_chmc.maps.scale_map.shared import ScaleMaps
from pymc_chmc.target.density import Density
from pymc_chmc.target.joint import Joint
from pymc_chmc.target.target import Continuous, Target

_MOVES_OF_HELD_NUMBERS = (
    metropolis.moves,
    hidden_chain.moves,
    transfers.moves,
)


def plan(target: Target, options: Options) -> Kernel:
    """Return the kernel, with no pilot run made yet."""
    if isinstance(target, Density):
        return _continuous(target, options)
    assert isinstance(target, Joint)
    # The moves of held numbers stay in compiled code only beside Hamiltonian transitions.
    inner = functools.partial(_continuous, may_emulate=target.black_box is not None)
    return DiscreteKernel(Marginal.first(target), options, inner, _MOVES_OF_HELD_NUMBERS)


def _continuous(density: Continuous, options: Options, may_emulate: bool = True) -> Kernel:
    target, read = density.target, functools.cache(density.read)
    other: Kernel = SliceKernel(density, options)
    if target.has_gradient:
        maps = None
        if options.follows_scales:
            maps = ScaleMaps(target.model, target.continuous_variables, target.layout, read())
        other = HmcKernel(density, options, maps)
    emulators = choice.emulators(density, read) if may_emulate and options.may_emulate else None
    return SurrogateKernel(density, options, emulators, other)


class Sampler:
    """A target and its kernel, which is planned anew if the data have changed."""

    def __init__(
        self,
        model: Model,
        variables: Sequence[Variable],
        point: Point,
        options: Options,
        compile_kwargs: dict[str, Any],
        rewrite: bool,
        is_refit: bool = False,
    ) -> None:
        continuous = [v for v in variables if v in model.continuous_value_vars]
        size = Layout(continuous, point).size
        options.fixed_metric(size)  # its errors need not wait for the compiler
        needs_gradient = not options.may_emulate or size > choice.MOST_COORDINATES
        kind = Density if len(continuous) == len(variables) else Joint
        self.target: Target = kind(
            model, variables, point, compile_kwargs, rewrite, is_refit, needs_gradient
        )
        self.options = options
        self.planned, self._version = plan(self.target, options), self.target.version

    @property
    def kernel(self) -> Kernel:
        """That of the data as the target last saw them."""
        if self._version != self.target.version:
            self.planned, self._version = plan(self.target, self.options), self.target.version
        return self.planned
