"""A study on disk. A file appears whole or not at all, and a finished piece never changes."""

import contextlib
import io
import json
import os
import re
import uuid
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxrel._study import manifest as manifests
from jaxrel._study.manifest import FORMAT, Manifest
from jaxrel.kernels.checks import InputError

_PLAN_COPIES = ("study.json", "runs/study.json")
_PIECE = re.compile(r"(\d+)-(\d+)\.npz")
_CELL = re.compile(r"[0-9a-f]{16}-[0-9a-f]{16}")


class FolderError(InputError, OSError):
    """A folder cannot be read or written."""


class Piece(NamedTuple):
    """Consecutive runs of one cell: arrays with a row for each, and what computed them."""

    numbers: range
    arrays: dict[str, np.ndarray]
    about: dict[str, Any]


def write_whole(path: Path, content: bytes) -> None:
    """Write beside the file, reach the disk, and then take its name."""
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise _cannot_write(path.parent, error) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _cannot_write(folder: Path, error: OSError) -> FolderError:
    return FolderError(
        f"cannot write into {folder}: {error.strerror or error}. What was finished is kept, "
        "so put that right and run again"
    )


class Folder:
    def __init__(self, path: Any) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"a study's folder must be a path, not {path!r}")
        self.path = Path(path).expanduser()
        self.damaged: list[str] = []

    def read_plan(self) -> Manifest | None:
        """None if the folder holds no study."""
        faults = []
        for name in _PLAN_COPIES:
            try:
                plan = json.loads((self.path / name).read_bytes())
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

    def join(self, asked: Manifest) -> Manifest:
        """Add a request to the stored plan, and return it with the stored ids."""
        import filelock

        def joined() -> tuple[Manifest, Manifest, bool]:
            stored = self.read_plan()
            whole, renamed = manifests.merged(
                stored or asked, asked, lambda cell: any(self._files(cell))
            )
            return whole, renamed, whole != stored or bool(self.damaged)

        whole, renamed, changed = joined()
        if changed:
            try:
                self.path.mkdir(parents=True, exist_ok=True)
                with filelock.FileLock(self.path / ".lock"):
                    whole, renamed, _ = joined()
                    for name in _PLAN_COPIES:
                        write_whole(self.path / name, json.dumps(whole, indent=1).encode())
            except OSError as error:
                raise (
                    error if isinstance(error, FolderError) else _cannot_write(self.path, error)
                ) from None
        return renamed

    def _files(self, cell: str) -> Iterator[tuple[Path, range]]:
        for path in sorted((self.path / "runs" / cell).glob("*.npz")):
            if match := _PIECE.fullmatch(path.name):
                yield path, range(int(match[1]), int(match[2]))

    def _report(self, path: Path, consequence: str) -> None:
        self.damaged.append(str(path.relative_to(self.path)))
        warnings.warn(f"{path} is damaged, {consequence}", RuntimeWarning, stacklevel=5)

    def pieces(self, cell: str, mend: bool = False) -> list[Piece]:
        """The sound pieces. With ``mend``, a damaged one is set aside."""
        found = []
        for path, numbers in self._files(cell):
            try:
                content = path.read_bytes()
            except OSError as error:
                raise FolderError(f"cannot read {path}: {error.strerror}") from None
            if (piece := _decoded(content, cell, numbers)) is not None:
                found.append(piece)
                continue
            self._report(path, "and is computed again" if mend else "so its runs are left out")
            if mend:
                with contextlib.suppress(OSError):
                    path.replace(path.with_suffix(".damaged"))
        return found

    def save(self, cell: str, piece: Piece) -> None:
        first, stop = piece.numbers.start, piece.numbers.stop
        place = {"cell": cell, "first": first, "stop": stop, "arrays": sorted(piece.arrays)}
        arrays: dict[str, Any] = {
            "about": np.array(json.dumps(piece.about | place)),
            **piece.arrays,
        }
        np.savez(content := io.BytesIO(), **arrays)
        write_whole(self.path / "runs" / cell / f"{first:06}-{stop:06}.npz", content.getvalue())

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


def _decoded(content: bytes, cell: str, numbers: range) -> Piece | None:
    try:
        # Reading a member of the archive checks its CRC.
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            arrays = dict(archive)
        about = json.loads(str(arrays.pop("about")))
        placed = [about.pop(key) for key in ("cell", "first", "stop")] == [
            cell,
            numbers.start,
            numbers.stop,
        ]
        whole = sorted(arrays) == about.pop("arrays") and {len(a) for a in arrays.values()} == {
            len(numbers)
        }
    except Exception:  # damage shows as a fault of any layer: the archive, a header or the JSON
        return None
    return Piece(numbers, arrays, about) if placed and whole else None
