"""Keep programs and facts on disk, under keys that are known without tracing.

A key is the description of the work, joined with all else that could change its outcome: jaxrel's
source, the libraries, JAX's settings and the processor. So an entry is never out of date.
"""

import contextlib
import hashlib
import importlib.util
import io
import itertools
import os
import pickle
import platform
import sys
import tempfile
import zlib
from pathlib import Path
from typing import Any

import jax
import jaxlib.version
import numpy as np

from jaxrel import kernels, problems
from jaxrel._runtime.description import Describer, Indescribable

SUFFIX = ".entry"
# These settings change no program. The last is turned on and off by whichever thread traces.
_IDLE_SETTINGS = (
    *("jax_compilation_cache", "jax_persistent_cache", "jax_log", "jax_explain", "jax_debug_log"),
    "jax_check_static_indices",
)
_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "optax", "chex")
_CPU_FACTS = ("vendor_id", "cpu family", "model", "flags", "Features", "CPU impl", "CPU part")


def _source_files() -> list[str]:
    """The three layers may be installed inside one another, or side by side."""
    layers = [Path(str(layer.__file__)).parent for layer in (kernels, problems)]
    found = []
    for root in (Path(__file__).parents[1], *layers):
        for folder, inner, names in os.walk(root):
            inner[:] = sorted(set(inner) - {"__pycache__", *(layer.name for layer in layers)})
            found += [f"{folder}/{n}" for n in sorted(names) if n.endswith((".py", ".json"))]
    return found


def _stamps(files: list[str]) -> list[tuple[int, int]]:
    return [(facts.st_size, facts.st_mtime_ns) for facts in map(os.stat, files)]


def _processor() -> list[str]:
    """Compiled code uses every instruction that the processor has, and a folder may be shared."""
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        first = itertools.takewhile(str.strip, lines)
        if facts := [line for line in first if line.startswith(_CPU_FACTS)]:
            return facts
    return [platform.node(), platform.machine(), platform.processor()]


def _libraries() -> list[Any]:
    """Some are slow to import, so an installation is known by the size and date of its first file."""
    specs = map(importlib.util.find_spec, _LIBRARIES)
    stamps = _stamps([spec.origin for spec in specs if spec and spec.origin])
    return [sys.version, jax.__version__, jaxlib.version.__version__, np.__version__, stamps]


def _is_private(facts: os.stat_result) -> bool:
    """Reading an entry runs its code, so nobody else may have been able to write it."""
    return not hasattr(os, "getuid") or (facts.st_uid == os.getuid() and not facts.st_mode & 0o022)


class Store:
    """A folder of entries. Raises OSError if it cannot be made, or if others can write to it."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(mode=0o700, exist_ok=True)
        if not _is_private(folder.stat()):
            raise PermissionError(f"others can write to {folder}")
        self.folder, self._files = folder, _source_files()
        self._stamps = _stamps(self._files)
        source = [
            (Path(file).name, hashlib.sha256(Path(file).read_bytes()).digest())
            for file in self._files
        ]
        self._edition = hashlib.sha256(repr((source, _libraries(), _processor())).encode()).digest()
        # Importing a part of JAX adds its settings, and a process that traces imports more.
        self._settings = sorted(n for n in jax.config.values if not n.startswith(_IDLE_SETTINGS))

    def entry(self, *work: Any) -> "Entry | None":
        """The place of what ``work`` gives under JAX's present settings, if it can be described."""
        describe, values = Describer(), jax.config.values
        try:
            described = describe(work)
        except Indescribable:
            return None
        settings = [repr(values[name]) for name in self._settings], os.environ.get("XLA_FLAGS")
        key = hashlib.sha256(repr((self._edition, settings, described)).encode()).hexdigest()
        return Entry(self, key, describe)

    def source_is_unchanged(self) -> bool:
        """A module that was edited, and only then imported, is not what the keys stand for."""
        return _stamps(self._files) == self._stamps


class Entry:
    """One file. The functions and objects of its work are stored as references to them."""

    def __init__(self, store: Store, key: str, describe: Describer) -> None:
        self.key, self._store, self._describe = key, store, describe
        self._path, self._given = store.folder / f"{key}{SUFFIX}", dict(describe.met)

    def _seal(self, content: bytes) -> bytes:
        return hashlib.sha256(self.key.encode() + content).digest()

    def _reference(self, thing: Any) -> str | None:
        if callable(thing) or hasattr(thing, "__dataclass_fields__"):
            with contextlib.suppress(Indescribable):
                return digest if (digest := self._describe(thing)) in self._given else None
        return None

    def read(self) -> Any:
        """What was written, or None if that is missing or damaged."""
        try:
            with self._path.open("rb") as file:
                seal, content = file.read(32), file.read()
                if not _is_private(os.fstat(file.fileno())) or seal != self._seal(content):
                    return None
            value = _Reader(zlib.decompress(content), self._given).load()
        except Exception:  # unpickling may raise any type
            return None
        with contextlib.suppress(OSError):
            os.utime(self._path)  # the entries that were used longest ago are the first to go
        return value

    def write(self, value: Any) -> None:
        """Write all of it or nothing. A full disk, or a value that cannot be pickled, is no fault."""
        with contextlib.suppress(Exception):
            _Writer(pickled := io.BytesIO(), self._reference).dump(value)
            content = zlib.compress(pickled.getvalue(), 1)
            if not self._store.source_is_unchanged():
                return
            handle, draft = tempfile.mkstemp(SUFFIX, "draft-", self._store.folder)
            try:
                with os.fdopen(handle, "wb") as file:
                    file.write(self._seal(content) + content)
                Path(draft).replace(self._path)
            finally:
                Path(draft).unlink(missing_ok=True)


class _Writer(pickle.Pickler):
    def __init__(self, file: io.BytesIO, reference: Any) -> None:
        super().__init__(file)
        self._reference = reference

    def persistent_id(self, thing: Any) -> Any:
        return self._reference(thing)


class _Reader(pickle.Unpickler):
    def __init__(self, content: bytes, given: dict[str, Any]) -> None:
        super().__init__(io.BytesIO(content))
        self._given = given

    def persistent_load(self, digest: str) -> Any:
        return self._given[digest]
