"""A table whose rows are the random variables of a limit state."""

import itertools
from collections.abc import Collection, Mapping
from typing import Any

from jaxrel._files.models import functions
from jaxrel._files.models.source import Source
from jaxrel._files.models.variables import MOST_VARIABLES, PARAMETERS, variable_of
from jaxrel._files.tables import physical, units
from jaxrel._files.tables.cells import Row, is_blank
from jaxrel._files.tables.finding import read_table
from jaxrel._files.tables.header import Mapped, bracketed
from jaxrel._files.tables.table import InputTable, Request
from jaxrel._files.tables.units import Kind
from jaxrel._files.tables.vocabulary import distribution_named, loose
from jaxrel._files.text import at, listed, note, shown
from jaxrel.kernels.checks import InputError

COLUMNS = ("name", "distribution", *PARAMETERS, "unit")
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
_KINDS = dict.fromkeys(PARAMETERS, Kind.ANY) | dict.fromkeys(_MEASURES, Kind.MEASURE)
_KINDS |= {"cov": Kind.FRACTION}
# The ways to state one distribution. Where the model names a column of one, that way is taken.
_WAYS = (("mean", "std", "cov"), ("mu", "sigma"), ("shape", "scale", "rate"), ("lower", "upper"))
# A table may hold these headings for another purpose.
_OPTIONAL = ("mode", "xi", "df", "periods", "size", "unit")


def _name_in(text: str, expected: Collection[str]) -> str:
    """Papers write "fy (MPa)", "Yield strength, fy" and "Yield strength (fy)"."""
    outside, inner = bracketed(text)
    readings = [
        text,
        outside,
        *outside.split()[-1:],
        *(p for p in inner if not physical.is_physical(p)),
    ]
    return next((name for name in readings if name in expected), outside if inner else text)


def _unit_of(table: InputTable, row: Row) -> str:
    """The unit that a row's numbers share. None is converted, so they must not have two."""
    name, beside = table.name(row), table.text(row, "unit")
    stated = {"its name": [part for part in bracketed(table.text(row, "name"))[1] if part != name]}
    stated["its row"] = (
        []
        if is_blank(beside)
        else [" ".join(bracketed(beside)[1]) if beside[0] in "[(" else beside]
    )
    filled = [
        key for key in _MEASURES if key in table.columns and not is_blank(table.text(row, key))
    ]
    stated |= {table.heading(key): list(table.units(row, key)) for key in filled}
    found = {
        unit: where
        for where, own in stated.items()
        for unit in own
        if physical.is_physical(unit)
        or (where in ("its name", "its row") and not units.is_plain(unit) and units.is_scaled(unit))
    }
    for (first, here), (second, there) in itertools.pairwise(found.items()):
        if physical.are_equal(first, second):
            continue
        raise InputError(
            f"{shown(here)} has {first} and {shown(there)} has {second}. Units are not converted, so "
            "give all of a variable's numbers in one"
        )
    return next(iter(found), "".join(stated["its row"]))


def _refuse_relative(table: InputTable, row: Row, given: dict[str, float]) -> None:
    """10% beside a mean of 300 is not 0.1. Beside a mean of 0.5 it may be 0.1 or 0.05."""
    if not given.keys() >= {"mean", "std"} or abs(given["mean"]) in (0, 1):
        return
    if table.is_percent(row, "std") and not table.is_percent(row, "mean"):
        raise InputError(
            "std is a percentage and the mean is not. If it is a share of the mean, it belongs in a "
            f"column cov{table.request.remedy('cov', table.heading('std'))}"
        )
    if any(map(units.speaks_of_scale, table.units(row, "mean"))) and not table.is_percent(
        row, "std"
    ):
        raise InputError("the mean is in percent and std is not. Give both in the same way")


def _outranked(table: InputTable, row: Row) -> list[str]:
    """Of a std and a cov, the one that the model does not name, where the other is filled."""
    filled = {key for key in ("std", "cov") if not is_blank(table.text(row, key))}
    named = filled & table.request.mapped.keys()
    return sorted(filled - named) if named else []


def _doubtful(table: InputTable, given: Mapping[str, float]) -> list[str]:
    """The numbers that may be left out, those with a doubtful heading first."""
    named = {key for key in given if key in table.request.mapped}
    ways = [way for way in _WAYS if named.isdisjoint(way)]
    rivals = [key for way in ways for key in way if key in given] if len(ways) < len(_WAYS) else []
    unsure = [key for key in reversed(PARAMETERS) if key in given and not table.is_firm(key)]
    if given.get("size", 0) > MOST_VARIABLES:  # to be refused, and not taken for one variable
        unsure = [key for key in unsure if key != "size"]
    return list(dict.fromkeys([*unsure, *rivals]))


def _fitting(table: InputTable, distribution: str, given: dict[str, float]) -> dict[str, float]:
    """The numbers, less the fewest doubtful ones that the distribution cannot take."""
    doubtful = _doubtful(table, given)
    faults = []
    if (
        "loc" in doubtful
        and distribution == "lognormal"
        and "location" in loose(table.heading("loc"))
    ):
        note(
            f"{table.path}: {shown(table.heading('loc'))} is not read for lognormal variables, where "
            "it may mean mu. If it is their lower end, name the column loc"
        )
        return _fitting(table, distribution, {key: given[key] for key in given if key != "loc"})
    for count in range(min(len(doubtful), 4) + 1):
        for dropped in itertools.combinations(doubtful, count):
            kept = {key: value for key, value in given.items() if key not in dropped}
            try:
                variable_of(distribution, **kept)
            except InputError as fault:
                faults.append(fault)
                continue
            if dropped:
                cuts = ". To cut the distribution there, name the column truncate_lower or truncate_upper"
                note(
                    f"{table.path}: {listed(shown(table.heading(key)) for key in dropped[::-1])} is not "
                    f"read for {distribution} variables: {faults[0]}"
                    + cuts
                    * bool({"lower", "upper"} & {*dropped})
                )
            if "loc" in doubtful and kept.keys() >= {"loc", "mean"}:
                heading = shown(table.heading("loc"))
                note(
                    f"{table.path}: {heading} was read as the lower end of {distribution} variables"
                )
            return kept
    raise faults[0]


def _note_letters(table: InputTable, kinds: set[str]) -> None:
    """μ and σ may be the moments, or the parameters of a lognormal's logarithm."""
    if "lognormal" not in kinds:
        return
    if "std" in table.columns and loose(bracketed(table.heading("std"))[0]).startswith("σ"):
        note(
            f"{table.path}: μ and σ were read as the mean and the standard deviation of a lognormal "
            "variable itself. For those of its logarithm, name the columns mu and sigma"
        )
    elif "sigma" in table.columns and "mean" not in table.columns and len(kinds - {"constant"}) > 1:
        note(
            f"{table.path}: mu and sigma of a lognormal variable were read as those of its logarithm"
        )


def from_table(
    source: Source, name: str, expected: Collection[str], mapped: Mapping[str, Mapped]
) -> dict[str, tuple[str, dict[str, Any]]]:
    """Each variable's place and keys. ``expected`` are the names that the model's functions read."""
    path, stated = source.beside(name), {}
    shown_rows: dict[str, dict[str, Any]] = {}
    request = Request(
        [key for key in COLUMNS if key not in _OPTIONAL],
        _OPTIONAL,
        ("name", "distribution"),
        "variables",
        expected,
        mapped,
        _KINDS,
        name_in=lambda text: _name_in(text, expected),
        formula=source.record.constants.value,
        rivals=("std", "cov"),
    )
    with at(path):
        table = read_table(path, request).entries()
        table.note_unread()
        for name, row in table.by_name("variable").items():
            with at(f"row {row.line}"):
                functions.check_names(name=[name])
                if not (kind := table.text(row, "distribution")):
                    raise InputError("no distribution is given")
                own = table.without(passed := _outranked(table, row))
                for key in passed:
                    note(
                        f"{path}: {shown(table.heading(key))} is not read where a column that the "
                        "model names is filled"
                    )
                kind, unit, given = distribution_named(kind), _unit_of(own, row), own.numbers(row)
                _refuse_relative(own, row, given)
                try:
                    given = _fitting(table, kind, given)
                except InputError as error:
                    unread = [
                        shown(title) for p, title in table.others.items() if table.holds_numbers(p)
                    ]
                    hint = f". Not read: {listed(unread)}{request.remedy('std')}" * bool(unread)
                    raise InputError(f"{str(error).rstrip('.')}{hint}") from None
            stated[name] = f"{path}: row {row.line}", {"distribution": kind, **given}
            shown_rows[name] = stated[name][1] | ({"unit": unit} if unit else {})
    _note_letters(table, {own["distribution"] for own in shown_rows.values()})
    own_units = {
        k: v["unit"] for k, v in shown_rows.items() if not units.is_plain(v.get("unit", ""))
    }
    if not physical.are_one_system(own_units.values()) or any(
        map(units.is_scaled, own_units.values())
    ):
        note(
            f"{path}: units are not converted, so the formulas get these as they are written: "
            + listed((f"{name} in {unit}" for name, unit in own_units.items()), 40)
        )
    source.record.tables.append(table.reading(shown_rows))
    return stated
