"""Users' own files. The readers are imported on first use, as pydantic is slow to import."""

import os
from pathlib import Path
from typing import Any

from jaxrel.kernels.checks import InputError


def load_model(
    path: str | os.PathLike[str], *, time: float | None = None, work_limit: int | None = None
) -> Any:
    """Read a model from a TOML file, whose keys tell its kind, or a fault tree from Open-PSA XML.

    Formulas are parsed, never run as code. A model that names a Python function runs that file.

    Args:
        path: The file. "tree.xml#gate" picks a gate of a fault tree.
        time: The mission time of a system, in place of that in its constants.
        work_limit: The most steps that a system's decision diagram may take.

    Returns:
        A `Problem`, a `LimitState`, a `SystemModel`, or for a study a dict of the keyword
        arguments of `run_study`.

    Raises:
        InputError: With the file, the key or row, what was found and what is allowed.
    """
    return load(path, None, time, work_limit)


def load(
    path: str | os.PathLike[str],
    kind: str | None = None,
    time: float | None = None,
    work_limit: int | None = None,
    record: Any = None,
) -> Any:
    """Read a model that must be of one ``kind``: "problem", "limit state", "system" or "study"."""
    from jaxrel._files.models import loading

    if not isinstance(path, str | os.PathLike):
        raise InputError(f"the model must be the path of a TOML file, not {path!r}")
    return loading.load(Path(path), kind, time, work_limit, record)


def named(
    name: str, kind: str, time: float | None = None, work_limit: int | None = None
) -> tuple[Any, Any]:
    """The model that a command's argument means, and for a file the `Record` of its reading."""
    if not is_file(name):
        return name, None
    from jaxrel._files.models.source import Record

    return load(name, kind, time, work_limit, record := Record()), record


def is_file(name: str) -> bool:
    """Whether a command's argument means a file, and not an entry of the catalogue."""
    return "." in name or os.path.isfile(name)  # noqa: PTH113  Path raises on a very long name
