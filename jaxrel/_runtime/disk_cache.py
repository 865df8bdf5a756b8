"""Look after the folder of compiled programs, which JAX neither repairs nor limits by default.

It holds JAX's own entries, which are found by tracing, and a `Store` of those that need no trace.
"""

import contextlib
import functools
import importlib
import os
import re
import zlib
from pathlib import Path

import jax
import platformdirs

from jaxrel._runtime.store import SUFFIX, Store
from jaxrel.kernels.checks import InputError

_ENTRY = re.compile(r".+-[0-9a-f]{64}-cache")
_CHECKED = ".jaxrel-checked"
_USUAL_MEGABYTES = "500"


def enable() -> Store | None:
    """Turn the cache on, and cut it down to its limit. An empty JAXREL_CACHE_DIR leaves it off."""
    shared = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    folder = os.environ.get("JAXREL_CACHE_DIR", shared or platformdirs.user_cache_dir("jaxrel"))
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except OSError:
        return None
    if folder and os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        repair()
        # A folder that other programs share is limited only on request.
        limit = os.environ.get("JAXREL_CACHE_MB", "inf" if folder == shared else _USUAL_MEGABYTES)
        if not re.fullmatch(r"\d+\.?\d*|inf", limit):
            raise InputError(f"JAXREL_CACHE_MB must be a number of megabytes, not {limit!r}")
        _trim(Path(folder), float(limit) * 1e6)
        with contextlib.suppress(OSError):
            return Store(_store_in(Path(folder)))
    return None


def _store_in(folder: Path) -> Path:
    """Each user of a shared folder has a store of their own."""
    return folder / f"jaxrel-{os.getuid() if hasattr(os, 'getuid') else 'programs'}"


def forget(name: str) -> None:
    """Delete JAX's entry for the function of this name."""
    if folder := jax.config.values["jax_compilation_cache_dir"]:
        with contextlib.suppress(OSError):
            for path in Path(folder).glob(f"jit_{name}-*"):
                path.unlink()


def repair() -> None:
    """Delete damaged entries, which JAX would report on every run and never write again."""
    if folder := jax.config.values["jax_compilation_cache_dir"]:
        _repair(Path(folder))


def _entries(folder: Path) -> dict[Path, os.stat_result]:
    found = {}
    for path in folder.glob("*-cache"):
        with contextlib.suppress(OSError):  # another process may be tidying too
            if _ENTRY.fullmatch(path.name):
                found[path] = path.stat()
    return found


@functools.cache
def _repair(folder: Path) -> None:
    """Once a process, read the entries that are new or have changed since they were last read."""
    with contextlib.suppress(OSError):
        note, sound = folder / _CHECKED, set()
        checked = set(note.read_text("utf-8", "replace").splitlines() if note.exists() else ())
        for path, facts in _entries(folder).items():
            line = f"{path.name} {facts.st_size} {facts.st_mtime_ns}"
            with contextlib.suppress(OSError):
                if line in checked or _is_whole(path.read_bytes()):
                    sound.add(line)
                else:
                    path.unlink()
        if sound != checked:
            note.write_text("\n".join(sound), "utf-8")


def _is_whole(content: bytes) -> bool:
    """JAX compresses with Zstandard if it has it, and else with zlib. Both know their own end."""
    codec = zlib
    for name in ("zstandard", "compression.zstd"):
        with contextlib.suppress(ImportError):
            codec = importlib.import_module(name)
    try:
        return bool(codec.decompress(content))
    except Exception:  # each codec has its own type
        return False


def _trim(folder: Path, room: float) -> None:
    """Keep the entries that were used last, as far as they fit."""
    entries = _entries(folder)
    for path in _store_in(folder).glob(f"*{SUFFIX}"):
        with contextlib.suppress(OSError):
            entries[path] = path.stat()
    for path in sorted(entries, key=lambda p: -max(entries[p].st_atime, entries[p].st_mtime)):
        if (room := room - entries[path].st_size) < 0:
            with contextlib.suppress(OSError):
                path.unlink()
