"""The table of a system's components."""

import math
import re
from collections.abc import Collection, Mapping

from jaxrel._files.messages import at, join_names, note, quote
from jaxrel._files.models.component_records import (
    LIFE_KEYS,
    PROBABILITIES,
    RATES,
    RELIABILITY_RANGE,
    TEST_KEYS,
    Component,
    ComponentRequest,
    part_names,
)
from jaxrel._files.models.source import Source
from jaxrel._files.tables.cells import Row, is_blank
from jaxrel._files.tables.locate import read_table
from jaxrel._files.tables.table import InputTable, TableRequest
from jaxrel._files.tables.units import ColumnKind, is_period
from jaxrel._files.tables.vocabulary import fold_name
from jaxrel.kernels.checks import InputError

_WEIBULL = {"shape", "scale"}
_KINDS = dict.fromkeys((*PROBABILITIES, *RELIABILITY_RANGE), ColumnKind.FRACTION)
_KINDS |= dict.fromkeys(
    ("mtbf", "mttr", "scale", "time", "test_interval", "first_test"), ColumnKind.DURATION
)
_KINDS |= {
    "failure_rate": ColumnKind.RATE,
    "on_demand": ColumnKind.FRACTION,
    "fit": ColumnKind.FIT,
    "shape": ColumnKind.COUNT,
    "quantity": ColumnKind.COUNT,
}


def _table_request(
    source: Source, request: ComponentRequest, stages: Mapping[str, str]
) -> TableRequest:
    # A number that a formula reads is only a number, in the user's own units.
    kinds = _KINDS | {
        key: ColumnKind.ANY
        for key in request.keys
        if key not in (*PROBABILITIES, *RELIABILITY_RANGE)
    }
    optional = [*LIFE_KEYS, "unit", *(key for key in TEST_KEYS if key in request.mapped)]
    if request.has_stages:
        optional.append("stage")
    return TableRequest(
        known=["name", *request.keys],
        optional=[key for key in optional if key not in request.keys],
        required=["name"],
        topic="components",
        expected={*request.names, *stages},
        mapped=request.mapped,
        kinds=kinds,
        time_unit=request.time_unit,
        formula=source.record.constants.value,
        rivals=(*PROBABILITIES, *RATES),
    )


def _overridden_columns(table: InputTable, row: Row, request: ComponentRequest) -> list[str]:
    """The filled columns of a row that are ignored in favour of those that the model maps.

    A row may say in several ways how its part fails, such as by a reliability and by a rate.
    """
    filled = [key for key in table.columns if table.is_filled(row, key)]
    named = {key for key in filled if key in request.mapped}
    # A number that a formula reads has a use of its own.
    rates = [key for key in filled if key in RATES and key not in request.keys]
    if named.intersection(PROBABILITIES):
        rivals = [*PROBABILITIES, *rates, *({"mttr"} - set(request.keys))]
        rivals += [
            key
            for key in RELIABILITY_RANGE
            if request.has_stages and key in filled and table.is_guess(key)
        ]
    elif named.intersection(rates):
        rivals = [*PROBABILITIES, *(set(rates) - _WEIBULL if named & _WEIBULL else rates)]
    elif named.intersection([*RATES, "mttr", "time", "r_min"]):
        is_repaired = rates and "mttr" in named
        rivals = [
            key for key in PROBABILITIES if key in filled and (is_repaired or table.is_guess(key))
        ]
    else:
        rivals = []
    return [key for key in filled if key in rivals and key not in named]


def _has_probability(table: InputTable, row: Row, request: ComponentRequest) -> bool:
    overridden = _overridden_columns(table, row, request)
    keys = (*PROBABILITIES, "r_min")
    return any(table.is_filled(row, key) for key in keys if key not in overridden)


def _drop_unneeded_columns(
    table: InputTable, rows: list[Row], request: ComponentRequest, has_shared_probability: bool
) -> InputTable:
    """The table less the columns that may be there for another purpose, and that no part needs."""
    overridden = {key for row in rows for key in _overridden_columns(table, row, request)}
    table = table.without(filter(table.is_guess, overridden))
    probabilities = [key for key in PROBABILITIES if key in table.columns]
    table = table.without(
        k
        for k in probabilities
        if not table.is_certain(k) and any(map(table.is_certain, probabilities))
    )
    is_beta = "shape" in table.columns and fold_name(table.heading("shape")) in ("β", "beta")
    if is_beta and "scale" not in table.columns and "shape" not in request.mapped:
        table = table.without(["shape"])  # alone it is more likely the share of a common cause
    all_have_one = all(_has_probability(table, row, request) for row in rows)
    if not (has_shared_probability or request.has_range or all_have_one):
        return table
    # Every part has a probability, so the columns of a life are read only if they are clearly meant.
    is_life_named = request.mapped.keys() & ({*RATES, "mttr"} - set(request.keys))
    kept = ["quantity", *(RATES if is_life_named else ())]
    return table.without(
        key
        for key in LIFE_KEYS
        if key in table.columns and key not in kept and not table.is_certain(key)
    )


def _row_numbers(table: InputTable, row: Row, request: ComponentRequest) -> dict[str, float]:
    """A row's numbers, less a quantity that is no count and an MTBF that repeats the rate."""
    if overridden := _overridden_columns(table, row, request):
        headings = join_names(quote(table.heading(key)) for key in overridden)
        note(f"{table.path}: {headings} is not read where a column that the model names is filled")
        table = table.without(overridden)
    count = table.text(row, "quantity")
    if not (
        is_blank(count)
        or table.is_certain("quantity")
        or re.fullmatch(r"=.*|[1-9]\d*([.,]0{1,2})?([eE]\+?\d\d?)?", count)
    ):
        note(
            f"{table.path}: row {row.line}: the quantity {quote(count)} is no count, so one part is taken"
        )
        table = table.without(["quantity"])
    numbers = table.numbers(row)
    optional = {
        key for key in ("failure_rate", "mtbf") if key in numbers and not table.is_certain(key)
    }
    if len(optional) == 2 and math.isclose(
        numbers["failure_rate"] * numbers["mtbf"], 1, rel_tol=0.01
    ):
        note(f"{table.path}: the failure rate is used, and mtbf agrees with it to 1%")
        del numbers["mtbf"]
    return numbers


def read_component_table(
    source: Source,
    file: str,
    request: ComponentRequest,
    stages: Mapping[str, str],
    constants: Collection[str],
) -> tuple[dict[str, Component], InputTable]:
    """Every row as a component, and the table with the columns that were read."""
    path = source.beside(file)
    found = {}
    with at(path):
        table = read_table(path, _table_request(source, request, stages)).entries()

        def stage_of(row: Row) -> str:
            stated = "" if "stage" in request.keys else table.text(row, "stage")
            return stages.get(table.name(row)) or stated

        names = set(table.request.expected)
        rows = table.by_name(
            "component", lambda row: bool({table.name(row), stage_of(row)} & names)
        )
        used = set(part_names(request, {name: stage_of(row) for name, row in rows.items()}))
        has_shared_probability = bool({*PROBABILITIES, "r_min"} & set(map(str.lower, constants)))
        needed = _drop_unneeded_columns(
            table, [rows[name] for name in used & rows.keys()], request, has_shared_probability
        )
        if not needed.numeric:
            others = join_names(filter(None, table.headings), 30)
            raise InputError(
                f"the header needs a column such as reliability, and has {others}"
                + table.request.remedy("reliability")
            )
        for name, row in rows.items():
            with at(f"row {row.line}"):
                numbers = _row_numbers(needed, row, request) if name in used else {}
            found[name] = Component(f"{path}: row {row.line}", numbers, stage_of(row))
    return found, needed


def report_table(
    source: Source, table: InputTable, found: Mapping[str, Component], used: Mapping[str, Component]
) -> None:
    """Note the columns that were not read, and record what was, for the command line to show."""
    rows: dict[str, dict[str, str | float]] = {}
    constants: set[str] = set()
    for name, component in used.items():
        own = found[name].numbers if name in found else {}
        given = own.keys() & PROBABILITIES
        row = {
            k: v
            for k, v in component.numbers.items()
            if k not in PROBABILITIES or k in given or not given
        }
        constants |= row.keys() - own.keys()
        rows[name] = {"stage": component.stage, **row} if component.stage else {**row}
    from_constants = sorted(constants - {"unreliability"})
    meant = {meaning.keys[0] for meaning in table.header.meanings if meaning}
    if from_constants:
        likeliest = next((key for key in from_constants if key != "time"), "")
        table.note_unread(f", while [constants] gives {join_names(from_constants)}", likeliest)
    elif meant.intersection(RATES) - table.columns.keys() and table.columns.keys() & PROBABILITIES:
        table.note_unread(", as every part has a reliability")
    else:
        table.note_unread()
    periods = {
        u
        for key in PROBABILITIES
        if key in table.columns
        for u in table.units(table.rows[0], key)
        if is_period(u)
    }
    if periods and any("time" in component.life for component in used.values()):
        note(
            f"{table.path}: the fixed probabilities are for {join_names(periods)}, "
            "and are used as they are for any mission time"
        )
    source.record.tables.append(table.summary(rows))
