"""Cache programs and facts on disk, for later processes.

A key is the description of the work, joined with all else that could change its outcome: jaxrel's
source, the libraries, JAX's settings and the processor. So an entry is never out of date.
"""

import contextlib
import functools
import hashlib
import importlib.util
import io
import itertools
import math
import os
import pickle
import platform
import re
import sys
import time
import warnings
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import jax
import jaxlib.version
import numpy as np
import platformdirs

from jaxrel.kernels.checks import InputError
from jaxrel.kernels.compiler.description import Describer, Indescribable
from jaxrel.kernels.files import write_atomically

_Value = TypeVar("_Value")

_SUFFIX = ".entry"
_DEFAULT_MEGABYTES = "500"
_SHARE_BETWEEN_TRIMS = 0.05
_IMPORTED_AT = time.time_ns()
# These settings change no program. The last is turned on and off by whichever thread traces.
_IRRELEVANT_SETTINGS = (
    *("jax_compilation_cache", "jax_persistent_cache", "jax_log", "jax_explain", "jax_debug_log"),
    "jax_check_static_indices",
)
# Importing a part of JAX adds its settings, and a process that traces imports more.
_SETTINGS = sorted(name for name in jax.config.values if not name.startswith(_IRRELEVANT_SETTINGS))
_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "optax", "chex")
_CPU_FACTS = ("vendor_id", "cpu family", "model", "flags", "Features", "CPU impl", "CPU part")


def entry(*work: object) -> "Entry | None":
    """The entry for the result of ``work``. None if the cache is off, or the work has no description."""
    names = ("JAXREL_CACHE_DIR", "JAX_COMPILATION_CACHE_DIR", "JAXREL_CACHE_MB")
    cache = _open(*map(os.environ.get, names))
    return None if cache is None else cache.entry(*work)


@functools.cache
def _open(chosen: str | None, shared: str | None, megabytes: str | None) -> "DiskCache | None":
    if chosen == "":
        return None
    megabytes = _DEFAULT_MEGABYTES if megabytes is None else megabytes
    if not re.fullmatch(r"\d+\.?\d*|inf", megabytes):
        raise InputError(f"JAXREL_CACHE_MB must be a number of megabytes, not {megabytes!r}")
    if chosen is not None and "://" in chosen:
        _warn(f"JAXREL_CACHE_DIR must name a folder of this machine, not {chosen}")
        return None
    if shared and "://" in shared:  # JAX can use a bucket, but jaxrel cannot
        shared = None
    try:
        parent = Path(chosen or shared or platformdirs.user_cache_dir("jaxrel")).expanduser()
        # Each user of a shared folder has a cache of their own in it.
        user = os.getuid() if hasattr(os, "getuid") else "programs"
        return DiskCache(parent.absolute() / f"jaxrel-{user}", float(megabytes) * 1e6)
    except (OSError, RuntimeError) as error:
        _warn(str(error))
        return None


def _warn(cause: str) -> None:
    warnings.warn(
        f"jaxrel cannot use its disk cache, so it will compile more often: {cause}. Set "
        "JAXREL_CACHE_DIR to another folder, or to nothing to do without",
        RuntimeWarning,
        stacklevel=1,
    )


def _source_files() -> list[str]:
    """All of jaxrel's source. Its three layers may be installed inside one another, or side by side."""
    layers = ("kernels", "problems")
    specs = map(importlib.util.find_spec, ("jaxrel", *(f"jaxrel.{layer}" for layer in layers)))
    found = []
    for root in (Path(str(spec.origin)).parent for spec in specs if spec):
        for folder, inner, names in os.walk(root):
            inner[:] = sorted(set(inner) - {"__pycache__", *layers})
            found += [f"{folder}/{n}" for n in sorted(names) if n.endswith((".py", ".json"))]
    return found


def _stamps(files: list[str]) -> list[tuple[int, int]]:
    """The size of each file, and when it was last changed."""
    return [(facts.st_size, facts.st_mtime_ns) for facts in map(os.stat, files)]


def _processor() -> list[str]:
    """What kind of processor this is. Code for another may not run, and machines may share a folder."""
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        first = itertools.takewhile(str.strip, lines)
        if facts := [line for line in first if line.startswith(_CPU_FACTS)]:
            return facts
    return [platform.node(), platform.machine(), platform.processor()]


def _libraries() -> list[object]:
    """The libraries' versions. Some are slow to import, so the stamp of their ``__init__`` serves."""
    specs = map(importlib.util.find_spec, _LIBRARIES)
    stamps = _stamps([spec.origin for spec in specs if spec and spec.origin])
    return [sys.version, jax.__version__, jaxlib.version.__version__, np.__version__, stamps]


def _is_private(facts: os.stat_result) -> bool:
    """Whether only this user can write to it. That matters because reading an entry runs its code."""
    return not hasattr(os, "getuid") or (facts.st_uid == os.getuid() and not facts.st_mode & 0o022)


class DiskCache:
    """A folder of at most ``limit`` bytes. Raises OSError if it cannot be made, or is not private."""

    def __init__(self, folder: Path, limit: float) -> None:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_private(folder.stat()):
            raise PermissionError(f"others can write to {folder}")
        self.folder = folder
        self._limit = limit
        self._files = _source_files()
        self._written = math.inf  # bytes since the folder was trimmed
        self._stamps = _stamps(self._files)
        self._warned = False
        if any(_IMPORTED_AT < changed <= time.time_ns() for _, changed in self._stamps):
            raise OSError("jaxrel's files have changed since it was imported")
        source = [
            (Path(file).name, hashlib.sha256(Path(file).read_bytes()).digest())
            for file in self._files
        ]
        self._version = hashlib.sha256(repr((source, _libraries(), _processor())).encode()).digest()

    def entry(self, *work: object) -> "Entry | None":
        describe = Describer()
        values = jax.config.values
        try:
            described = describe(work)
        except Indescribable:
            return None
        settings = [repr(values[name]) for name in _SETTINGS], os.environ.get("XLA_FLAGS")
        key = hashlib.sha256(repr((self._version, settings, described)).encode()).hexdigest()
        return Entry(self, key, describe)

    def store(self, path: Path, content: bytes) -> None:
        # If the source has been edited, a module that was imported since may not match the keys.
        if _stamps(self._files) != self._stamps:
            return
        self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # the user may have emptied it
        write_atomically(path, content, mode=0o600, durable=False)
        self._written += len(content)
        if self._written >= self._limit * _SHARE_BETWEEN_TRIMS:
            self._trim()

    def _trim(self) -> None:
        """Delete the entries that were used longest ago, leaving room until the next time."""
        self._written = 0.0
        bytes_left = self._limit * (1 - _SHARE_BETWEEN_TRIMS)
        files = {}
        for file in os.scandir(self.folder):
            with contextlib.suppress(OSError):  # another process may be tidying too
                files[Path(file)] = file.stat()
        for old in sorted(files, key=lambda old: -files[old].st_mtime_ns):
            bytes_left -= files[old].st_size
            if bytes_left < 0 and old.suffix == _SUFFIX:
                old.unlink(missing_ok=True)

    @contextlib.contextmanager
    def warning_on_failure(self) -> Iterator[None]:
        """No fault of the cache may end the work. The first is reported."""
        try:
            yield
        except Exception as error:  # pickling and loading may raise any type
            warned, self._warned = self._warned, True
            if not warned:
                _warn(f"{type(error).__name__}: {error}")


class Entry:
    """One file. The functions and objects of its work are stored as references to them."""

    def __init__(self, cache: DiskCache, key: str, describe: Describer) -> None:
        self.key = key
        self._cache = cache
        self._describe = describe
        self._path = cache.folder / f"{key}{_SUFFIX}"
        self._parts_of_work = dict(describe.described_objects)
        self.warning_on_failure = cache.warning_on_failure

    def _checksum(self, content: bytes) -> bytes:
        return hashlib.sha256(self.key.encode() + content).digest()

    def _reference(self, thing: object) -> str | None:
        """The digest that stands for a part of the work, or None for what must be pickled."""
        if callable(thing) or hasattr(thing, "__dataclass_fields__"):
            with contextlib.suppress(Indescribable):
                return digest if (digest := self._describe(thing)) in self._parts_of_work else None
        return None

    def read(self, decode: Callable[[Any], _Value] = lambda value: value) -> _Value | None:
        """What was written, once decoded. None if it is missing or damaged, and must be made again."""
        with self._cache.warning_on_failure(), contextlib.suppress(FileNotFoundError):
            with self._path.open("rb") as file:
                checksum, content = file.read(32), file.read()
                if not _is_private(os.fstat(file.fileno())) or checksum != self._checksum(content):
                    return None
            with contextlib.suppress(OSError):
                os.utime(self._path)  # the entries that were used longest ago are the first to go
            return decode(_Reader(zlib.decompress(content), self._parts_of_work).load())
        return None

    def write(self, make: Callable[[], object]) -> None:
        """Write all of the value that ``make`` gives, or nothing."""
        with self._cache.warning_on_failure():
            pickled = io.BytesIO()
            _Writer(pickled, self._reference).dump(make())
            content = zlib.compress(pickled.getvalue(), 1)
            self._cache.store(self._path, self._checksum(content) + content)


class _Writer(pickle.Pickler):
    def __init__(self, file: io.BytesIO, reference: Callable[[object], str | None]) -> None:
        super().__init__(file)
        self._reference = reference

    def persistent_id(self, thing: object) -> str | None:
        return self._reference(thing)


class _Reader(pickle.Unpickler):
    def __init__(self, content: bytes, parts_of_work: dict[str, object]) -> None:
        super().__init__(io.BytesIO(content))
        self._parts_of_work = parts_of_work

    def persistent_load(self, digest: str) -> object:
        return self._parts_of_work[digest]
