"""A chain as data. What this writes after warm-up, every later release must read."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_chmc.chain.codec import Codec
from pymc_chmc.chain.dear.driver import DearDriver, Resting
from pymc_chmc.chain.dear.emulation import Emulation
from pymc_chmc.chain.dear.inner import Moves
from pymc_chmc.chain.dear.leaps import Leaps
from pymc_chmc.chain.driver import Driver
from pymc_chmc.chain.options import Options
from pymc_chmc.chain.state import Chain
from pymc_chmc.core.plan import Plan
from pymc_chmc.core.stats import STATS
from pymc_chmc.maps.bends import Bends
from pymc_chmc.maps.diagonal import Diagonal
from pymc_chmc.maps.differences import Differences
from pymc_chmc.maps.interface import Composition
from pymc_chmc.maps.low_rank import LowRank
from pymc_chmc.maps.polar import Polar
from pymc_chmc.maps.scale_map.elimination import Pattern
from pymc_chmc.maps.scale_map.gaussian import ConditionalGaussian, Terms
from pymc_chmc.maps.scale_map.linearised import LinearisedGaussian
from pymc_chmc.maps.scale_map.tape import Tape
from pymc_chmc.native.jit import SOURCE_DIGEST, Floats
from pymc_chmc.warmup.bend_fit import BendTuner
from pymc_chmc.warmup.coordinates import CoordinateTuner
from pymc_chmc.warmup.earlier import EarlierTuner, Tuning
from pymc_chmc.warmup.emulator.emulator import Emulator
from pymc_chmc.warmup.emulator.shear import Shear
from pymc_chmc.warmup.emulator.warp import Warp
from pymc_chmc.warmup.history import History
from pymc_chmc.warmup.hot_start import Checkpoint, HotStart
from pymc_chmc.warmup.integrator_choice import IntegratorTuner
from pymc_chmc.warmup.path_length import LengthTuner
from pymc_chmc.warmup.scale_map.tuner import ScaleTuner
from pymc_chmc.warmup.schedule import WarmUp
from pymc_chmc.warmup.slicing import SliceTuner, Slicing
from pymc_chmc.warmup.step_size import TUNER
from pymc_chmc.warmup.sweeps import SweepTuner
from pymc_chmc.warmup.tuning import Brief, Proposal
from pymc_chmc.warmup.windows import Windows

# The names, the fields and the meaning of these are part of the format.
_LASTING = (
    *(Composition, Diagonal, LowRank, Bends, Polar, Differences, ConditionalGaussian),
    *(LinearisedGaussian, Pattern, Terms, Tape, Plan, Tuning),
    *(Emulation, Emulator, Shear, Warp, Moves, Leaps, Slicing),
)
# These may change freely: another release starts an unfinished warm-up again.
_PASSING = (
    *(WarmUp, EarlierTuner, Windows, History, HotStart, Checkpoint, CoordinateTuner, BendTuner),
    *(ScaleTuner, LengthTuner, IntegratorTuner, Brief, Proposal, Resting, SliceTuner, SweepTuner),
)
CODEC = Codec(_LASTING, {"tuner": TUNER})
_WARM_UP_CODEC = Codec((*_LASTING, *_PASSING), {"tuner": TUNER, "stats": STATS})
_GENERATORS = ("PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64")


@dataclass
class SeededChain:
    """What one chain owns."""

    chain: Chain
    rng: np.random.Generator
    start: Floats
    earlier: Tuning | None = None  # to start from
    driver: Driver | DearDriver | None = None  # kept while the chain runs, if a new one is dear

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"driver": None}


def new_chain(options: Options, size: int) -> Chain:
    """Return a chain that has not started."""
    return Chain(options, size, options.fixed_metric(size))


def can_be_saved(rng: np.random.Generator) -> bool:
    """Say whether the generator is one of NumPy's own."""
    return rng.bit_generator.state["bit_generator"] in _GENERATORS


def as_data(seeded: SeededChain) -> dict[str, Any]:
    """Return what `CODEC` can write. Arrays are shared with the chain."""
    chain = seeded.chain
    data = {"rng": seeded.rng.bit_generator.state, "draw": chain.draw, "unbilled": chain.unbilled}
    data |= {"maps": chain.maps, "plan": chain.plan, "tuners": chain.tuners}
    data |= {"state": chain.states[0], "point": chain.points[0]}
    if chain.discrete.size:
        data |= {"discrete": chain.discrete, "key": chain.key}
    if chain.in_model is not None:
        data["in_model"] = chain.in_model
    if chain.mover is not None:
        data["mover"] = chain.mover
    if chain.draw == 0 or chain.is_warming_up:
        data |= {"start": seeded.start, "earlier": seeded.earlier}
    if chain.is_warming_up:
        tuners = _WARM_UP_CODEC.dumps((chain.warm_up, chain.settling))
        data |= {"release": SOURCE_DIGEST, "warm_up": tuners}
    return data


def from_data(data: dict[str, Any], options: Options) -> SeededChain:
    """Return the chain. One in another release's warm-up is back at its start."""
    name = data["rng"]["bit_generator"]
    rng = np.random.Generator(getattr(np.random, _GENERATORS[_GENERATORS.index(name)])())
    rng.bit_generator.state = data["rng"]
    chain = new_chain(options, data["state"].shape[1])
    if data.get("release", SOURCE_DIGEST) == SOURCE_DIGEST:
        chain.maps, chain.plan, chain.tuners = data["maps"], data["plan"], data["tuners"]
        chain.states[0], chain.points[0] = data["state"], data["point"]
        chain.draw, chain.unbilled = data["draw"], data["unbilled"]
        chain.mover, chain.in_model = data.get("mover"), data.get("in_model")
        chain.discrete, chain.key = data.get("discrete", chain.discrete), data.get("key", 0)
        if "warm_up" in data:
            chain.warm_up, chain.settling = _WARM_UP_CODEC.loads(data["warm_up"])
    return SeededChain(chain, rng, data.get("start", chain.whole_position), data.get("earlier"))
