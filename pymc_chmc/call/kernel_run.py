"""Run whole chains in the kernel, show their progress, and check their result."""

from contextlib import ExitStack, nullcontext
from typing import Any

from pymc_chmc.call.preparing import prepare
from pymc_chmc.call.request import Request
from pymc_chmc.kernels.loading import compiling_ahead
from pymc_chmc.report import alerts
from pymc_chmc.report.progress import ChainBars
from pymc_chmc.store.folder import Folder
from pymc_chmc.support.clock import Stopwatch
from pymc_chmc.support.turn import turn


def sample(request: Request, watch: Stopwatch) -> Any:
    """Return the result. `watch` holds any time that a step has spent on the model already."""
    style = False if request.quiet else request.progressbar
    folder = None if request.store is None else Folder(request.store)
    with folder or nullcontext(), ExitStack() as stack:
        with watch.stage("compiling"):
            stack.enter_context(nullcontext() if request.executor else compiling_ahead())
        run = prepare(request, folder, watch)
        with ChainBars(run.draws, style, request.progressbar_theme) as bars:
            run.sample(bars.show)
        with turn:
            alerts.log_runaways(run.job.target, [state.position for state in run.states])
            idata = run.result()
    if not request.quiet:
        with turn:
            alerts.log_about_draws(idata, request.model, run.max_steps)
            if request.compute_convergence_checks:
                alerts.check_convergence(idata, request.model, in_blocks=folder is not None)
    return idata
