"""A table whose rows are the random variables of a limit state."""

import itertools
from collections.abc import Collection, Mapping
from typing import NamedTuple

from jaxrel._files.messages import at, join_names, note, quote
from jaxrel._files.models import functions
from jaxrel._files.models.source import Source
from jaxrel._files.models.variable_keys import (
    MOST_VARIABLES,
    PARAMETERS,
    StatedVariable,
    build_variable,
    with_fractile,
)
from jaxrel._files.tables import dimensional_analysis, units
from jaxrel._files.tables.cells import Row, is_blank
from jaxrel._files.tables.lexicon import MappedColumn, split_brackets
from jaxrel._files.tables.locate import read_table
from jaxrel._files.tables.table import InputTable, TableRequest
from jaxrel._files.tables.units import ColumnKind
from jaxrel._files.tables.vocabulary import distribution_name, fold_name
from jaxrel.kernels.checks import InputError

COLUMNS = ("name", "distribution", *PARAMETERS, "fractile", "unit")
# These are in the variable's own unit.
_MEASURES = (
    "mean",
    "std",
    "lower",
    "upper",
    "loc",
    "scale",
    "value",
    "mode",
    "truncate_lower",
    "truncate_upper",
)
_KINDS = dict.fromkeys(PARAMETERS, ColumnKind.ANY) | dict.fromkeys(_MEASURES, ColumnKind.MEASURE)
_KINDS |= {"cov": ColumnKind.FRACTION, "fractile": ColumnKind.FRACTION}
# The ways to state a distribution. If the model maps a column of one, the others may be ignored.
_PARAMETERIZATIONS = (
    ("mean", "std", "cov"),
    ("mu", "sigma"),
    ("shape", "scale", "rate"),
    ("lower", "upper"),
)
# A table may hold these headings for another purpose.
_OPTIONAL = ("mode", "xi", "df", "periods", "size", "fractile", "unit")


def _name_in(text: str, expected: Collection[str]) -> str:
    """Papers write "fy (MPa)", "Yield strength, fy" and "Yield strength (fy)"."""
    outside, inner = split_brackets(text)
    readings = [
        text,
        outside,
        *outside.split()[-1:],
        *(p for p in inner if not dimensional_analysis.is_physical(p)),
    ]
    return next((name for name in readings if name in expected), outside if inner else text)


def _row_unit(table: InputTable, row: Row) -> str:
    """The unit that a row's numbers share. None is converted, so they must not have two."""
    name = table.name(row)
    beside = table.text(row, "unit")
    stated = {
        "its name": [part for part in split_brackets(table.text(row, "name"))[1] if part != name]
    }
    if is_blank(beside):
        stated["its row"] = []
    elif beside[0] in "[(":
        stated["its row"] = [" ".join(split_brackets(beside)[1])]
    else:
        stated["its row"] = [beside]
    filled = [key for key in _MEASURES if key in table.columns and table.is_filled(row, key)]
    stated |= {table.heading(key): list(table.units(row, key)) for key in filled}
    found = {
        unit: where
        for where, own in stated.items()
        for unit in own
        if dimensional_analysis.is_physical(unit)
        or (where in ("its name", "its row") and not units.is_plain(unit) and units.is_scaled(unit))
    }
    for (first, here), (second, there) in itertools.pairwise(found.items()):
        if dimensional_analysis.are_equal(first, second):
            continue
        raise InputError(
            f"{quote(here)} has {first} and {quote(there)} has {second}. Units are not converted, so "
            "give all of a variable's numbers in one"
        )
    return next(iter(found), "".join(stated["its row"]))


def _refuse_relative(table: InputTable, row: Row, given: dict[str, float]) -> None:
    """Refuse a std and a mean of which only one is a percentage.

    A std of 10% may be 0.1 or a tenth of the mean, and the table does not say which.
    """
    if not given.keys() >= {"mean", "std"} or abs(given["mean"]) in (0, 1):
        return
    if table.is_percent(row, "std") and not table.is_percent(row, "mean"):
        raise InputError(
            "std is a percentage and the mean is not. If it is a share of the mean, it belongs in a "
            f"column cov{table.request.remedy('cov', table.heading('std'))}"
        )
    if any(map(units.mentions_scale, table.units(row, "mean"))) and not table.is_percent(
        row, "std"
    ):
        raise InputError("the mean is in percent and std is not. Give both in the same way")


def _overridden_columns(table: InputTable, row: Row) -> list[str]:
    """If a row has both a std and a cov and the model maps only one of them, the other."""
    filled = {key for key in ("std", "cov") if table.is_filled(row, key)}
    named = filled & table.request.mapped.keys()
    return sorted(filled - named) if named else []


def _droppable_keys(table: InputTable, given: Mapping[str, float]) -> list[str]:
    """The keys that may be ignored if the distribution does not take them, uncertain ones first."""
    named = {key for key in given if key in table.request.mapped}
    ways = [way for way in _PARAMETERIZATIONS if named.isdisjoint(way)]
    rivals = (
        [key for way in ways for key in way if key in given]
        if len(ways) < len(_PARAMETERIZATIONS)
        else []
    )
    unsure = [key for key in reversed(PARAMETERS) if key in given and not table.is_certain(key)]
    if given.get("size", 0) > MOST_VARIABLES:  # to be refused, and not taken for one variable
        unsure = [key for key in unsure if key != "size"]
    return list(dict.fromkeys([*unsure, *rivals]))


def _build_from_row(
    table: InputTable, distribution: str, given: dict[str, float]
) -> StatedVariable:
    """Build a row's variable, ignoring as few of its numbers as the distribution allows."""
    droppable = _droppable_keys(table, given)
    if (
        "loc" in droppable
        and distribution == "lognormal"
        and "location" in fold_name(table.heading("loc"))
    ):
        note(
            f"{table.path}: {quote(table.heading('loc'))} is not read for lognormal variables, where "
            "it may mean mu. If it is their lower end, name the column loc"
        )
        return _build_from_row(table, distribution, {k: v for k, v in given.items() if k != "loc"})
    faults = []
    for count in range(min(len(droppable), 4) + 1):
        for dropped in itertools.combinations(droppable, count):
            kept = {key: value for key, value in given.items() if key not in dropped}
            try:
                variable = build_variable(distribution, **kept)
            except InputError as fault:
                faults.append(fault)
                continue
            if dropped:
                headings = join_names(quote(table.heading(key)) for key in reversed(dropped))
                message = f"{headings} is not read for {distribution} variables: {faults[0]}"
                if "lower" in dropped or "upper" in dropped:
                    message += ". To cut the distribution there, name the column truncate_lower or truncate_upper"
                note(f"{table.path}: {message}")
            if "loc" in droppable and kept.keys() >= {"loc", "mean"}:
                heading = quote(table.heading("loc"))
                note(
                    f"{table.path}: {heading} was read as the lower end of {distribution} variables"
                )
            return StatedVariable(variable, kept)
    raise faults[0]


def _note_greek_letters(table: InputTable, kinds: set[str]) -> None:
    """μ and σ may be the moments, or the parameters of a lognormal's logarithm."""
    if "lognormal" not in kinds:
        return
    if "std" in table.columns and fold_name(split_brackets(table.heading("std"))[0]).startswith(
        "σ"
    ):
        note(
            f"{table.path}: μ and σ were read as the mean and the standard deviation of a lognormal "
            "variable itself. For those of its logarithm, name the columns mu and sigma"
        )
    elif "sigma" in table.columns and "mean" not in table.columns and len(kinds - {"constant"}) > 1:
        note(
            f"{table.path}: mu and sigma of a lognormal variable were read as those of its logarithm"
        )


class _VariableRow(NamedTuple):
    stated: StatedVariable
    distribution: str
    unit: str

    def summary(self) -> dict[str, str | float]:
        unit = {"unit": self.unit} if self.unit else {}
        _, parameters, fractile = self.stated
        parameters = parameters | ({} if fractile is None else {"fractile": fractile})
        return {"distribution": self.distribution, **parameters, **unit}


def _read_fractile(table: InputTable, row: Row, stated: StatedVariable) -> StatedVariable:
    """A column of this name may hold something else, which must not keep the table from opening."""
    if "fractile" not in table.columns or not table.is_filled(row, "fractile"):
        return stated
    try:
        return with_fractile(stated, table.number(row, "fractile"))
    except InputError as fault:
        heading = quote(table.heading("fractile"))
        note(f"{table.path}: {heading} is not read in row {row.line}: {fault}")
        return stated


def _read_row(table: InputTable, row: Row) -> _VariableRow:
    if not table.text(row, "distribution"):
        raise InputError("no distribution is given")
    overridden = _overridden_columns(table, row)
    for key in overridden:
        note(
            f"{table.path}: {quote(table.heading(key))} is not read where a column that the "
            "model names is filled"
        )
    used = table.without([*overridden, "fractile"])
    distribution = distribution_name(table.text(row, "distribution"))
    unit = _row_unit(used, row)
    given = used.numbers(row)
    _refuse_relative(used, row, given)
    try:
        stated = _read_fractile(table, row, _build_from_row(table, distribution, given))
        return _VariableRow(stated, distribution, unit)
    except InputError as error:
        unread = [
            quote(title) for place, title in table.others.items() if table.holds_numbers(place)
        ]
        hint = f". Not read: {join_names(unread)}{table.request.remedy('std')}" if unread else ""
        raise InputError(f"{str(error).rstrip('.')}{hint}") from None


def _note_mixed_units(table: InputTable, rows: Mapping[str, _VariableRow]) -> None:
    by_name = {name: row.unit for name, row in rows.items() if not units.is_plain(row.unit)}
    stated = by_name.values()
    if not dimensional_analysis.are_one_system(stated) or any(map(units.is_scaled, stated)):
        note(
            f"{table.path}: units are not converted, so the formulas get these as they are written: "
            + join_names((f"{name} in {unit}" for name, unit in by_name.items()), 40)
        )


def read_variable_table(
    source: Source, file: str, expected: Collection[str], mapped: Mapping[str, MappedColumn]
) -> dict[str, StatedVariable]:
    """The variables by name. ``expected`` are the names that the model's functions read."""
    path = source.beside(file)
    request = TableRequest(
        known=[key for key in COLUMNS if key not in _OPTIONAL],
        optional=_OPTIONAL,
        required=("name", "distribution"),
        topic="variables",
        expected=expected,
        mapped=mapped,
        kinds=_KINDS,
        name_in=lambda text: _name_in(text, expected),
        formula=source.record.constants.value,
        rivals=("std", "cov"),
    )
    rows: dict[str, _VariableRow] = {}
    with at(path):
        table = read_table(path, request).entries()
        table.note_unread()
        for name, row in table.by_name("variable").items():
            with at(f"row {row.line}"):
                functions.check_names(name=[name])
                rows[name] = _read_row(table, row)
    _note_greek_letters(table, {row.distribution for row in rows.values()})
    _note_mixed_units(table, rows)
    source.record.tables.append(table.summary({name: row.summary() for name, row in rows.items()}))
    return {name: row.stated for name, row in rows.items()}
