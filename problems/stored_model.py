"""The key under which a store keeps a function's answers. Any change to the model gives another key.

A function may change what it holds, as when it counts its calls or keeps its last solution. That is
taken not to change its answers. So the function is examined before and after each batch of calls, and
what changed in between counts with the value that it had before. Any other change makes a new model.
"""

import dataclasses
import functools
import hashlib
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax

from jaxrel.problems.call_store import StoreError
from jaxrel.problems.identity import CODE, UNKNOWN, USE_OF, hash_parts, python_version
from jaxrel.problems.model_walk import ModelWalk

_NONE = hash_parts(None)
_COARSEST_CLOCK = 3e9  # ns. A file that is newer might change again and keep its time.
# These two hold for the whole process, since many boxes may share one counter.
# For the digest of all that a function held after its own calls, the digest that it counts as.
_same_whole: dict[str, str] = {}
# The same for one value, by the digest of the code, the value's path and its own digest.
_same_value: dict[tuple[str, str, str], str] = {}


class ModelState(NamedTuple):
    """A model as it stood before a batch of calls."""

    found: dict[str, str]  # its identity
    digest: str  # of that, with the function's own changes undone
    declared: tuple[object, ...]

    @property
    def key(self) -> str:
        parts = python_version(), self.digest, self.declared
        return hashlib.blake2b(repr(parts).encode(), digest_size=16).hexdigest()


def _whole(found: dict[str, str]) -> str:
    return hash_parts(sorted(found.items()))


def _code(found: dict[str, str]) -> str:
    return _whole({path: mark for path, mark in found.items() if path.endswith(CODE)})


@functools.lru_cache(maxsize=4096)
def _contents_digest(path: Path, stamp: tuple[int, ...]) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _file_digest(path: Path) -> str:
    if path.is_dir():
        inner = (own for own in sorted(path.iterdir()) if own.name != "__pycache__")
        return hash_parts([(own.name, _file_digest(own)) for own in inner])
    status = path.stat()
    stamp = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
    is_new = time.time_ns() - max(stamp[2:]) < _COARSEST_CLOCK
    return (_contents_digest.__wrapped__ if is_new else _contents_digest)(path, stamp)


@dataclasses.dataclass(frozen=True)
class StoredModel:
    """A function, with the user's label and files for the parts that Python cannot see."""

    function: Callable[..., object]
    version: str | None
    files: tuple[Path, ...]

    def declared(self) -> tuple[object, ...]:
        """Files count by their contents, so that a project may be moved."""
        try:
            return self.version, *map(_file_digest, self.files)
        except OSError as error:
            raise StoreError(
                f"depends_on names {error.filename}, which cannot be read: {error.strerror}"
            ) from None

    def has_same_files(self, before: ModelState) -> bool:
        try:
            return self.declared() == before.declared
        except StoreError:
            return False

    def state(self) -> ModelState:
        found = self._examine()
        self._refuse_unseen([path for path, mark in found.items() if mark == UNKNOWN])
        digest = _same_whole.get(_whole(found))
        if digest is None:
            code = _code(found)
            digest = _whole(
                {p: _same_value.get((code, p, mark), mark) for p, mark in found.items()}
            )
        return ModelState(found, digest, self.declared())

    def note_own_changes(self, before: ModelState) -> None:
        after = self._examine()
        if after == before.found:
            return
        _same_whole.setdefault(_whole(after), before.digest)
        code = _code(before.found)
        for path, mark in before.found.items():
            # What replaces a None is likely a cache, which is right only for the other values of now.
            if mark != _NONE and after.get(path, mark) != mark:
                first = _same_value.setdefault((code, path, mark), mark)
                _same_value.setdefault((code, path, after[path]), first)

    @property
    def _name(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)

    def _examine(self) -> dict[str, str]:
        walk = ModelWalk()
        try:
            walk.visit("function", self.function)
        except (jax.errors.TracerArrayConversionError, jax.errors.UnexpectedTracerError):
            raise StoreError(
                f"the black box {self._name} reads a number of a sweep or of a JAX transform from "
                "outside. Pass it in as an argument instead"
            ) from None
        return walk.found

    def _refuse_unseen(self, paths: list[str]) -> None:
        unseen = sorted(path for path in paths if not (self.files and USE_OF in path))
        if unseen and self.version is None:
            remedy = "Give it a version, a label that you change whenever that part changes"
            if USE_OF in unseen[0]:
                remedy += ", or name the files that it reads and runs in depends_on"
            part = self._name + unseen[0].removeprefix("function")
            raise StoreError(
                f"a store could not tell if the black box {self._name} changed, as {part} cannot be "
                f"examined. {remedy}"
            )
