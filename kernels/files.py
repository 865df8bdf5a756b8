"""Write a file so that no reader, and no crash, can find it half written."""

import contextlib
import os
import uuid
from pathlib import Path


def write_atomically(
    path: Path, content: bytes, *, mode: int = 0o666, durable: bool = True
) -> None:
    """Write beside the file, and then take its name. If ``durable``, first reach the disk."""
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with open(draft, "wb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(content)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        draft.replace(path)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
