"""A study on disk. A file appears whole or not at all, and a finished piece never changes."""

import contextlib
import json
import os
import re
import uuid
import warnings
from collections.abc import Callable, Container, Iterator
from pathlib import Path
from typing import NamedTuple

from jaxrel._study.manifest import FORMAT, Doubts, MergedManifest, cells, merge
from jaxrel._study.pieces import COLUMNS, Piece, decode_piece, encode_piece
from jaxrel._study.records import Manifest
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.files import read_replaceable, write_atomically

_MANIFEST_COPIES = ("study.json", "runs/study.json")
_PIECE = re.compile(r"(\d+)-(\d+)\.npz")
_CELL = re.compile(r"[0-9a-f]{16}-[0-9a-f]{16}")
# Arrays stay in memory up to this many bytes, and the rest are read when they are asked for.
_IN_MEMORY_BYTES = 2**25
_LOCK_SECONDS = 10


class PieceFile(NamedTuple):
    path: Path
    numbers: range  # of its runs, as its name gives them


class FolderError(InputError, OSError):
    """A folder cannot be read or written."""


def write_whole(path: Path, content: bytes) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, content)
    except OSError as error:
        raise _cannot_write(path.parent, error) from None


def _cannot_write(folder: Path, error: OSError) -> FolderError:
    return FolderError(
        f"cannot write into {folder}: {error.strerror or error}. What was finished is kept, "
        "so put that right and run again"
    )


def read_piece(path: Path, numbers: range, wanted: Container[str] | None) -> Piece | None:
    """The piece with the ``wanted`` arrays, or None if its file is damaged."""
    try:
        return decode_piece(read_replaceable(path), path.parent.name, numbers, wanted)
    except OSError as error:
        raise FolderError(f"cannot read {path}: {error.strerror}") from None


class Folder:
    def __init__(self, path: str | os.PathLike[str] | None) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"a study's folder must be a path, not {path!r}")
        self.path = Path(path).expanduser()
        self.damaged: list[str] = []
        self._bytes_left = _IN_MEMORY_BYTES

    def read_manifest(self) -> Manifest | None:
        """None if the folder holds no study."""
        unreadable = []
        for name in _MANIFEST_COPIES:
            try:
                manifest = json.loads(read_replaceable(self.path / name))
                if manifest["format"] == FORMAT:
                    _check_shape(manifest)
            except (FileNotFoundError, NotADirectoryError):
                continue
            except OSError as error:
                raise FolderError(f"cannot read {self.path / name}: {error.strerror}") from None
            except (ValueError, KeyError, TypeError, AttributeError):
                unreadable.append(self.path / name)
                continue
            if manifest["format"] != FORMAT:
                raise InputError(
                    f"{self.path} has the study format {manifest['format']}, and this release of "
                    f"jaxrel reads up to {FORMAT}: upgrade it"
                )
            if unreadable and not self.damaged:
                self._warn_of_damage(unreadable[0], "so its copy is used")
            return manifest
        if unreadable or any(self.path.glob("runs/*-*/*-*.npz")):
            raise InputError(
                f"{self.path / _MANIFEST_COPIES[0]} is damaged, missing or not a study's, so the "
                "folder cannot be used: restore that file, or name another folder"
            )
        return None

    def _has_locks(self) -> bool:
        """Try locking a new file, as a file system without locks can look like a lock that is held."""
        import filelock

        trial = self.path / f".{uuid.uuid4().hex}.lock"
        try:
            with filelock.FileLock(trial).acquire(0):
                return True
        except (NotImplementedError, OSError):
            return False
        finally:
            with contextlib.suppress(OSError):
                trial.unlink()

    @contextlib.contextmanager
    def _lock(self) -> Iterator[None]:
        """Some file systems have no locks, and then a file's presence serves as one."""
        import filelock

        lock: filelock.BaseFileLock
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            if self._has_locks():
                lock, remedy = filelock.FileLock(self.path / ".lock"), "Run again when it is done"
            else:
                lock = filelock.SoftFileLock(self.path / ".busy")
                remedy = "If no study is writing to it, delete .busy there"
            held = lock.acquire(_LOCK_SECONDS)
        except filelock.Timeout:
            raise FolderError(
                f"{self.path} has been locked by another writer for {_LOCK_SECONDS:g} s. {remedy}"
            ) from None
        except OSError as error:
            raise _cannot_write(self.path, error) from None
        with held:
            yield

    def _write_manifest(self, manifest: Manifest) -> None:
        for name in _MANIFEST_COPIES:
            write_whole(self.path / name, json.dumps(manifest, indent=1).encode())

    def add_request(
        self, request: Manifest, check: Callable[[Manifest, Manifest, Doubts], Doubts]
    ) -> Manifest:
        """Merge a request into the stored manifest, and return the request with the stored ids.

        ``check(request, stored, doubts)`` is called before anything is written. It may refuse the
        request, and returns the doubts to warn of.
        """

        def merge_into(stored: Manifest | None) -> MergedManifest:
            return merge(stored or request, request, lambda cell: bool(self.files(cell)))

        stored = self.read_manifest()
        merged = merge_into(stored)
        for doubt in check(merged.request, stored or request, merged.doubts).values():
            warnings.warn(doubt, RuntimeWarning, stacklevel=4)
        if merged.whole != stored or self.damaged:
            with self._lock():
                # Another process may have written the manifest since it was read.
                merged = merge_into(self.read_manifest())
                self._write_manifest(merged.whole)
        return merged.request

    def save_changing_paths(self, paths: dict[str, list[str]]) -> None:
        """Record the values that an entry's own code changes, such as a count of its calls, by its id."""
        with self._lock():
            if (manifest := self.read_manifest()) is not None:
                for record in (*manifest["problems"], *manifest["algorithms"]):
                    if record["id"] in paths:
                        record["changing"] = sorted(
                            {*record.get("changing", ()), *paths[record["id"]]}
                        )
                self._write_manifest(manifest)

    def files(self, cell: str) -> list[PieceFile]:
        """The files of a cell that are named as pieces. None of them is opened."""
        folder = self.path / "runs" / cell
        try:
            names = sorted(os.listdir(folder))  # noqa: PTH208  it is far quicker
        except (FileNotFoundError, NotADirectoryError):
            return []
        except OSError as error:
            raise FolderError(f"cannot read {error.filename}: {error.strerror}") from None
        matches = filter(None, map(_PIECE.fullmatch, names))
        return [
            PieceFile(folder / match[0], range(int(match[1]), int(match[2]))) for match in matches
        ]

    def _warn_of_damage(self, path: Path, consequence: str) -> None:
        self.damaged.append(str(path.relative_to(self.path)))
        warnings.warn(f"{path} is damaged, {consequence}", RuntimeWarning, stacklevel=5)

    def _drop_large_arrays(self, piece: Piece, path: Path) -> Piece:
        """Once the allowance of memory is spent, the points and histories are left in the file."""
        self._bytes_left -= sum(array.nbytes for array in piece.arrays.values())
        arrays = {k: v for k, v in piece.arrays.items() if self._bytes_left > 0 or k in COLUMNS}
        if self._bytes_left <= 0:
            arrays["status"] = arrays["status"].astype(bytes)
        return piece._replace(arrays=arrays, path=path)

    def pieces(
        self, cell: str, set_damaged_aside: bool = False, skip: Container[Path | None] = ()
    ) -> list[Piece]:
        """Read the undamaged pieces of a cell, but for those whose paths are in ``skip``."""
        found = []
        for path, numbers in self.files(cell):
            if path in skip:
                continue
            piece = read_piece(path, numbers, None if self._bytes_left > 0 else COLUMNS)
            if piece is not None:
                found.append(self._drop_large_arrays(piece, path))
                continue
            self._warn_of_damage(
                path, "and is computed again" if set_damaged_aside else "so its runs are left out"
            )
            if set_damaged_aside:
                with contextlib.suppress(OSError):
                    path.replace(path.with_suffix(".damaged"))
        return found

    def save(self, cell: str, piece: Piece) -> Piece:
        """Write a piece, and return the part of it that stays in memory."""
        path = self.path / "runs" / cell / f"{piece.numbers.start:06}-{piece.numbers.stop:06}.npz"
        write_whole(path, encode_piece(cell, piece))
        return self._drop_large_arrays(piece, path)

    def _failure_path(self, cell: str) -> Path:
        return self.path / "runs" / cell / "failure.txt"

    def read_failure(self, cell: str) -> str | None:
        with contextlib.suppress(OSError):
            return self._failure_path(cell).read_text("utf-8", "replace")
        return None

    def save_failure(self, cell: str, message: str) -> None:
        write_whole(self._failure_path(cell), message.encode("utf-8", "replace"))

    def clear_failure(self, cell: str) -> None:
        with contextlib.suppress(OSError):
            self._failure_path(cell).unlink()


def _check_shape(manifest: Manifest) -> None:
    """Raise some error if JSON that was read as a manifest is none."""
    names = [record["name"] for record in (*manifest["problems"], *manifest["algorithms"])]
    counts = [manifest["cells"][name] for name, _, _ in cells(manifest)]
    sound = all(map(_CELL.fullmatch, manifest["cells"])) and len(counts) == len(manifest["cells"])
    if not (sound and names and "seed" in manifest["settings"] and min(counts) > 0):
        raise ValueError
