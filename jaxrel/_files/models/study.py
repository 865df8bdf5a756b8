"""The file of a study."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import pydantic
from pydantic import Field

from jaxrel import algorithms
from jaxrel._files.messages import at, quote
from jaxrel._files.models import schema
from jaxrel._files.models.schema import LIST, NUMBER, TABLE, TEXT, Count, Natural
from jaxrel._files.models.source import Source
from jaxrel._files.study_arguments import StudyArguments
from jaxrel._optimize.external import External
from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.problems import catalog
from jaxrel.problems.problem import Problem

_LARGEST_GRID = 10_000
_Counts = Annotated[
    Annotated[Count, NUMBER] | Annotated[list[Count], Field(min_length=1), LIST],
    schema.either("a whole number, or a list of them", NUMBER),
]


class _ProblemKeys(schema.Keys):
    model_config = pydantic.ConfigDict(extra="allow")

    name: str
    dim: _Counts | None = None
    shift: Natural | None = None
    vouch: str | None = None


class _AlgorithmKeys(schema.Keys):
    model_config = pydantic.ConfigDict(extra="allow")

    name: str | None = None
    python: str | None = None
    label: str | None = None
    vouch: str | None = None
    population: _Counts | None = None


_NAME_OR_TABLE = schema.either("a name in quotes, or a table with a name")
_Problems = list[Annotated[Annotated[str, TEXT] | Annotated[_ProblemKeys, TABLE], _NAME_OR_TABLE]]
_Algorithms = list[
    Annotated[Annotated[str, TEXT] | Annotated[_AlgorithmKeys, TABLE], _NAME_OR_TABLE]
]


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
    protocol: str | None = None
    indicator: str | None = None
    record: (
        Annotated[
            Annotated[list[str], LIST] | Annotated[dict[str, str], TABLE],
            schema.either("a list of paths in quotes, or a table from labels to paths"),
        ]
        | None
    ) = None


def build(
    source: Source, keys: StudyKeys, load_problem: Callable[[Path], Problem]
) -> StudyArguments:
    """The keyword arguments of `run_study`, only those that the file gives."""
    options = {key: value for key, value in keys if value is not None}
    if keys.dtype is not None:
        options["dtype"] = checks.choose("dtype", keys.dtype, ("float64", "float32"))
    arguments = StudyArguments(problems=[], algorithms=[])
    for place, problem in enumerate(keys.problems, 1):
        with at(f"problems, entry {place}"):
            arguments["problems"].append(_problem(load_problem, source, problem))
    for place, algorithm in enumerate(keys.algorithms, 1):
        with at(f"algorithms, entry {place}"):
            arguments["algorithms"].append(_algorithm(source, algorithm))
    # Pydantic has checked each option, which the type checker cannot see.
    checked: Any = options | arguments
    return checked


def _catalogue_names(pattern: str) -> list[str]:
    if not set(pattern) & set("*?["):
        names = [checks.choose("problem", pattern[:60], catalog.names())]
    elif not (names := catalog.matching(pattern)):
        raise InputError(f"no problem matches {quote(pattern)}. `jaxrel list` shows the choices")
    if all(name.startswith("structural/") for name in names):
        raise InputError(f"{pattern} is a limit state, which is for `jaxrel reliability`")
    return names


def _problem(
    load_problem: Callable[[Path], Problem], source: Source, entry: str | _ProblemKeys
) -> str | Problem | dict[str, object]:
    if isinstance(entry, str):
        if entry.lower().endswith(".toml"):
            return load_problem(source.beside(entry))
        _catalogue_names(entry)
        return entry
    if entry.name.lower().endswith(".toml"):
        given = {key: value for key, value in entry if value is not None}
        return given | {"name": load_problem(source.beside(entry.name))}
    if entry.vouch is not None:
        raise InputError("vouch is for a problem of your own")
    for name in _catalogue_names(entry.name):
        options = ["dim", "shift", *catalog.options_of(name)]
        for key in entry.model_extra or ():
            if checks.choose(f"option of {name}", key[:60], options) in ("dim", "shift"):
                raise InputError(f"write {key} in lower case")
    return {key: value for key, value in entry if value is not None}


def _algorithm(source: Source, entry: str | _AlgorithmKeys) -> str | dict[str, object]:
    if isinstance(entry, str):
        algorithms.get(entry[:60])
        return entry
    stated = {key: value for key, value in entry if value is not None and key != "python"}
    if (entry.name is None) == (entry.python is None):
        raise InputError('give either name, or python = "file.py:ClassName"')
    if entry.python is not None:
        stated["name"] = kind = source.python(entry.python)
        if isinstance(kind, External):
            return stated
        if not (isinstance(kind, type) and issubclass(kind, algorithms.Algorithm)):
            raise InputError(
                f"{entry.python} must be a subclass of jaxrel.algorithms.Algorithm, or come from jaxrel.external"
            )
    grid = {k: v if isinstance(v, list) else [v] for k, v in (entry.model_extra or {}).items()}
    size = math.prod(map(len, grid.values()))
    if not 0 < size <= _LARGEST_GRID:
        raise InputError(f"a grid must have 1 to {_LARGEST_GRID:,} settings, not {size:,}")
    for values in itertools.product(*grid.values()):
        _check_setting(stated["name"], dict(zip(grid, values, strict=True)))
    return stated


def _check_setting(kind: str | type[algorithms.Algorithm], setting: dict[str, Any]) -> None:
    for key, value in setting.items():
        if not isinstance(value, str | int | float):
            raise InputError(
                f"{key}: expected a value or a list of values but found {quote(value)}"
            )
    if isinstance(kind, str):
        algorithms.get(kind[:60], **setting)
        return
    known = [field.name for field in dataclasses.fields(kind)]
    what = f"parameter of {kind.__name__}"
    kind(**{checks.choose(what, key, known): value for key, value in setting.items()})
