"""Users' own files.

`load` hands a TOML file to `models`, and an Open-PSA or Galileo file to `fault_trees`. A model may name CSV
files and workbooks, which `tables` reads. The modules here hold what those folders share: `text`
decodes a file, `messages` words the refusals and notes, and `missions` turns lives into a system.
The readers are imported on first use, as pydantic is slow to import.
"""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Literal, overload

from jaxrel._files.messages import at
from jaxrel._files.study_arguments import StudyArguments
from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError

if TYPE_CHECKING:
    from jaxrel._files.models.loading import LoadedModel
    from jaxrel._files.models.source import Record
    from jaxrel._systems.model import SystemModel
    from jaxrel.problems.problem import Problem
    from jaxrel.problems.structural.design import DesignProblem
    from jaxrel.problems.structural.limit_state import LimitState


_Path = str | os.PathLike[str]
_TREE = re.compile(r"(?P<file>.*\.(?P<format>xml|dft|galileo))(?:#(?P<gate>.*))?", re.IGNORECASE)


def load_model(
    path: _Path | Sequence[_Path], *, time: float | None = None, work_limit: int | None = None
) -> "Problem | LimitState | DesignProblem | SystemModel | StudyArguments":
    """Read a model from a TOML file, whose keys tell its kind, or a fault tree from Open-PSA or Galileo.

    Formulas are parsed, never run as code. A model that names a Python function runs that file.

    Args:
        path: The file. "tree.xml#gate" picks a gate of a fault tree. A list names the files of one
            Open-PSA model.
        time: The mission time of a system, in place of that in its constants.
        work_limit: The most steps that a system's decision diagram may take.

    Returns:
        A `Problem`, a `LimitState`, a `DesignProblem`, a `SystemModel`, or for a study a dict of
        the keyword arguments of `run_study`. A type checker learns which from `isinstance`.

    Raises:
        InputError: With the file, the key or row, what was found and what is allowed.
    """
    return load(path, None, time, work_limit)


@overload
def load(path: str | os.PathLike[str], kind: Literal["study"]) -> StudyArguments: ...
@overload
def load(
    path: _Path | Sequence[_Path],
    kind: str | None = None,
    time: float | None = None,
    work_limit: int | None = None,
    record: "Record | None" = None,
) -> "LoadedModel": ...
def load(
    path: _Path | Sequence[_Path],
    kind: str | None = None,
    time: float | None = None,
    work_limit: int | None = None,
    record: "Record | None" = None,
) -> "LoadedModel":
    """Read a model that must be of one ``kind``: "problem", "limit state", "design", "system" or "study"."""
    paths = [path] if isinstance(path, str) or not isinstance(path, Sequence) else list(path)
    if not paths or not all(isinstance(own, str | os.PathLike) for own in paths):
        raise InputError(f"the model must be the path of a TOML file, not {path!r}")
    file, *others = map(Path, paths)
    time = None if time is None else checks.real_number("time", time, 0)
    tree = _TREE.fullmatch(file.name)
    if others and not (tree and tree["format"].lower() == "xml"):
        raise InputError(f"{file}: only an Open-PSA model can be in several files")
    if tree is None:
        from jaxrel._files.models import loading

        return loading.load(file, kind, time, work_limit, record)
    from jaxrel._files.fault_trees import galileo, open_psa

    with at(file):
        if kind not in (None, "system"):
            raise InputError(f"this is a fault tree, not a {kind}. Use `jaxrel system`")
        first, gate = file.with_name(tree["file"]), tree["gate"] or ""
        if tree["format"].lower() == "xml":
            return open_psa.load([first, *others], gate, time, work_limit)
        return galileo.load(first, gate, time, work_limit)


# A problem is asked for only by the name of a file, as the catalogue's need a dimension.
@overload
def named(name: str, kind: Literal["problem"]) -> "tuple[Problem, Record]": ...
@overload
def named(name: str, kind: Literal["limit state"]) -> "tuple[LimitState | str, Record | None]": ...
@overload
def named(name: str, kind: Literal["design"]) -> "tuple[DesignProblem | str, Record | None]": ...
@overload
def named(
    name: str,
    kind: Literal["system"],
    time: float | None = None,
    work_limit: int | None = None,
    others: Sequence[Path] = (),
) -> "tuple[SystemModel | str, Record | None]": ...
def named(
    name: str,
    kind: str,
    time: float | None = None,
    work_limit: int | None = None,
    others: Sequence[Path] = (),
) -> "tuple[LoadedModel | str, Record | None]":
    """Load the file that a command's argument names, with the `Record` of its reading.

    A name from the catalogue is returned as it is, with no record.
    """
    if not (is_file(name) or others):
        return name, None
    from jaxrel._files.models.source import Record

    record = Record()
    return load([name, *others], kind, time, work_limit, record), record


def is_file(name: str) -> bool:
    """Whether a command's argument means a file, and not an entry of the catalogue."""
    return "." in name or os.path.isfile(name)  # noqa: PTH113  Path raises on a very long name
