"""A table whose rows each set some of a model's numbers."""

import dataclasses
import functools
import itertools
import re
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from jaxrel._files.messages import at, join_names, quote
from jaxrel._files.models.limit_state import stated_cov
from jaxrel._files.models.problem import constants_of, with_constants
from jaxrel._files.models.variable_keys import MOST_CORRELATED, PARAMETERS, std_from_cov
from jaxrel._files.tables import cells
from jaxrel._files.tables.cells import Row
from jaxrel._files.tables.locate import read_table
from jaxrel._files.tables.table import InputTable, TableRequest
from jaxrel._files.tables.vocabulary import fold_name
from jaxrel._optimize.cases import ALGORITHM, Family, case_at
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.search.contract import Algorithm
from jaxrel.problems.formula_evaluation import Value
from jaxrel.problems.problem import Problem
from jaxrel.problems.structural.composed import Vector
from jaxrel.problems.structural.limit_state import LimitState
from jaxrel.problems.structural.variable import Distribution, EntryError, Variable, statement_of

# Parameters whose names are as likely to be part of a label.
_COMMON_WORDS = {"a", "b", "mode", "size", "periods", "xi", "df"}


_Swept = TypeVar("_Swept")


class _Target(NamedTuple):
    """What a column sets: one parameter of a name, or the correlation of a ``name`` and a ``partner``."""

    name: str
    parameter: str
    partner: str = ""


class SweepArguments(NamedTuple):
    """The first two arguments of `sweep`."""

    problem_of: Callable[..., Problem]
    cases: dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True)
class SweepTable(Generic[_Swept]):
    """A table of cases, read against a model.

    Attributes:
        model: The model, with a case for each row that has no fault.
        lines: The number of each row in the file.
        numbers: The columns that set something.
        labels: The other columns, as text.
        faults: What is wrong with each faulty row, by its index.
        sound: For each row, whether it has no fault.
    """

    model: _Swept
    lines: list[int]
    numbers: dict[str, np.ndarray]
    labels: dict[str, list[str]]
    faults: dict[int, str]
    sound: np.ndarray


def read_sweep(
    path: Path, state: LimitState, spent: Collection[str] = ()
) -> SweepTable[LimitState]:
    """``spent`` names the constants that other numbers of the model were worked out from."""
    return _read(
        path, _targets(state), state.variables, spent, functools.partial(_limit_state_cases, state)
    )


def read_cases(
    path: Path, problem: Problem, algorithm: Algorithm, spent: Collection[str] = ()
) -> SweepTable[SweepArguments]:
    """Like `read_sweep`, for a problem's constants and bounds and an algorithm's parameters."""
    names = [*constants_of(problem), *problem.variable_names]
    targets = {name: _Target(name, "value") for name in constants_of(problem)}
    for name, side in itertools.product(problem.variable_names, ("lower", "upper")):
        targets[f"{name}.{side}"] = _Target(name, side)
    for field in dataclasses.fields(algorithm):
        if field.metadata.get("static") is False:
            targets[ALGORITHM + field.name] = _Target(ALGORITHM, field.name)
    batch = functools.partial(_problem_cases, problem, algorithm)
    return _read(path, targets, [*names, "algorithm"], spent, batch)


def _read(
    path: Path,
    targets: dict[str, _Target],
    names: Iterable[str],
    spent: Collection[str],
    build: Callable[[dict[_Target, np.ndarray], int], tuple[_Swept | None, dict[int, str]]],
) -> SweepTable[_Swept]:
    """``build`` takes the columns and the number of rows, and returns the model or some faults."""
    with at(path):
        table = read_table(path, TableRequest(list(targets)))
        _refuse_unread(table, names, list(targets))
        if fixed := [name for name in table.columns if name in spent]:
            raise InputError(
                f"{fixed[0]} cannot be swept, as another number of the model is a "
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


def _targets(state: LimitState) -> dict[str, _Target]:
    """What each possible column sets: a variable or a pair of them, and the parameter."""
    targets: dict[str, _Target] = {}
    for name, variable in state.variables.items():
        if not isinstance(variable, Variable):
            targets[name] = _Target(name, "value")
            continue
        names = statement_of(variable).form.names
        parameters = [*names, "cov"] if "std" in names else names
        targets |= {f"{name}.{parameter}": _Target(name, parameter) for parameter in parameters}
    for pair in itertools.permutations(state.random_names[:100], 2):
        targets[".".join(["correlation", *pair])] = _Target(min(pair), "correlation", max(pair))
    return targets


def _refuse_unread(table: InputTable, variables: Iterable[str], known: list[str]) -> None:
    """A column of numbers that speaks of a variable or a parameter is not a mere label."""
    names = set(map(fold_name, variables))
    parameters = {*PARAMETERS, "correlation"} - _COMMON_WORDS
    for place, heading in table.others.items():
        words = [fold_name(word) for word in re.split(r"[\s.()\[\]]+", heading) if word]
        parts = set(re.split(r"[\W_]+", heading.casefold()))
        dotted = fold_name(heading.partition(".")[0]) in names and heading.partition(".")[2]
        if dotted or (table.holds_numbers(place) and (names & {*words[:1]} or parts & parameters)):
            near = [name for name in known if fold_name(name.split(".")[0]) in {*words, *parts}]
            raise InputError(
                f"the column {quote(heading)} sets nothing. The choices are: {join_names(near or known)}"
            )


def _refuse_doubled(targets: list[_Target]) -> None:
    seen = set()
    for target in targets:
        if target.parameter == "cov":
            target = target._replace(parameter="std")
        if target in seen:
            owner = (target.name, target.partner) if target.partner else target.name
            raise InputError(f"two columns set the {target.parameter} of {owner}")
        seen.add(target)


def _numbers(table: InputTable) -> tuple[dict[str, np.ndarray], dict[int, str]]:
    values = np.full((len(table.columns), len(table.rows)), np.nan)
    faults = {}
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
    return any(fold_name(str(cell)) in ("total", "totals", "sum") for cell in row.cells)


def _labels(table: InputTable) -> dict[str, list[str]]:
    labels: dict[str, list[str]] = {}
    for place, heading in table.others.items():
        name = heading if heading not in labels else f"{heading} ({place + 1})"
        labels[name] = [cells.as_text(table.cell(row, place)) for row in table.rows]
    return labels


def _limit_state_cases(
    state: LimitState, columns: dict[_Target, np.ndarray], size: int
) -> tuple[LimitState | None, dict[int, str]]:
    """The limit state of all rows, or else the faults that the first broken rule finds."""
    changes: dict[tuple[str, str], dict[str, np.ndarray]] = {}
    for target, column in columns.items():
        changes.setdefault((target.name, target.partner), {})[target.parameter] = column
    variables = dict(state.variables)
    correlation = state.correlation
    for (name, partner), given in changes.items():
        if partner:
            if (count := len(state.random_names)) > MOST_CORRELATED:
                raise InputError(
                    f"{count:,} variables are random, and the limit is {MOST_CORRELATED:,} with a correlation"
                )
            matrix = np.eye(count) if correlation is None else correlation
            correlation = np.broadcast_to(matrix, (size, count, count)).copy()
            i, j = map(state.random_names.index, (name, partner))
            correlation[:, i, j] = correlation[:, j, i] = given["correlation"]
            continue
        try:
            variables[name] = _swept_variable(state, name, given)
        except EntryError as error:
            return None, {index[0]: f"{name}: {fault}" for index, fault in error.faults()}
    try:
        return dataclasses.replace(state, variables=variables, correlation=correlation), {}
    except EntryError as error:
        # An unattainable correlation is explained for its first row alone.
        (first_index, first_fault), *others = error.faults()
        general = "the correlations cannot be attained with these distributions"
        faults = {
            index[0]: general if fault == first_fault and "attained" in fault else fault
            for index, fault in others
        }
        return None, faults | {first_index[0]: first_fault}


def _swept_variable(
    state: LimitState, name: str, given: dict[str, np.ndarray]
) -> Variable | np.ndarray:
    if "value" in given:
        return given["value"]
    variable = state.variables[name]
    assert isinstance(variable, Variable)
    cov = given.pop("cov", None if "std" in given else stated_cov(state, name))
    if cov is not None:
        mean = given.get("mean", variable.parameters.get("mean"))
        if mean is None:
            distribution = variable.distribution if isinstance(variable, Vector) else variable
            assert isinstance(distribution, Distribution)
            mean = distribution.mean
        given["std"] = std_from_cov(*np.broadcast_arrays(cov, mean))
    if isinstance(variable, Vector):  # a row sets all its entries
        given = {parameter: column[..., None] for parameter, column in given.items()}
    return variable.replace(**given)


def _problem_cases(
    problem: Problem, algorithm: Algorithm, columns: dict[_Target, np.ndarray], size: int
) -> tuple[SweepArguments | None, dict[int, str]]:
    """The arguments of `sweep` for all rows, or else the faults of those that are not acceptable."""

    def problem_of(**case: Value) -> Problem:
        sides = {"lower": list(problem.lower), "upper": list(problem.upper)}
        for column, value in case.items():
            name, _, side = column.partition(".")
            if side:
                sides[side][problem.variable_names.index(name)] = value
        return with_constants(problem, {k: v for k, v in case.items() if "." not in k}, **sides)

    cases = {
        name if part == "value" else f"{name.rstrip('.')}.{part}": column
        for (name, part, _), column in columns.items()
    }
    family = Family.of(problem_of, algorithm, cases, None)
    faults: dict[int, str] = {}
    # Only a bound or a parameter can be at fault, so rows that agree in those are checked once.
    dotted = [column for name, column in cases.items() if "." in name]
    _, firsts, kinds = np.unique(
        [np.zeros(size), *dotted], return_index=True, return_inverse=True, axis=1
    )
    for kind, row in enumerate(firsts):
        try:
            family.stated(case_at(cases, row))
        except InputError as error:
            faults |= dict.fromkeys(np.flatnonzero(kinds == kind).tolist(), str(error))
    return None if faults else SweepArguments(problem_of, cases), faults
