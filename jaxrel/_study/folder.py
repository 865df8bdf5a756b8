"""A study on disk. A file appears whole or not at all, and a finished piece never changes."""

import contextlib
import json
import os
import re
import uuid
import warnings
from collections.abc import Callable, Container, Iterator
from pathlib import Path
from typing import Any

from jaxrel._study import manifest as manifests
from jaxrel._study.manifest import FORMAT, Manifest
from jaxrel._study.pieces import COLUMNS, Piece, decoded, encoded
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.files import read_replaceable, write_atomically

_PLAN_COPIES = ("study.json", "runs/study.json")
_PIECE = re.compile(r"(\d+)-(\d+)\.npz")
_CELL = re.compile(r"[0-9a-f]{16}-[0-9a-f]{16}")
# Arrays stay in memory up to this many bytes, and the rest are read when they are asked for.
_KEPT_BYTES = 2**25
_LOCK_SECONDS = 10

_Doubts = dict[str, str]  # by the id of a problem or an algorithm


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
    """None if it is damaged."""
    try:
        return decoded(read_replaceable(path), path.parent.name, numbers, wanted)
    except OSError as error:
        raise FolderError(f"cannot read {path}: {error.strerror}") from None


class Folder:
    def __init__(self, path: Any) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"a study's folder must be a path, not {path!r}")
        self.path = Path(path).expanduser()
        self.damaged: list[str] = []
        self._room = _KEPT_BYTES

    def read_plan(self) -> Manifest | None:
        """None if the folder holds no study."""
        faults = []
        for name in _PLAN_COPIES:
            try:
                plan = json.loads(read_replaceable(self.path / name))
                if plan["format"] == FORMAT:
                    _check_shape(plan)
            except (FileNotFoundError, NotADirectoryError):
                continue
            except OSError as error:
                raise FolderError(f"cannot read {self.path / name}: {error.strerror}") from None
            except (ValueError, KeyError, TypeError, AttributeError):
                faults.append(self.path / name)
                continue
            if plan["format"] != FORMAT:
                raise InputError(
                    f"{self.path} has the study format {plan['format']}, and this release of "
                    f"jaxrel reads up to {FORMAT}: upgrade it"
                )
            if faults and not self.damaged:
                self._report(faults[0], "so its copy is used")
            return plan
        if faults or any(self.path.glob("runs/*-*/*-*.npz")):
            raise InputError(
                f"{self.path / _PLAN_COPIES[0]} is damaged, missing or not a study's, so the "
                "folder cannot be used: restore that file, or name another folder"
            )
        return None

    def _has_locks(self) -> bool:
        """Tried on a file that nobody else has, as a missing lock can look like one that is held."""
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
    def _locked(self) -> Iterator[None]:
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

    def _write_plan(self, plan: Manifest) -> None:
        for name in _PLAN_COPIES:
            write_whole(self.path / name, json.dumps(plan, indent=1).encode())

    def join(
        self, asked: Manifest, check: Callable[[Manifest, Manifest, _Doubts], _Doubts]
    ) -> Manifest:
        """Add a request to the stored plan, and return it with the stored ids.

        ``check`` is given that, the stored plan and the doubts. It may refuse them, and returns the
        doubts that remain.
        """

        def joined(stored: Manifest | None) -> tuple[Manifest, Manifest, _Doubts]:
            return manifests.merged(stored or asked, asked, lambda cell: bool(self.files(cell)))

        whole, renamed, doubts = joined(stored := self.read_plan())
        for doubt in check(renamed, stored or asked, doubts).values():
            warnings.warn(doubt, RuntimeWarning, stacklevel=4)
        if whole != stored or self.damaged:
            with self._locked():
                whole, renamed, _ = joined(self.read_plan())
                self._write_plan(whole)
        return renamed

    def note_changing(self, paths: dict[str, list[str]]) -> None:
        """Record the values that an entry's own code changes, such as a count of its calls, by its id."""
        with self._locked():
            if (plan := self.read_plan()) is not None:
                for record in (*plan["problems"], *plan["algorithms"]):
                    if record["id"] in paths:
                        record["changing"] = sorted(
                            {*record.get("changing", ()), *paths[record["id"]]}
                        )
                self._write_plan(plan)

    def files(self, cell: str) -> list[tuple[Path, range]]:
        """Those that are named as pieces, with their runs."""
        try:
            names = sorted(os.listdir(folder := self.path / "runs" / cell))  # noqa: PTH208  it is far quicker
        except (FileNotFoundError, NotADirectoryError):
            return []
        except OSError as error:
            raise FolderError(f"cannot read {error.filename}: {error.strerror}") from None
        matches = filter(None, map(_PIECE.fullmatch, names))
        return [(folder / match[0], range(int(match[1]), int(match[2]))) for match in matches]

    def _report(self, path: Path, consequence: str) -> None:
        self.damaged.append(str(path.relative_to(self.path)))
        warnings.warn(f"{path} is damaged, {consequence}", RuntimeWarning, stacklevel=5)

    def _lightened(self, piece: Piece, path: Path) -> Piece:
        self._room -= sum(array.nbytes for array in piece.arrays.values())
        arrays = {k: v for k, v in piece.arrays.items() if self._room > 0 or k in COLUMNS}
        if self._room <= 0:
            arrays["status"] = arrays["status"].astype(bytes)
        return piece._replace(arrays=arrays, path=path)

    def pieces(self, cell: str, mend: bool = False, skip: Container[Any] = ()) -> list[Piece]:
        """The sound pieces, but for the paths to ``skip``. With ``mend``, a damaged one is set aside."""
        found = []
        for path, numbers in (file for file in self.files(cell) if file[0] not in skip):
            if (
                piece := read_piece(path, numbers, None if self._room > 0 else COLUMNS)
            ) is not None:
                found.append(self._lightened(piece, path))
                continue
            self._report(path, "and is computed again" if mend else "so its runs are left out")
            if mend:
                with contextlib.suppress(OSError):
                    path.replace(path.with_suffix(".damaged"))
        return found

    def save(self, cell: str, piece: Piece) -> Piece:
        """Return what is kept of it in memory."""
        path = self.path / "runs" / cell / f"{piece.numbers.start:06}-{piece.numbers.stop:06}.npz"
        write_whole(path, encoded(cell, piece))
        return self._lightened(piece, path)

    def failure(self, cell: str) -> str | None:
        with contextlib.suppress(OSError):
            return (self.path / "runs" / cell / "failure.txt").read_text("utf-8", "replace")
        return None

    def note_failure(self, cell: str, message: str | None) -> None:
        path = self.path / "runs" / cell / "failure.txt"
        if message is not None:
            write_whole(path, message.encode("utf-8", "replace"))
        else:
            with contextlib.suppress(OSError):
                path.unlink()


def _check_shape(plan: Manifest) -> None:
    names = [record["name"] for part in ("problems", "algorithms") for record in plan[part]]
    counts = [plan["cells"][name] for name, _, _ in manifests.cells(plan)]
    sound = all(map(_CELL.fullmatch, plan["cells"])) and len(counts) == len(plan["cells"])
    if not (sound and names and "seed" in plan["settings"] and min(counts) > 0):
        raise ValueError
