"""A table whose rows each set some of a model's numbers."""

import dataclasses
import functools
import itertools
import re
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from jaxrel._files.models.limit_state import stated_cov
from jaxrel._files.models.problem import constants_of, with_constants
from jaxrel._files.models.variables import MOST_CORRELATED, PARAMETERS, std_from
from jaxrel._files.tables import cells
from jaxrel._files.tables.cells import Row
from jaxrel._files.tables.finding import read_table
from jaxrel._files.tables.table import InputTable, Request
from jaxrel._files.tables.vocabulary import loose
from jaxrel._files.text import at, listed, shown
from jaxrel._optimize.cases import ALGORITHM, Family, case_at
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.search.contract import Algorithm
from jaxrel.problems.problem import Problem
from jaxrel.problems.structural.composed import Vector
from jaxrel.problems.structural.limit_state import LimitState
from jaxrel.problems.structural.variable import EntryError, Variable, statement_of

# Parameters whose names are as likely to be part of a label.
_COMMON_WORDS = {"a", "b", "mode", "size", "periods", "xi", "df"}


@dataclasses.dataclass(frozen=True)
class SweepTable:
    """A model with a case for each sound row, and the fault of each other row."""

    model: Any
    lines: list[int]
    numbers: dict[str, np.ndarray]
    labels: dict[str, list[str]]
    faults: dict[int, str]
    sound: np.ndarray


def read_sweep(path: Path, state: LimitState, spent: Collection[str] = ()) -> SweepTable:
    """``spent`` names the constants that other numbers of the model were worked out from."""
    return _read(path, _targets(state), state.variables, spent, functools.partial(_batch, state))


def read_cases(
    path: Path, problem: Problem, algorithm: Algorithm, spent: Collection[str] = ()
) -> SweepTable:
    """Its model is the function and the columns that `sweep` takes."""
    names = [*constants_of(problem), *problem.variable_names]
    targets = {name: (name, "value") for name in constants_of(problem)}
    for name, side in itertools.product(problem.variable_names, ("lower", "upper")):
        targets[f"{name}.{side}"] = name, side
    for field in dataclasses.fields(algorithm):
        if field.metadata.get("static") is False:
            targets[ALGORITHM + field.name] = ALGORITHM, field.name
    batch = functools.partial(_cases, problem, algorithm)
    return _read(path, targets, [*names, "algorithm"], spent, batch)


def _read(
    path: Path,
    targets: dict[str, tuple[Any, str]],
    names: Iterable[str],
    spent: Collection[str],
    build: Callable[..., Any],
) -> SweepTable:
    with at(path):
        table = read_table(path, Request(list(targets)))
        _refuse_unread(table, names, list(targets))
        for name in (name for name in table.columns if name in spent):
            raise InputError(
                f"{name} cannot be swept, as another number of the model is a "
                "formula of it, and would not follow. "
                "Move that formula to [formulas], or write that number out"
            )
        table.note_unread(", but for labelling the results")
        _refuse_doubled([targets[column] for column in table.columns])
        numbers, faults = _numbers(table)
        sound = np.ones(len(table.rows), bool)
        sound[list(faults)] = False
        # Each turn drops every row that breaks one rule, so there are few turns.
        while sound.any():
            rows = np.flatnonzero(sound)
            columns = {targets[name]: column[rows] for name, column in numbers.items()}
            batch, broken = build(columns, len(rows))
            if batch is not None:
                lines = [row.line for row in table.rows]
                return SweepTable(batch, lines, numbers, _labels(table), faults, sound)
            faults |= {int(rows[index]): fault for index, fault in broken.items()}
            sound[rows[list(broken)]] = False
        raise InputError(f"no row can be solved. Row {table.rows[0].line}: {faults[0]}")


def _targets(state: LimitState) -> dict[str, tuple[Any, str]]:
    """What each possible column sets: a variable or a pair of them, and the parameter."""
    targets: dict[str, tuple[Any, str]] = {}
    for name, variable in state.variables.items():
        if not isinstance(variable, Variable):
            targets[name] = name, "value"
            continue
        names = statement_of(variable).form.names
        parameters = [*names, *["cov"] * ("std" in names)]
        targets |= {f"{name}.{parameter}": (name, parameter) for parameter in parameters}
    for pair in itertools.permutations(state.random_names[:100], 2):
        targets[".".join(["correlation", *pair])] = tuple(sorted(pair)), "correlation"
    return targets


def _refuse_unread(table: InputTable, variables: Iterable[str], known: list[str]) -> None:
    """A column of numbers that speaks of a variable or a parameter is not a mere label."""
    names, parameters = set(map(loose, variables)), {*PARAMETERS, "correlation"} - _COMMON_WORDS
    for place, heading in table.others.items():
        words = [loose(word) for word in re.split(r"[\s.()\[\]]+", heading) if word]
        parts = set(re.split(r"[\W_]+", heading.casefold()))
        dotted = loose(heading.partition(".")[0]) in names and heading.partition(".")[2]
        if dotted or (table.holds_numbers(place) and (names & {*words[:1]} or parts & parameters)):
            near = [name for name in known if loose(name.split(".")[0]) in {*words, *parts}]
            raise InputError(
                f"the column {shown(heading)} sets nothing. The choices are: {listed(near or known)}"
            )


def _refuse_doubled(targets: list[tuple[Any, str]]) -> None:
    seen = set()
    for name, parameter in targets:
        if (key := (name, "std" if parameter == "cov" else parameter)) in seen:
            raise InputError(f"two columns set the {key[1]} of {name}")
        seen.add(key)


def _numbers(table: InputTable) -> tuple[dict[str, np.ndarray], dict[int, str]]:
    values, faults = np.full((len(table.columns), len(table.rows)), np.nan), {}
    for index, row in enumerate(table.rows):
        try:
            table.check_width(row)
            values[:, index] = [table.number(row, column) for column in table.columns]
        except InputError as error:
            faults[index] = str(error)
    if _is_total(table.rows[-1]):
        faults[len(table.rows) - 1] = "this is a row of totals"
    return dict(zip(table.columns, values, strict=True)), faults


def _is_total(row: Row) -> bool:
    """Stricter than for a list of parts, as "Total collapse" may well label a case."""
    return any(loose(str(cell)) in ("total", "totals", "sum") for cell in row.cells)


def _labels(table: InputTable) -> dict[str, list[str]]:
    labels: dict[str, list[str]] = {}
    for place, heading in table.others.items():
        name = heading if heading not in labels else f"{heading} ({place + 1})"
        labels[name] = [cells.as_text(table.cell(row, place)) for row in table.rows]
    return labels


def _batch(
    state: LimitState, columns: dict[tuple[Any, str], np.ndarray], size: int
) -> tuple[LimitState | None, dict[int, str]]:
    """The limit state of all rows, or else the faults that the first broken rule finds."""
    changes: dict[Any, dict[str, Any]] = {}
    for (name, parameter), column in columns.items():
        changes.setdefault(name, {})[parameter] = column
    variables, correlation = dict(state.variables), state.correlation
    for name, given in changes.items():
        if "correlation" in given:
            if (count := len(state.random_names)) > MOST_CORRELATED:
                raise InputError(
                    f"{count:,} variables are random, and the limit is {MOST_CORRELATED:,} with a correlation"
                )
            matrix = np.eye(count) if correlation is None else correlation
            correlation = np.broadcast_to(matrix, (size, count, count)).copy()
            i, j = map(state.random_names.index, name)
            correlation[:, i, j] = correlation[:, j, i] = given["correlation"]
            continue
        try:
            variables[name] = _changed(state, name, given)
        except EntryError as error:
            return None, {index[0]: f"{name}: {fault}" for index, fault in error.faults()}
    try:
        return dataclasses.replace(state, variables=variables, correlation=correlation), {}
    except EntryError as error:
        # An unattainable correlation is explained for its first row alone.
        first, *others = error.faults()
        general = "the correlations cannot be attained with these distributions"
        faults = {
            index[0]: general if fault == first[1] and "attained" in fault else fault
            for index, fault in others
        }
        return None, faults | {first[0][0]: first[1]}


def _changed(state: LimitState, name: str, given: dict[str, Any]) -> Any:
    if "value" in given:
        return given["value"]
    variable = state.variables[name]
    cov = given.pop("cov", None if "std" in given else stated_cov(state, name))
    if cov is not None:
        mean = given.get("mean", variable.parameters.get("mean"))
        given["std"] = std_from(*np.broadcast_arrays(cov, variable.mean if mean is None else mean))
    if isinstance(variable, Vector):  # a row sets all its entries
        given = {parameter: column[..., None] for parameter, column in given.items()}
    return variable.replace(**given)


def _cases(
    problem: Problem, algorithm: Algorithm, columns: dict[tuple[Any, str], np.ndarray], size: int
) -> tuple[Any, dict[int, str]]:
    """The arguments of `sweep` for all rows, or else the faults of those that are not acceptable."""

    def stated(**case: Any) -> Problem:
        sides = {"lower": list(problem.lower), "upper": list(problem.upper)}
        for column, value in case.items():
            name, _, side = column.partition(".")
            if side:
                sides[side][problem.variable_names.index(name)] = value
        return with_constants(problem, {k: v for k, v in case.items() if "." not in k}, **sides)

    cases = {
        name if part == "value" else f"{name.rstrip('.')}.{part}": column
        for (name, part), column in columns.items()
    }
    family, faults = Family.of(stated, algorithm, cases, None), dict[int, str]()
    # Only a bound or a parameter can be at fault, so rows that agree in those are checked once.
    dotted = [column for name, column in cases.items() if "." in name]
    _, firsts, kinds = np.unique([np.zeros(size), *dotted], True, True, axis=1)
    for kind, row in enumerate(firsts):
        try:
            family.stated(case_at(cases, row))
        except InputError as error:
            faults |= dict.fromkeys(np.flatnonzero(kinds == kind).tolist(), str(error))
    return None if faults else (stated, cases), faults
