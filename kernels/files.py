"""Write a file so that no reader, and no crash, can find it half written."""

import contextlib
import os
import sys
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

_Result = TypeVar("_Result")
_PAUSES = [0.001 * 2**doublings for doublings in range(12)]  # four seconds in all


def _retry_while_locked(action: Callable[[], _Result]) -> _Result:
    """Windows and its shared folders refuse to replace a file that is open, and the reverse."""
    for pause in _PAUSES:
        with contextlib.suppress(PermissionError):
            return action()
        time.sleep(pause)
    return action()


def read_replaceable(path: Path) -> bytes:
    """Read a file that another process may be replacing."""
    return _retry_while_locked(path.read_bytes) if sys.platform == "win32" else path.read_bytes()


def write_atomically(
    path: Path, content: bytes, *, mode: int = 0o666, durable: bool = True
) -> None:
    """Write a temporary file, and rename it. If ``durable``, it is flushed to the disk first."""
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with open(draft, "wb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(content)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        _retry_while_locked(lambda: draft.replace(path))
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
