"""The one logger. It lies under PyMC's, whose messages users see from INFO up."""

import contextlib
import logging
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from typing import NamedTuple

log = logging.getLogger("pymc.chmc")


class _Call(NamedTuple):
    warnings: list[str]
    is_quiet: bool


# By context and not by the logger's level, so that one thread's quiet call silences no other.
_call: ContextVar[_Call | None] = ContextVar("pymc_chmc_call", default=None)
log.addFilter(lambda _: not is_quiet())


def is_quiet() -> bool:
    """Say whether this call is to log nothing."""
    return (call := _call.get()) is not None and call.is_quiet


@contextlib.contextmanager
def noting(noted: list[str], quiet: bool = False) -> Iterator[None]:
    """Add this context's warnings to a list, for `explain` to repeat."""
    token = _call.set(_Call(noted, quiet or is_quiet()))
    try:
        yield
    finally:
        _call.reset(token)


def noted() -> list[str]:
    """Return the warnings of this call so far. It is the list that they are added to."""
    return [] if (call := _call.get()) is None else call.warnings


def tell(message: str, level: int = logging.WARNING, error: Exception | None = None) -> None:
    """Log a warning, and note it."""
    noted().append(message)
    log.log(level, message, exc_info=error)


def warn(message: str, kind: type[Warning] = UserWarning) -> None:
    """Warn, also in a quiet call, and note it. It never raises, since that would lose a run."""
    noted().append(message)
    try:
        warnings.warn(message, kind, stacklevel=2)
    except kind:  # warnings are set to raise
        log.warning(message)


@contextlib.contextmanager
def shortcut(otherwise: str, *expected: type[Exception]) -> Iterator[None]:
    """Try a faster way. If it fails, say what happens `otherwise`, and go on.

    An error that is not `expected` is a fault of ours, and is logged with its traceback.
    """
    expected += (RecursionError,)  # from a very deep graph
    try:
        yield
    except expected as error:
        log.debug("%s: %s", otherwise, error)
    except Exception as error:
        tell(f"{otherwise}, after an error in pymc_chmc. Please report it.", error=error)
