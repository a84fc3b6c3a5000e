"""The one logger. It lies under PyMC's, whose messages users see from INFO up."""

import contextlib
import logging
import warnings
from collections.abc import Iterator

log = logging.getLogger("pymc.chmc")


def warn(message: str) -> None:
    """Warn without ever raising, since that would lose a run."""
    try:
        warnings.warn(message, stacklevel=2)
    except UserWarning:  # warnings are set to raise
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
        log.warning("%s, after an error in pymc_chmc. Please report it.", otherwise, exc_info=error)
