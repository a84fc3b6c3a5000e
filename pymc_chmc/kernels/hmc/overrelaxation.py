"""A redraw of the momentum that tends to turn a high kinetic energy into a low one, and back.

The total energy changes only at a redraw, so larger changes help where it drifts slowly. This is
ordered overrelaxation, with the momenta ordered by their energy.
"""

from pymc_chmc.kernels.hmc.kinetic import draw_momentum, kinetic_energy
from pymc_chmc.native.calls import Stream
from pymc_chmc.native.jit import Floats, inner, outlined
from pymc_chmc.native.vectors import copy

_FRESH = 5  # odd, so that the old momentum is never its own mirror


@outlined
def _rank(pool: Floats, member: int, coupling: float) -> int:
    energy, below = kinetic_energy(pool[member // 3, member % 3], coupling), 0
    for other in range(_FRESH + 1):
        if other != member and kinetic_energy(pool[other // 3, other % 3], coupling) < energy:
            below += 1
    return below


@inner
def overrelax(momentum: Floats, pool: Floats, stream: Stream, coupling: float) -> None:
    """Rank `momentum` among fresh draws, and replace it by the one of the opposite rank.

    All are exchangeable, so that leaves `exp(-K)` invariant. `pool` is scratch of shape (2, 3, D).
    """
    copy(momentum, pool[0, 0])
    for member in range(1, _FRESH + 1):
        draw_momentum(pool[member // 3, member % 3], stream, coupling)
    wanted = _FRESH - _rank(pool, 0, coupling)
    for member in range(1, _FRESH + 1):
        if _rank(pool, member, coupling) == wanted:
            copy(pool[member // 3, member % 3], momentum)
            return
