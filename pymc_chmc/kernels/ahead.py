"""Compile the kernel into the disk cache in a second process, while this one reads the model."""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from pymc_chmc.support import clock

# An empty stand-in for the package, since the real one would import PyMC.
_SCRIPT = """
import sys, types
sys.path[:] = sys.argv[2:]
package = sys.modules["pymc_chmc"] = types.ModuleType("pymc_chmc")
package.__path__ = [sys.argv[1]]
from pymc_chmc.kernels.loading import load_kernel, load_small_parts
load_kernel()
print(flush=True)
load_small_parts()
"""
_helpers: list[subprocess.Popen[bytes]] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_helpers.clear)


def is_running() -> bool:
    """Say whether there is a helper."""
    return bool(_helpers)


@contextlib.contextmanager
def second_process() -> Iterator[None]:
    """Keep a helper for this context. If it fails, this process compiles as ever."""
    helper = None
    if sys.executable and not getattr(sys, "frozen", False):
        with contextlib.suppress(OSError):
            helper = _start()
    if helper is None:
        yield
        return
    _helpers.append(helper)
    with helper:
        try:
            yield
        finally:
            _helpers.clear()
            helper.kill()


def wait_for_kernel() -> None:
    """Return once the helper, if there is one, has written the kernel or died."""
    for helper in list(_helpers):
        if helper.stdout is not None:
            with clock.compiling():
                helper.stdout.peek(1)  # type: ignore[attr-defined]


def _start() -> subprocess.Popen[bytes]:
    command = [sys.executable, "-c", _SCRIPT, str(Path(__file__).parents[1]), *map(str, sys.path)]
    silent = subprocess.DEVNULL
    return subprocess.Popen(command, stdin=silent, stdout=subprocess.PIPE, stderr=silent)
