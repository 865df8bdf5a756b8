"""The file of a limit state."""

import dataclasses
from collections.abc import Iterable
from typing import Annotated

from pydantic import Discriminator, Field

from jaxrel._files.messages import at
from jaxrel._files.models import functions, schema
from jaxrel._files.models.copula_keys import CopulaEntries, build_copulas
from jaxrel._files.models.diagram_keys import DiagramKeys, build_diagram
from jaxrel._files.models.schema import LIST, NUMBER, TABLE, TEXT, Function, Number
from jaxrel._files.models.source import Source
from jaxrel._files.models.variable_keys import (
    MOST_CORRELATED,
    MOST_VARIABLES,
    StatedVariable,
    VariableKeys,
    build_variable,
    with_fractile,
)
from jaxrel._files.models.variable_table import COLUMNS, read_variable_table
from jaxrel._files.tables.vocabulary import fold_name
from jaxrel.kernels.checks import InputError
from jaxrel.problems.formula_evaluation import Value
from jaxrel.problems.structural.composed import Vector
from jaxrel.problems.structural.limit_state import LimitState
from jaxrel.problems.structural.variable import Distribution
from jaxrel.problems.systems.diagram import Diagram, series

_ADVICE = "Failure is g <= 0, so write capacity - demand"
_Entry = Annotated[
    Annotated[VariableKeys, TABLE] | Annotated[Number, NUMBER],
    schema.either('a number or { distribution = "normal", mean = 1, std = 0.1 }', NUMBER),
]


def _kind_of_g(value: object) -> str:
    """A table under g holds failure modes, unless it names one Python function."""
    is_modes = (
        isinstance(value, dict)
        and value
        and not {"python", "blackbox"} & set(map(fold_name, value))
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
    copula: CopulaEntries = Field(default_factory=list)
    step: Number = 1e-6
    caveat: str = ""


@dataclasses.dataclass(frozen=True)
class _FailureModes:
    """The modes share their steps, so that a costly one is made once for all."""

    calculation: functions.Calculation
    names: tuple[str, ...]

    def __call__(self, /, **values: Value) -> dict[str, Value]:
        return dict(zip(self.names, self.calculation.evaluate_all(values), strict=True))


def build(source: Source, keys: LimitStateKeys) -> LimitState:
    stated = _variables(source, keys)
    variables = {name: entry.variable for name, entry in stated.items()}
    _check_count(variables.values(), keys.correlation is not None)
    variables |= keys.constants
    g, structure = _function(functions.Scope(source, variables, keys.formulas), keys)
    state = LimitState(
        g,
        variables,
        _as_pairs(keys.correlation) if isinstance(keys.correlation, dict) else keys.correlation,
        step=keys.step,
        structure=structure,
        correlation_kind=keys.correlation_kind,
        copula=build_copulas(keys.copula),
        fractiles={k: own.fractile for k, own in stated.items() if own.fractile is not None},
        name=keys.name or source.path.stem,
        source=keys.source,
        caveat=keys.caveat,
    )
    # A LimitState is frozen, and has no field for what only `stated_cov` needs.
    vars(state)["_covs"] = {
        name: parameters["cov"]
        for name, (_, parameters, _) in stated.items()
        if "cov" in parameters and "std" not in parameters
    }
    return state


def _variables(source: Source, keys: LimitStateKeys) -> dict[str, StatedVariable]:
    """Those of the table or of [variables], and then the intervals."""
    mapped = schema.mapped_columns(keys.columns, COLUMNS, keys.variables)
    others: dict[str, Iterable[str]] = {
        "intervals": keys.intervals,
        "constants": keys.constants,
        "formulas": keys.formulas,
    }
    if isinstance(keys.variables, str):
        stated = read_variable_table(source, keys.variables, _names_read(source, keys), mapped)
        functions.check_names(variables=stated, **others)
    else:
        functions.check_names(variables=keys.variables, **others)
        stated = {}
        for name, entry in keys.variables.items():
            with at(f"variables.{name}"):
                stated[name] = _inline_variable(entry)
    for name, (lower, upper) in keys.intervals.items():
        with at(f"intervals.{name}"):
            bounds = {"lower": lower, "upper": upper}
            stated[name] = StatedVariable(build_variable("interval", **bounds), bounds)
    return stated


def _inline_variable(entry: VariableKeys | float) -> StatedVariable:
    if isinstance(entry, VariableKeys):
        parameters = entry.model_dump(exclude_none=True, exclude={"distribution", "fractile"})
        stated = StatedVariable(build_variable(entry.distribution, **parameters), parameters)
        return with_fractile(stated, entry.fractile)
    return StatedVariable(build_variable("constant", value=entry), {"value": entry})


def _function(
    scope: functions.Scope, keys: LimitStateKeys
) -> tuple[functions.Calculation | _FailureModes, Diagram | None]:
    """g, and the diagram of its failure modes. Modes without a diagram are in series."""
    has_diagram = keys.structure is not None or keys.network or keys.blocks
    structure = build_diagram(keys) if has_diagram else None
    if not isinstance(keys.g, dict):
        return scope.quantity("g", keys.g, _ADVICE), structure
    modes = [scope.quantity(f"g.{name}", g, _ADVICE).results[0] for name, g in keys.g.items()]
    return _FailureModes(scope.calculation(modes), tuple(keys.g)), structure or series(*keys.g)


def _as_pairs(correlation: dict[str, dict[str, float]]) -> dict[tuple[str, str], float]:
    return {(a, b): value for a, row in correlation.items() for b, value in row.items()}


def _check_count(variables: Iterable[object], are_correlated: bool) -> None:
    random = (own for own in variables if isinstance(own, Distribution | Vector))
    count = sum(own.size if isinstance(own, Vector) else 1 for own in random)
    if not count:
        raise InputError("variables: at least one must be random")
    most = MOST_CORRELATED if are_correlated else MOST_VARIABLES
    if count > most:
        raise InputError(
            f"variables: by their size, {count:,} are random, and the limit is {most:,}"
            + (" with a correlation" if are_correlated else "")
        )


def stated_cov(state: LimitState, name: str) -> float | None:
    """The cov that a file gave for a variable. A sweep of its mean keeps that, and not the std."""
    return vars(state).get("_covs", {}).get(name)


def _names_read(source: Source, keys: LimitStateKeys) -> set[str]:
    """The names that the model's functions read and that it does not define itself."""
    rules = {f"formulas.{name}": rule for name, rule in keys.formulas.items()}
    rules |= {f"g.{k}": v for k, v in keys.g.items()} if isinstance(keys.g, dict) else {"g": keys.g}
    names: set[str] = set()
    for key, rule in rules.items():
        with at(key):
            names.update(functions.names_read(source, rule))
    return names - {*keys.constants, *keys.formulas, *keys.intervals}
