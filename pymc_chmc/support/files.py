"""Files that are replaced in one step, and that outlast a power cut once they are synced."""

import contextlib
import json
import os
import sys
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

Result = TypeVar("Result")
_FIRST_WAIT, _PATIENCE = 0.001, 5.0


def patiently(action: Callable[[], Result], patience: float = _PATIENCE) -> Result:
    """Try again for so many seconds: Windows refuses while a reader or a scanner holds a file."""
    wait = _FIRST_WAIT
    while wait < patience:
        with contextlib.suppress(PermissionError):
            return action()
        time.sleep(wait)
        wait *= 2
    return action()


def replace(path: Path, content: bytes, *, synced: bool, patience: float = _PATIENCE) -> None:
    """Leave the old file or the new one after a kill, and if `synced`, after a power cut."""
    partial = path.with_name(f".{uuid.uuid4().hex[:16]}.partial")
    try:
        partial.write_bytes(content)
        if synced:
            sync(partial)
        patiently(lambda: os.replace(partial, path), patience)
    except BaseException:
        with contextlib.suppress(OSError):
            partial.unlink()
        raise


def sync(path: Path) -> None:
    """Put a file's content, or a folder's list of names, on the disk."""
    if not path.is_dir():
        with patiently(lambda: path.open("r+b")) as file:  # Windows syncs none that is read-only
            os.fsync(file.fileno())
    elif sys.platform != "win32":  # which journals names, and cannot open a folder
        descriptor = os.open(path, os.O_RDONLY)
        try:
            with contextlib.suppress(OSError):  # some network file systems cannot
                os.fsync(descriptor)
        finally:
            os.close(descriptor)


def read_json(path: Path) -> dict[str, Any]:
    """Return a file's object."""
    content: dict[str, Any] = json.loads(path.read_bytes())
    return content


def update_json(path: Path, changes: dict[str, Any]) -> None:
    """Change some of its entries, in one synced step."""
    old = read_json(path) if path.exists() else {}
    if (new := old | changes) != old:
        replace(path, json.dumps(new, indent=1).encode(), synced=True)
        sync(path.parent)
