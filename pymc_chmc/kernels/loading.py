"""Compile the parts that need no model, or read them from disk, ahead of their first use."""

import os
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from pymc_chmc.kernels import ahead
from pymc_chmc.kernels.hmc.chain import HmcChain
from pymc_chmc.kernels.hmc.state import HmcState
from pymc_chmc.kernels.interface import Context
from pymc_chmc.kernels.options import Options
from pymc_chmc.maps.bends import NO_BENDS
from pymc_chmc.maps.interface import Binding, Composition, through
from pymc_chmc.maps.low_rank import LowRank
from pymc_chmc.native.disk_cache import is_cached
from pymc_chmc.native.evaluator import Evaluator, Placeholder


def load_kernel() -> None:
    """Load the loop over draws."""
    density: Any = Placeholder(1)
    HmcChain(HmcState.new(Options(), 1), density, Context(np.random.default_rng(0)))


def load_small_parts() -> None:
    """Load what most chains use, so that forked workers need not."""
    evaluator, no_rows = Evaluator(Placeholder(1)), np.zeros((0, 1))
    evaluator.map(no_rows)
    through(Binding(Composition([LowRank.identity(1), NO_BENDS]), evaluator), no_rows)


def load_for_threads() -> None:
    """Load the loop. The rest can wait for its first use, unless there is time to fill."""
    if ahead.is_running():
        load_small_parts()
    load_kernel()


def compiling_ahead() -> AbstractContextManager[None]:
    """Have a second process compile them, if the cache is cold and there is a core for it."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    idle = cores == 1 or ahead.is_running() or is_cached(load_kernel)
    return nullcontext() if idle else ahead.second_process()
