"""The SQLite file in which black boxes keep their answers. docs/black-boxes.md states its format.

Each operation opens the file anew, so threads and processes need share nothing, and a file that the
user deletes or replaces is noticed. SQLite's rollback journal is used, as its write-ahead log does not
work on a network's disks or in a folder that is read-only.
"""

import contextlib
import os
import sqlite3
import threading
import warnings
import zlib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from jaxrel.kernels.checks import InputError

FilePath = str | os.PathLike[str]
FORMAT = 1
_APPLICATION = int.from_bytes(b"jxrl")
_SMALLEST_PAGE = 512  # bytes. SQLite would take some smaller files for empty, and overwrite them.
_LONGEST_WAIT = 120.0  # seconds, for another process to end its write
_TABLE = """CREATE TABLE calls (
    model TEXT NOT NULL, point BLOB NOT NULL, answer TEXT NOT NULL, checksum INTEGER NOT NULL,
    PRIMARY KEY (model, point)
) WITHOUT ROWID"""
_HEADER = """SELECT application_id, user_version, (SELECT count(*) FROM sqlite_master)
FROM pragma_application_id, pragma_user_version"""
_stores: dict[Path, "CallStore"] = {}


class StoreError(InputError):
    """A store cannot be used. This is no fault of the point at which it was found."""


def _checksum(model: str, point: bytes, answer: bytes) -> int:
    return zlib.crc32(model.encode() + point + answer)


class CallStore:
    """A file of answers, by model and point.

    Attributes:
        path: Where it is.
        paid: How many points the boxes that use it have paid for in this process.
        reused: How many it has answered for them.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.paid = 0
        self.reused = 0
        self._lock = threading.Lock()
        self._unwritten: dict[tuple[str, bytes], str] = {}  # They go with the next write.
        self._write_error = ""
        self._warned = False
        self._sound_at: tuple[int, int] | None = None  # its `_stamp` when it was last known sound

    def __reduce__(self) -> tuple[object, ...]:
        return store_at, (self.path,)

    def __repr__(self) -> str:
        return f"<store {self.path}: {self.paid:,} calls paid for, {self.reused:,} reused>"

    def check(self) -> None:
        """Create the file, or refuse it now if it cannot be used."""
        with self._lock, self._explaining():
            if not self.path.exists():
                self._insert({})
            if (stamp := self._stamp()) != self._sound_at:
                with self._connection() as database:
                    database.execute("BEGIN")
                    self._has_table(database)
                    if database.execute("PRAGMA quick_check(1)").fetchone() != (b"ok",):
                        raise self._damaged()
                self._sound_at = stamp

    def read(self, model: str, points: Iterable[bytes]) -> dict[bytes, str]:
        """The answers that it has for these points."""
        query = "SELECT answer, checksum FROM calls WHERE model = ? AND point = ?"
        with self._lock, self._explaining():
            points = list(points)
            found = {p: self._unwritten[model, p] for p in points if (model, p) in self._unwritten}
            if not self.path.exists():
                return found
            with self._connection() as database:
                database.execute("BEGIN")
                for point in points if self._has_table(database) else ():
                    for answer, checksum in database.execute(query, (model, point)):
                        is_text = isinstance(answer, bytes)
                        if not is_text or checksum != _checksum(model, point, answer):
                            raise self._damaged()
                        found[point] = answer.decode()
            return found

    def write(self, model: str, answers: Mapping[bytes, str]) -> None:
        """Put answers on the disk. If that fails they stay in memory, as each has cost a call."""
        with self._lock:
            self._unwritten |= {(model, point): answer for point, answer in answers.items()}
            try:
                self._insert(self._unwritten)
            except (sqlite3.Error, OSError, StoreError) as error:
                self._write_error = str(error)
            else:
                self._unwritten.clear()
                self._warned = False

    def warn_if_unwritten(self) -> None:
        """Writes may happen in a pool's thread, where a warning would not reach the caller."""
        with self._lock:
            if not self._unwritten or self._warned:
                return
            self._warned = True
        warnings.warn(
            f"the store {self.path} cannot be written ({self._write_error}). The work goes on, but "
            "its new calls are kept only in memory until a later write succeeds",
            RuntimeWarning,
            stacklevel=2,
        )

    def _insert(self, answers: Mapping[tuple[str, bytes], str]) -> None:
        was_sound = self.path.exists() and self._stamp() == self._sound_at
        with self._connection() as database:
            database.execute("BEGIN IMMEDIATE")
            if not self._has_table(database):
                database.execute(f"PRAGMA application_id = {_APPLICATION}")
                database.execute(f"PRAGMA user_version = {FORMAT}")
                database.execute(_TABLE)
            database.executemany(
                "INSERT OR IGNORE INTO calls VALUES (?, ?, ?, ?)",
                ((*key, text, _checksum(*key, text.encode())) for key, text in answers.items()),
            )
            database.execute("COMMIT")
        if was_sound:
            self._sound_at = self._stamp()

    def _stamp(self) -> tuple[int, int]:
        status = self.path.stat()
        return status.st_size, status.st_mtime_ns

    def _connection(self) -> contextlib.closing[sqlite3.Connection]:
        """Closing it undoes what was not committed. A read-only file is opened for reading."""
        if self.path.is_file() and 0 < self.path.stat().st_size < _SMALLEST_PAGE:
            raise self._foreign()
        database = sqlite3.connect(self.path, _LONGEST_WAIT, isolation_level=None)
        database.text_factory = bytes  # so that damaged text fails its checksum, and not decoding
        return contextlib.closing(database)

    def _has_table(self, database: sqlite3.Connection) -> bool:
        """False for an empty database. Any other that is not a store of this format is refused."""
        application, version, tables = database.execute(_HEADER).fetchone()
        if not (application or version or tables):
            return False
        if application != _APPLICATION:
            raise self._foreign()
        if version > FORMAT:
            raise StoreError(
                f"the store {self.path} has format {version}, and this jaxrel reads format "
                f"{FORMAT}. Upgrade jaxrel, or name another file"
            )
        if version < FORMAT or not tables or self.path.stat().st_size % _SMALLEST_PAGE:
            raise self._damaged()
        return True

    def _foreign(self) -> StoreError:
        return StoreError(
            f"{self.path} is not a store of jaxrel's calls, and was left as it is. Name another file"
        )

    def _damaged(self) -> StoreError:
        return StoreError(
            f"the store {self.path} is damaged, and was left as it is. Restore it from a copy, or "
            "name another file"
        )

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            code = getattr(error, "sqlite_errorname", "")
            if code == "SQLITE_NOTADB":
                raise self._foreign() from None
            if code.startswith("SQLITE_CORRUPT"):
                raise self._damaged() from None
            cause = error if self.path.parent.is_dir() else "its folder does not exist"
            cause = "it is a folder" if self.path.is_dir() else cause
            raise StoreError(f"the store {self.path} cannot be opened: {cause}") from None


def store_at(path: Path) -> CallStore:
    """This process's one `CallStore` for an absolute path."""
    return _stores.setdefault(path, CallStore(path))


def stores_in_use() -> list[CallStore]:
    """The stores that black boxes have used in this process."""
    return [store for store in _stores.values() if store.paid or store.reused]
