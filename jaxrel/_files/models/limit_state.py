"""The file of a limit state, and its table of variables."""

import dataclasses
from collections.abc import Iterable
from typing import Annotated, Any

from pydantic import Discriminator, Field

from jaxrel._files.models import functions, schema
from jaxrel._files.models.diagram import DiagramKeys, diagram_in
from jaxrel._files.models.schema import LIST, NUMBER, TABLE, TEXT, Function, Number
from jaxrel._files.models.source import Source
from jaxrel._files.models.variable_table import COLUMNS, from_table
from jaxrel._files.models.variables import (
    MOST_CORRELATED,
    MOST_VARIABLES,
    VariableKeys,
    variable_of,
)
from jaxrel._files.tables.vocabulary import loose
from jaxrel._files.text import at
from jaxrel.kernels.checks import InputError
from jaxrel.problems.structural.composed import Vector
from jaxrel.problems.structural.limit_state import LimitState
from jaxrel.problems.structural.variable import Distribution
from jaxrel.problems.systems.diagram import series

_ADVICE = "Failure is g <= 0, so write capacity - demand"
_Entry = Annotated[
    Annotated[VariableKeys, TABLE] | Annotated[Number, NUMBER],
    schema.either('a number or { distribution = "normal", mean = 1, std = 0.1 }', NUMBER),
]


def _kind_of_g(value: Any) -> str:
    is_modes = (
        isinstance(value, dict) and value and not {"python", "blackbox"} & set(map(loose, value))
    )
    return (TABLE if is_modes else TEXT).tag


class LimitStateKeys(DiagramKeys):
    g: Annotated[
        Annotated[dict[str, Function], TABLE] | Annotated[Function, TEXT], Discriminator(_kind_of_g)
    ]
    variables: Annotated[
        Annotated[dict[str, _Entry], TABLE] | Annotated[str, TEXT],
        schema.either("a table of variables, or the path of one"),
    ]
    columns: schema.Columns = Field(default_factory=dict)
    intervals: dict[str, Annotated[list[Number], Field(min_length=2, max_length=2)]] = Field(
        default_factory=dict
    )
    correlation: (
        Annotated[
            Annotated[dict[str, dict[str, Number]], TABLE] | Annotated[list[list[Number]], LIST],
            schema.either("a matrix, or pairs such as correlation.R.S = 0.3"),
        ]
        | None
    ) = None
    correlation_kind: str = "pearson"
    step: Number = 1e-6
    caveat: str = ""


@dataclasses.dataclass(frozen=True)
class _Modes:
    """The modes share their steps, so that a costly one is made once for all."""

    calculation: functions.Calculation
    names: tuple[str, ...]

    def __call__(self, /, **values: Any) -> dict[str, Any]:
        return dict(zip(self.names, self.calculation.all(values), strict=True))


def build(source: Source, keys: LimitStateKeys) -> LimitState:
    mapped = schema.mapped(keys.columns, COLUMNS, keys.variables)
    stated = (
        from_table(source, keys.variables, _names_read(source, keys), mapped)
        if isinstance(keys.variables, str)
        else {name: (f"variables.{name}", _given(entry)) for name, entry in keys.variables.items()}
    )
    functions.check_names(
        variables=stated, intervals=keys.intervals, constants=keys.constants, formulas=keys.formulas
    )
    for name, (lower, upper) in keys.intervals.items():
        bounds = {"distribution": "interval", "lower": lower, "upper": upper}
        stated[name] = f"intervals.{name}", bounds
    variables, covs = {}, {}
    for name, (place, given) in stated.items():
        with at(place):
            variables[name] = variable_of(**given)
        if "cov" in given and "std" not in given:
            covs[name] = given["cov"]
    _check_count(variables.values(), keys.correlation is not None)
    variables |= keys.constants
    scope = functions.Scope(source, variables, keys.formulas)
    stated_diagram = keys.structure is not None or keys.network or keys.blocks
    g: Any
    structure = diagram_in(keys) if stated_diagram else None
    if isinstance(keys.g, dict):
        parts = [
            scope.quantity(f"g.{name}", own, _ADVICE).results[0] for name, own in keys.g.items()
        ]
        g, structure = _Modes(scope.program(parts), tuple(keys.g)), structure or series(*keys.g)
    else:
        g = scope.quantity("g", keys.g, _ADVICE)
    correlation: Any = keys.correlation
    if isinstance(correlation, dict):
        correlation = {(a, b): value for a, row in correlation.items() for b, value in row.items()}
    labels: dict[str, Any] = {"structure": structure, "correlation_kind": keys.correlation_kind}
    labels |= {"name": keys.name or source.path.stem, "source": keys.source, "caveat": keys.caveat}
    state = LimitState(g, variables, correlation, step=keys.step, **labels)
    vars(state)["_covs"] = covs
    return state


def _check_count(variables: Iterable[object], are_correlated: bool) -> None:
    random = (own for own in variables if isinstance(own, Distribution | Vector))
    count = sum(own.size if isinstance(own, Vector) else 1 for own in random)
    if not count:
        raise InputError("variables: at least one must be random")
    if count > (most := MOST_CORRELATED if are_correlated else MOST_VARIABLES):
        raise InputError(
            f"variables: by their size, {count:,} are random, and the limit is {most:,}"
            + " with a correlation" * are_correlated
        )


def stated_cov(state: LimitState, name: str) -> float | None:
    """The cov that a file gave for a variable. A sweep of its mean keeps that, and not the std."""
    return vars(state).get("_covs", {}).get(name)


def _given(entry: VariableKeys | float) -> dict[str, Any]:
    if isinstance(entry, VariableKeys):
        return entry.model_dump(exclude_none=True)
    return {"distribution": "constant", "value": entry}


def _names_read(source: Source, keys: LimitStateKeys) -> set[str]:
    """Those that the table of variables should hold."""
    rules = {f"formulas.{name}": rule for name, rule in keys.formulas.items()}
    rules |= {f"g.{k}": v for k, v in keys.g.items()} if isinstance(keys.g, dict) else {"g": keys.g}
    names: set[str] = set()
    for key, rule in rules.items():
        with at(key):
            names.update(functions.names_read(source, rule))
    return names - {*keys.constants, *keys.formulas, *keys.intervals}
