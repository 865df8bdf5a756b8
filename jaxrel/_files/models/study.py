"""The file of a study."""

import dataclasses
import fnmatch
import functools
import itertools
import math
from collections.abc import Callable
from typing import Annotated, Any

import pydantic
from pydantic import Field

from jaxrel import algorithms
from jaxrel._files.models import schema
from jaxrel._files.models.schema import LIST, NUMBER, TABLE, TEXT, Count, Natural
from jaxrel._files.models.source import Source
from jaxrel._files.text import at, shown
from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.problems import catalog

_LARGEST_GRID = 10_000
_Counts = Annotated[
    Annotated[Count, NUMBER] | Annotated[list[Count], Field(min_length=1), LIST],
    schema.either("a whole number, or a list of them", NUMBER),
]


class _Problem(schema.Keys):
    model_config = pydantic.ConfigDict(extra="allow")

    name: str
    dim: _Counts | None = None
    shift: Natural | None = None
    vouch: str | None = None


class _Algorithm(schema.Keys):
    model_config = pydantic.ConfigDict(extra="allow")

    name: str | None = None
    python: str | None = None
    label: str | None = None
    vouch: str | None = None
    population: _Counts | None = None


_NAME_OR_TABLE = schema.either("a name in quotes, or a table with a name")
_Problems = list[Annotated[Annotated[str, TEXT] | Annotated[_Problem, TABLE], _NAME_OR_TABLE]]
_Algorithms = list[Annotated[Annotated[str, TEXT] | Annotated[_Algorithm, TABLE], _NAME_OR_TABLE]]


class StudyKeys(schema.Keys):
    problems: Annotated[_Problems, Field(min_length=1)]
    algorithms: Annotated[_Algorithms, Field(min_length=1)]
    dim: _Counts | None = None
    runs: Count | None = None
    population: Count | None = None
    iterations: Natural | None = None
    evaluations: Count | None = None
    seed: Natural | None = None
    dtype: str | None = None
    diversity: bool | None = None
    history: Natural | None = None
    bias: bool | None = None


def build(source: Source, keys: StudyKeys, load: Callable[..., Any]) -> dict[str, Any]:
    """The keyword arguments of `run_study`, only those that the file gives.

    ``load`` reads the file of a problem that it names.
    """
    arguments = {key: value for key, value in keys if value is not None}
    if keys.dtype is not None:
        arguments["dtype"] = checks.choose("dtype", keys.dtype, ("float64", "float32"))
    readers: dict[str, Callable[..., Any]] = {
        "problems": functools.partial(_problem, load),
        "algorithms": _algorithm,
    }
    for key, read in readers.items():
        entries, arguments[key] = arguments[key], []
        for place, entry in enumerate(entries, 1):
            with at(f"{key}, entry {place}"):
                arguments[key].append(read(source, entry))
    return arguments


def _matching(pattern: str) -> list[str]:
    if not set(pattern) & set("*?["):
        names = [checks.choose("problem", pattern[:60], catalog.names())]
    elif not (names := fnmatch.filter(catalog.names(), pattern.lower())):
        raise InputError(f"no problem matches {shown(pattern)}. `jaxrel list` shows the choices")
    if all(name.startswith("structural/") for name in names):
        raise InputError(f"{pattern} is a limit state, which is for `jaxrel reliability`")
    return names


def _problem(load: Callable[..., Any], source: Source, entry: str | _Problem) -> Any:
    if isinstance(entry, str):
        if entry.lower().endswith(".toml"):
            return load(source.beside(entry), "problem")
        _matching(entry)
        return entry
    if entry.name.lower().endswith(".toml"):
        given = {key: value for key, value in entry if value is not None}
        return given | {"name": load(source.beside(entry.name), "problem")}
    if entry.vouch is not None:
        raise InputError("vouch is for a problem of your own")
    for name in _matching(entry.name):
        options = ["dim", "shift", *catalog.options_of(name)]
        for key in entry.model_extra or ():
            if checks.choose(f"option of {name}", key[:60], options) in ("dim", "shift"):
                raise InputError(f"write {key} in lower case")
    return {key: value for key, value in entry if value is not None}


def _algorithm(source: Source, entry: str | _Algorithm) -> Any:
    if isinstance(entry, str):
        algorithms.get(entry[:60])
        return entry
    stated = {key: value for key, value in entry if value is not None and key != "python"}
    if (entry.name is None) == (entry.python is None):
        raise InputError('give either name, or python = "file.py:ClassName"')
    if entry.python is not None:
        stated["name"] = kind = source.python(entry.python)
        if not (isinstance(kind, type) and issubclass(kind, algorithms.Algorithm)):
            raise InputError(f"{entry.python} must be a subclass of jaxrel.algorithms.Algorithm")
    grid = {k: v if isinstance(v, list) else [v] for k, v in (entry.model_extra or {}).items()}
    if not 0 < (size := math.prod(map(len, grid.values()))) <= _LARGEST_GRID:
        raise InputError(f"a grid must have 1 to {_LARGEST_GRID:,} settings, not {size:,}")
    for values in itertools.product(*grid.values()):
        _check_setting(stated["name"], dict(zip(grid, values, strict=True)))
    return stated


def _check_setting(kind: Any, setting: dict[str, Any]) -> None:
    for key, value in setting.items():
        if not isinstance(value, str | int | float):
            raise InputError(
                f"{key}: expected a value or a list of values but found {shown(value)}"
            )
    if isinstance(kind, str):
        algorithms.get(kind[:60], **setting)
        return
    known, what = (
        [field.name for field in dataclasses.fields(kind)],
        f"parameter of {kind.__name__}",
    )
    kind(**{checks.choose(what, key, known): value for key, value in setting.items()})
