"""Our own entries in Numba's disk cache, which no other writer and no race can spoil.

Numba's entries carry two risks. Their symbols are numbered by a counter of the process, so two
bodies from two processes can link as one (github.com/numba/numba/issues/10486). And an index
file numbers a function's entries, so two writers can leave it pointing at the wrong one.
"""

import contextlib
import functools
import hashlib
import inspect
import itertools
import pickle
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
import numba.core.event
import numpy as np

from pymc_chmc.native.internals import unless_changed
from pymc_chmc.support import clock, files
from pymc_chmc.support.log import log

FOLDER = "pymc_chmc"
_CHECKSUM_BYTES = 32
_STALE_SECONDS = 90 * 86_400  # each release leaves entries that no later one reads
_thread = threading.local()


class _MissingError(BaseException):
    """Passes through Numba's handlers."""


def is_cached(load: Callable[[], None]) -> bool:
    """Call `load`, but give up at the first function that it would have to compile."""
    _thread.only_reads = True
    try:
        load()
    except _MissingError:
        _announce()
        return False
    finally:
        _thread.only_reads = False
    return True


@functools.cache
def _announce() -> None:
    log.info("Compiling. The result is kept on disk for later calls.")


class _CompilerListener(numba.core.event.Listener):
    on_start, on_end = staticmethod(clock.compiler.on_start), staticmethod(clock.compiler.on_end)


numba.core.event.register("numba:compiler_lock", _CompilerListener())


class _Entries:
    """Stands in for Numba's index and data files: one file an entry, named by its whole key."""

    def __init__(self, salt: str, cache_path: Any, filename_base: str, source_stamp: Any) -> None:
        self._folder = Path(cache_path) / FOLDER
        self._owner = (salt, numba.__version__, np.__version__, filename_base, source_stamp)

    def _path(self, key: Any) -> Path:
        name = repr((self._owner, key, _classes(key)))
        return self._folder / hashlib.sha256(name.encode()).hexdigest()

    def load(self, key: Any) -> Any:
        """Return the entry, or None if it is missing, damaged or another's."""
        entry = self._read(key)
        if entry is None and getattr(_thread, "only_reads", False):
            raise _MissingError
        if entry is None and not clock.compiler.is_announced:
            _announce()
        return entry

    def _read(self, key: Any) -> Any:
        path = self._path(key)
        try:
            content = path.read_bytes()
        except OSError:
            return None
        checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if checksum != _checksum(path, payload):
            return None
        with contextlib.suppress(OSError):
            path.touch()  # so that it is not pruned
        stored_key, entry = pickle.loads(payload)
        return entry if stored_key == key else None

    def save(self, key: Any, entry: Any) -> None:
        """Write the entry in one step. A cache that cannot be written only costs time."""
        path, payload = self._path(key), numba.core.serialize.dumps((key, entry))
        with contextlib.suppress(OSError):
            self._folder.mkdir(exist_ok=True)
            files.replace(path, _checksum(path, payload) + payload, synced=False, patience=0.5)
            _prune(self._folder)

    def flush(self) -> None:
        """Do nothing: a key says all that its entry depends on, so none goes stale."""


@functools.cache
def _prune(folder: Path) -> None:
    """Once in a process, remove the entries that none has used for months."""
    for path in folder.iterdir():
        if path.stat().st_mtime < time.time() - _STALE_SECONDS:
            path.unlink(missing_ok=True)


def _classes(key: Any) -> list[str]:
    """Name the classes in a key: unequal types can print alike, as `*args` and a tuple do."""
    members = key if isinstance(key, tuple) else getattr(key, "types", ())
    return [type(key).__name__, *(name for member in members for name in _classes(member))]


def _checksum(path: Path, payload: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + payload).digest()


def _interface(kind: type) -> dict[str, int]:
    methods = inspect.getmembers(kind, inspect.isfunction)
    return {n: f.__code__.co_argcount for n, f in methods if n[0] != "_" or n == "__init__"}


def _can_stand_in() -> bool:
    with unless_changed():
        identity = numba.core.bytecode.FunctionIdentity
        if isinstance(identity._unique_ids, itertools.count):  # as PyTensor does from 2.38.3 on
            identity._unique_ids = iter(lambda: uuid.uuid4().int, None)
        theirs = _interface(numba.core.caching.IndexDataCacheFile)
        if theirs | {"__init__": theirs["__init__"] + 1} != _interface(_Entries):
            raise TypeError(f"the cache's files have the methods {theirs}")
        with numba.core.compiler_lock.global_compiler_lock:
            return bool(numba.core.serialize.dumps(None))
    return False


IS_OURS = _can_stand_in()


@contextlib.contextmanager
def own_entries(salt: str) -> Iterator[None]:
    """Cache the functions that are declared in this context apart, under keys that hold `salt`."""
    if not IS_OURS:
        yield
        return
    caching = numba.core.caching
    with numba.core.compiler_lock.global_compiler_lock:
        stock = caching.IndexDataCacheFile
        caching.IndexDataCacheFile = lambda *where, **named: _Entries(salt, *where, **named)
        try:
            yield
        finally:
            caching.IndexDataCacheFile = stock
