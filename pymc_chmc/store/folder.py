"""Our own files in a store's folder: the lock, and states that are replaced in one step."""

import contextlib
import os
import re
import sys
from pathlib import Path
from typing import Any

from pymc_chmc.store.codec import DamagedError, NewerFormatError
from pymc_chmc.store.schema import CODEC
from pymc_chmc.support import files

_OURS = ".pymc_chmc"
_URL = re.compile(r"[a-zA-Z][\w+:]+://")
_held: set[int] = set()


def _let_go() -> None:
    """A forked worker can outlive a killed run, and must not keep its folder locked."""
    while _held:
        os.close(_held.pop())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_let_go)


class Folder:
    """A folder that is ours, or absent or empty. Entering it takes its lock."""

    def __init__(self, path: Any) -> None:
        text = os.fsdecode(path) if isinstance(path, str | os.PathLike) else ""
        if not text or "\0" in text or _URL.match(text):
            raise TypeError(f"store must be the path of a local folder, got {path!r}.")
        self.path = Path(os.path.expanduser(text)).absolute()
        self._own = self.path / _OURS
        if self.path.exists() and not self.path.is_dir():
            raise self.refusal("is a file")
        if self.path.exists() and not self._own.is_dir() and any(self.path.iterdir()):
            raise self.refusal("holds files that pymc_chmc did not write")

    def refusal(self, reason: str, fix: str = "Pass a new or empty folder.") -> ValueError:
        """Return the error that says why the folder cannot be used."""
        return ValueError(f"store={str(self.path)!r} {reason}, and was left untouched. {fix}")

    def damage(self, what: Any) -> ValueError:
        """Return the error for a folder that is not as we left it."""
        return self.refusal(f"is damaged ({what})", "Restore it from a copy, or pass a new folder.")

    def __enter__(self) -> "Folder":
        with self.writing():
            self._own.mkdir(parents=True, exist_ok=True)
            self._lock = os.open(self._own / "lock", os.O_RDWR | os.O_CREAT, 0o666)
        try:
            _lock(self._lock)
        except (BlockingIOError, PermissionError):
            os.close(self._lock)
            fix = "Wait for that run to end, or pass another folder."
            raise self.refusal("is in use by another run", fix) from None
        except OSError:  # some network file systems have no locks
            pass
        _held.add(self._lock)
        return self

    def __exit__(self, *_: object) -> None:
        _held.discard(self._lock)
        os.close(self._lock)

    @property
    def holds_more(self) -> bool:
        """Whether there is anything beside our own files."""
        return any(entry.name != _OURS for entry in self.path.iterdir())

    def has(self, name: str) -> bool:
        """Say whether a state of this name was written."""
        return (self._own / name).exists()

    def read(self, name: str) -> Any:
        """Return a state."""
        try:
            return CODEC.loads((self._own / name).read_bytes())
        except (FileNotFoundError, DamagedError) as error:
            raise self.damage(f"{_OURS}/{name}: {getattr(error, 'strerror', error)}") from None
        except NewerFormatError as error:
            raise self.refusal(f"is from a later release ({error})", "Upgrade pymc_chmc.") from None

    def write(self, name: str, value: Any) -> None:
        """Replace a state, so that a kill or a power cut leaves the old one or the new one."""
        with self.writing():
            files.replace(self._own / name, CODEC.dumps(value), synced=True)
            files.sync(self._own)

    @contextlib.contextmanager
    def writing(self) -> Any:
        """Say what a failed write means for the user."""
        try:
            yield
        except OSError as error:
            if "store=" in str(error):
                raise
            raise OSError(
                error.errno,
                f"store={str(self.path)!r} could not be written: {error.strerror or error}. What "
                "was saved is kept. Free disk space or allow writing, and the same call goes on.",
            ) from error


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
