"""The stored format. What it lists, every later release must read.

The strings are the format, so a class or its field may be renamed freely. To add a field, give it
a default and raise `codec.FORMAT`. For any other change, add a step to `migrations.py` too.
"""

from pymc_chmc.kernels.discrete.chain import DiscreteState
from pymc_chmc.kernels.discrete.sweep_count import SweepTuner
from pymc_chmc.kernels.hmc.plan import Plan
from pymc_chmc.kernels.hmc.state import HmcState
from pymc_chmc.kernels.hmc.warmup.history import History
from pymc_chmc.kernels.hmc.warmup.hot_start import Checkpoint, HotStart
from pymc_chmc.kernels.hmc.warmup.integrator_choice import IntegratorTuner
from pymc_chmc.kernels.hmc.warmup.path_length import LengthTuner
from pymc_chmc.kernels.hmc.warmup.schedule import WarmUp
from pymc_chmc.kernels.hmc.warmup.step_size import TUNER
from pymc_chmc.kernels.hmc.warmup.windows import Windows
from pymc_chmc.kernels.slice.kernel import SliceState
from pymc_chmc.kernels.slice.sweep import SliceTuner, Slicing
from pymc_chmc.kernels.stats import STATS
from pymc_chmc.kernels.surrogate.chain import SurrogateState
from pymc_chmc.kernels.surrogate.correction import Emulation
from pymc_chmc.kernels.surrogate.emulator.emulator import Emulator
from pymc_chmc.kernels.surrogate.emulator.shear import Shear
from pymc_chmc.kernels.surrogate.emulator.warp import Warp
from pymc_chmc.kernels.surrogate.inner import Moves
from pymc_chmc.kernels.surrogate.leaps import Leaps
from pymc_chmc.kernels.tuning import Tuning
from pymc_chmc.maps.bends import Bends
from pymc_chmc.maps.diagonal import Diagonal
from pymc_chmc.maps.differences import Differences
from pymc_chmc.maps.fitting.bend_fit import BendTuner
from pymc_chmc.maps.fitting.coordinates import CoordinateTuner
from pymc_chmc.maps.fitting.earlier import EarlierTuner
from pymc_chmc.maps.fitting.tuning import Brief, Proposal
from pymc_chmc.maps.interface import Composition
from pymc_chmc.maps.low_rank import LowRank
from pymc_chmc.maps.polar import Polar
from pymc_chmc.maps.scale_map.compiled.elimination import Pattern
from pymc_chmc.maps.scale_map.compiled.gaussian import ConditionalGaussian, Terms
from pymc_chmc.maps.scale_map.compiled.linearised import LinearisedGaussian
from pymc_chmc.maps.scale_map.compiled.tape import Tape
from pymc_chmc.maps.scale_map.fitting.tuner import ScaleTuner
from pymc_chmc.store.codec import Codec

_SCHEMA: dict[str, tuple[type, str]] = {
    "Composition": (Composition, "maps"),
    "Diagonal": (Diagonal, "centre scale"),
    "LowRank": (LowRank, "directions stretch"),
    "Bends": (Bends, "coordinates pivots widths"),
    "Polar": (Polar, "sides lengths"),
    "Differences": (Differences, "later earlier"),
    "ConditionalGaussian": (ConditionalGaussian, "scales latents tape terms pattern constraints"),
    "LinearisedGaussian": (
        LinearisedGaussian,
        "scales latents pattern constraints centre pivots factors means",
    ),
    "Pattern": (Pattern, "starts rows in_a_run targets"),
    "Terms": (Terms, "constants starts targets weights"),
    "Tape": (Tape, "code numbers"),  # its opcodes too
    "Plan": (
        Plan,
        "coupling step_size n_steps length exact_length shortest explore repeats split trial_every "
        "retry refresh max_steps reserved max_energy_error target_accept adapt overrelax "
        "temperature",
    ),
    "Tuning": (Tuning, "maps plan tuners whitened"),
    # From format 2, but for `shear`, `leaps` and `angles`.
    "Emulation": (Emulation, "few emulator moves tries sites latent_moves leaps"),
    "Emulator": (Emulator, "warp centre root level freedom length points weights curves shear"),
    "Warp": (Warp, "pivots widths skews"),
    "Moves": (Moves, "plan tuners"),
    "Slicing": (Slicing, "axes angles"),
    # From format 4.
    "Shear": (Shear, "places numbers"),
    "Leaps": (Leaps, "share widths weights"),
    "HmcState": (HmcState, "maps plan tuners phase point draw unbilled warm_up"),
    "SliceState": (SliceState, "slicing position lp draw unbilled tuner"),
    "SurrogateState": (
        SurrogateState,
        "emulation position whitened lp deviations draw unbilled is_warming_up",
    ),
    "DiscreteState": (DiscreteState, "inner position key lp sweeps draw unbilled tuner"),
}
# These may change freely, since another release starts an unfinished warm-up again.
_OF_WARM_UP = (
    *(WarmUp, EarlierTuner, Windows, History, HotStart, Checkpoint, CoordinateTuner, BendTuner),
    *(ScaleTuner, LengthTuner, IntegratorTuner, Brief, Proposal, SliceTuner, SweepTuner),
)
CODEC = Codec(_SCHEMA, {"tuner": TUNER})
WARM_UP_CODEC = Codec(_SCHEMA, {"tuner": TUNER, "stats": STATS}, _OF_WARM_UP)
