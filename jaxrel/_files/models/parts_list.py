"""The table of a system's components."""

import math
import re
from collections.abc import Collection, Mapping

from jaxrel._files.models.lives import LIFE, RATES
from jaxrel._files.models.parts import RANGE, STATE, Component, Wanted, parts_of
from jaxrel._files.models.source import Source
from jaxrel._files.tables.cells import Row, is_blank
from jaxrel._files.tables.finding import read_table
from jaxrel._files.tables.table import InputTable, Request
from jaxrel._files.tables.units import Kind, is_period
from jaxrel._files.tables.vocabulary import loose
from jaxrel._files.text import at, listed, note, shown
from jaxrel.kernels.checks import InputError

_WEIBULL = {"shape", "scale"}
_KINDS = dict.fromkeys((*STATE, *RANGE), Kind.FRACTION)
_KINDS |= dict.fromkeys(("mtbf", "mttr", "scale", "time"), Kind.DURATION)
_KINDS |= {"failure_rate": Kind.RATE, "fit": Kind.FIT, "shape": Kind.COUNT, "quantity": Kind.COUNT}


def _request(source: Source, wanted: Wanted, stages: Mapping[str, str]) -> Request:
    # A number that a formula reads is only a number, in the user's own units.
    kinds = _KINDS | {key: Kind.ANY for key in wanted.keys if key not in (*STATE, *RANGE)}
    return Request(
        ["name", *wanted.keys],
        [key for key in (*LIFE, "unit", *["stage"] * wanted.has_stages) if key not in wanted.keys],
        ["name"],
        "components",
        {*wanted.names, *stages},
        wanted.mapped,
        kinds,
        wanted.time_unit,
        formula=source.record.constants.value,
        rivals=(*STATE, *RATES),
    )


def _outranked(table: InputTable, row: Row, wanted: Wanted) -> list[str]:
    """The columns that give a part another way to fail than those which the model names."""
    filled = [key for key in table.columns if not is_blank(table.text(row, key))]
    named = {key for key in filled if key in wanted.mapped}
    # A number that a formula reads has a use of its own.
    rates = [key for key in filled if key in RATES and key not in wanted.keys]
    if named.intersection(STATE):
        rivals = [*STATE, *rates, *{"mttr"} - set(wanted.keys)]
        rivals += [
            key for key in RANGE if wanted.has_stages and key in filled and table.is_guess(key)
        ]
    elif named.intersection(rates):
        rivals = [*STATE, *(set(rates) - _WEIBULL if named & _WEIBULL else rates)]
    elif named.intersection([*RATES, "mttr", "time", "r_min"]):
        is_repaired = rates and "mttr" in named
        rivals = [key for key in STATE if key in filled and (is_repaired or table.is_guess(key))]
    else:
        rivals = []
    return [key for key in filled if key in rivals and key not in named]


def _needed(table: InputTable, rows: list[Row], wanted: Wanted, has_state: bool) -> InputTable:
    """The table less the columns that may be there for another purpose, and that no part needs."""
    outranked = {key for row in rows for key in _outranked(table, row, wanted)}
    table = table.without(filter(table.is_guess, outranked))
    states = [key for key in STATE if key in table.columns]
    table = table.without(
        k for k in states if not table.is_firm(k) and any(map(table.is_firm, states))
    )
    is_beta = "shape" in table.columns and loose(table.heading("shape")) in ("β", "beta")
    if is_beta and "scale" not in table.columns and "shape" not in wanted.mapped:
        table = table.without(["shape"])  # alone it is more likely the share of a common cause
    stated = all(
        any(
            not is_blank(table.text(row, key))
            for key in {*STATE, "r_min"}.difference(_outranked(table, row, wanted))
        )
        for row in rows
    )
    if not (has_state or wanted.has_range or stated):
        return table
    is_life_named = wanted.mapped.keys() & {*RATES, "mttr"} - set(wanted.keys)
    kept = ["quantity", *(RATES if is_life_named else ())]
    return table.without(
        key for key in LIFE if key in table.columns and key not in kept and not table.is_firm(key)
    )


def _numbers(table: InputTable, row: Row, wanted: Wanted) -> dict[str, float]:
    """A parts list may count metres of cable, and may give a rate beside the mean time that it implies."""
    if passed := _outranked(table, row, wanted):
        headings = listed(shown(table.heading(key)) for key in passed)
        note(f"{table.path}: {headings} is not read where a column that the model names is filled")
        table = table.without(passed)
    count = table.text(row, "quantity")
    if not (
        is_blank(count)
        or table.is_firm("quantity")
        or re.fullmatch(r"=.*|[1-9]\d*([.,]0{1,2})?([eE]\+?\d\d?)?", count)
    ):
        note(
            f"{table.path}: row {row.line}: the quantity {shown(count)} is no count, so one part is taken"
        )
        table = table.without(["quantity"])
    numbers = table.numbers(row)
    optional = {
        key for key in ("failure_rate", "mtbf") if key in numbers and not table.is_firm(key)
    }
    if len(optional) == 2 and math.isclose(
        numbers["failure_rate"] * numbers["mtbf"], 1, rel_tol=0.01
    ):
        note(f"{table.path}: the failure rate is used, and mtbf agrees with it to 1%")
        del numbers["mtbf"]
    return numbers


def from_table(
    source: Source, name: str, wanted: Wanted, stages: Mapping[str, str], constants: Collection[str]
) -> tuple[dict[str, Component], InputTable]:
    path, found = source.beside(name), {}
    with at(path):
        table = read_table(path, _request(source, wanted, stages)).entries()

        def stage_of(row: Row) -> str:
            stated = "" if "stage" in wanted.keys else table.text(row, "stage")
            return stages.get(table.name(row)) or stated

        names = set(table.request.expected)
        rows = table.by_name(
            "component", lambda row: bool({table.name(row), stage_of(row)} & names)
        )
        used = set(parts_of(wanted, {name: stage_of(row) for name, row in rows.items()}))
        has_state = bool({*STATE, "r_min"} & set(map(str.lower, constants)))
        needed = _needed(table, [rows[name] for name in used & rows.keys()], wanted, has_state)
        if not needed.numeric:
            others = listed(filter(None, table.headings), 30)
            raise InputError(
                f"the header needs a column such as reliability, and has {others}"
                + table.request.remedy("reliability")
            )
        for name, row in rows.items():
            with at(f"row {row.line}"):
                numbers = _numbers(needed, row, wanted) if name in used else {}
            found[name] = Component(f"{path}: row {row.line}", numbers, stage_of(row))
    return found, needed


def account(
    source: Source, table: InputTable, found: Mapping[str, Component], used: Mapping[str, Component]
) -> None:
    """Say what was not read, above all where a constant stood in, and record what was."""
    rows, constants = {}, set()
    for name, component in used.items():
        own = found[name].numbers if name in found else {}
        given = own.keys() & STATE
        row = {
            k: v for k, v in component.numbers.items() if k not in STATE or k in given or not given
        }
        constants |= row.keys() - own.keys()
        rows[name] = ({"stage": component.stage} if component.stage else {}) | row
    stood_in = sorted(constants - {"unreliability"})
    meant = {meaning.keys[0] for meaning in table.header.meanings if meaning}
    if stood_in:
        likeliest = next((key for key in stood_in if key != "time"), "")
        table.note_unread(f", while [constants] gives {listed(stood_in)}", likeliest)
    elif meant.intersection(RATES) - table.columns.keys() and table.columns.keys() & STATE:
        table.note_unread(", as every part has a reliability")
    else:
        table.note_unread()
    periods = {
        u
        for key in STATE
        if key in table.columns
        for u in table.units(table.rows[0], key)
        if is_period(u)
    }
    if periods and any("time" in component.life for component in used.values()):
        note(
            f"{table.path}: the fixed probabilities are for {listed(periods)}, "
            "and are used as they are for any mission time"
        )
    source.record.tables.append(table.reading(rows))
