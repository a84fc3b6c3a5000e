"""Place a new chain, and set up its warm-up."""

from collections.abc import Callable

import numpy as np

from pymc_chmc.kernels.hmc.chain import HmcChain
from pymc_chmc.kernels.hmc.warmup import modes
from pymc_chmc.kernels.hmc.warmup.approach import approach
from pymc_chmc.kernels.hmc.warmup.schedule import WarmUp
from pymc_chmc.kernels.interface import Start
from pymc_chmc.kernels.options import Options
from pymc_chmc.kernels.tuning import Tuning
from pymc_chmc.maps.diagonal import Diagonal
from pymc_chmc.maps.fitting.tuning import Proposal
from pymc_chmc.maps.interface import Binding, Composition, through
from pymc_chmc.native.jit import Floats


def begin(
    chain: HmcChain,
    options: Options,
    start: Start,
    propose: Callable[[], Proposal | None] = lambda: None,
) -> HmcChain:
    """Return the chain, ready for its first draw. `propose` gives maps that follow the scales."""
    chain.state.unbilled += start.spent
    earlier = start.earlier
    if earlier is None or not _inherit(chain, earlier, propose, is_final=start.tune == 0):
        earlier = None
        _jitter(chain, start.position, options.jitters(start.tune != 0))
    if start.tune != 0:
        _approach(chain, options)
        _leave_minor_mode(chain, options, start.position)
        state, density, proposal = chain.state, chain.density, _take(chain, propose())
        brief = options.brief(density.size, density.cost(), proposal, density.angles)
        brief = brief._replace(earlier=earlier.inner_maps if earlier else None)
        state.warm_up = WarmUp(brief, state.plan, start.tune)
        state.plan = state.warm_up.next_plan()
    chain.use(chain.state.maps)
    return chain


def _jitter(chain: HmcChain, position: Floats, jitters: tuple[float, ...]) -> None:
    for jitter in jitters:
        offset = chain.context.rng.uniform(-jitter, jitter, position.size) if jitter else 0.0
        if chain.place(position + offset):
            return
    raise chain.density.bad_start(position)


def _inherit(
    chain: HmcChain, earlier: Tuning, propose: Callable[[], Proposal | None], is_final: bool
) -> bool:
    """Place the chain at an earlier one's whitened position, if that is possible."""
    proposal = propose() if earlier.follows_scales else None
    if earlier.follows_scales and proposal is None:
        return False
    maps = Composition([*earlier.inner_maps.maps, *(proposal.maps.maps if proposal else ())])
    found = through(Binding(maps, chain.evaluator), earlier.whitened[None])
    if not (np.isfinite(found.logps[0]) and chain.place(found.positions[0])):
        return False
    if is_final:
        state = chain.state
        state.maps, state.plan, state.tuners = maps, earlier.plan, earlier.tuners.copy()
    return True


def _approach(chain: HmcChain, options: Options) -> None:
    state = chain.state
    # Where the user has fixed the steps, the chain moves by those steps alone.
    max_calls = state.plan.max_steps // 2 if state.plan.retry else 0
    with np.errstate(all="ignore"):
        state.position[:], state.output[:], scale = approach(
            chain.evaluate, state.position.copy(), state.output.copy(), max_calls
        )
    if options.scaling is None:
        state.maps = Composition([Diagonal(state.position.copy(), scale)])


def _leave_minor_mode(chain: HmcChain, options: Options, start: Floats) -> None:
    state, density = chain.state, chain.density
    is_free = options.jitter and state.plan.retry and start.size <= modes.MOST_COORDINATES
    if not (is_free and density.is_mixture and density.cost() > modes.LEAST_COST):
        return
    with np.errstate(all="ignore"):
        peak = modes.better_mode(chain.evaluate, state.position.copy(), start)
    if peak and chain.place(peak.centre) and options.scaling is None:
        state.maps = Composition([Diagonal(peak.centre, np.linalg.norm(peak.root, axis=1))])


def _take(chain: HmcChain, proposal: Proposal | None) -> Proposal | None:
    """Put the chain behind the proposed maps, if there are any and they reach its position."""
    if proposal is None:
        return None
    maps = Composition([proposal.diagonal, *proposal.maps.maps])
    with np.errstate(all="ignore"):
        preimage = maps.inverse(chain.state.position, chain.state.gradient)
    if not all(np.isfinite(part).all() for part in preimage):
        return None
    chain.state.maps = maps
    return proposal
