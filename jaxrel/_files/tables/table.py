"""A table that has been found: its cells as numbers, and what is said of those that are not read.

There is one rule. Every cell is either understood, or named to the user.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TypedDict

from jaxrel._files.messages import at, join_names, note, quote
from jaxrel._files.tables import cells, dimensional_analysis, units
from jaxrel._files.tables.cells import Row
from jaxrel._files.tables.header import Header
from jaxrel._files.tables.lexicon import MappedColumn, Rank
from jaxrel._files.tables.units import ColumnKind, Factor
from jaxrel._files.tables.vocabulary import is_total
from jaxrel._files.tables.workbooks.sheets import IN_THOUSANDS
from jaxrel.kernels.checks import InputError

TEXTS = ("name", "distribution", "stage", "unit")  # the keys whose columns hold no numbers
_TIMED = (ColumnKind.DURATION, ColumnKind.RATE, ColumnKind.FIT)
_MAY_BE_TIMES = (ColumnKind.DURATION, ColumnKind.ANY, ColumnKind.MEASURE)
_ROWS_NAMED = 6


class TableSummary(TypedDict):
    """A table as it was understood, which the command line shows to the user."""

    table: str
    sheet: str
    columns: dict[str, str]  # the heading that gave each key
    rows: dict[str, dict[str, str | float]]


@dataclasses.dataclass(frozen=True)
class TableRequest:
    """What a model wants of a table.

    Attributes:
        known: The keys of its columns.
        optional: Keys whose headings are common words, and may be there for another purpose.
        required: The keys that must have a column.
        topic: The part of the vocabulary that applies. With one, a model may map its meaning headings.
        expected: The names that the model uses. They tell the column of names, the sheet and the code page.
        mapped: The heading that the model gives for a key under [columns].
        kinds: What each column holds, which decides the units that it may have.
        time_unit: The unit of the model's meaning times.
        name_in: Takes the name out of a cell that may hold more.
        formula: Works out a cell of text that begins with =.
        rivals: Keys that stand in for one another. If the model maps one, the others are not missed.
    """

    known: Sequence[str]
    optional: Sequence[str] = ()
    required: Sequence[str] = ()
    topic: str = ""
    expected: Collection[str] = frozenset()
    mapped: Mapping[str, MappedColumn] = dataclasses.field(default_factory=dict)
    kinds: Mapping[str, ColumnKind] = dataclasses.field(default_factory=dict)
    time_unit: str = ""
    name_in: Callable[[str], str] = str
    formula: Callable[[str], float] | None = None
    rivals: Collection[str] = ()

    def remedy(self, key: str = "", heading: str = "its heading") -> str:
        """A sentence to end a message with, which tells how to map a heading to ``key``."""
        if not self.topic:
            return ""
        key = key or next(key for key in self.known if key not in TEXTS)
        return f'. The model can say which column is which, as in columns.{key} = "{heading[:60]}"'


@dataclasses.dataclass(frozen=True)
class InputTable:
    """The rows below a header. ``columns`` gives the place of each known column that it has."""

    path: Path
    request: TableRequest
    header: Header
    columns: dict[str, int]
    rows: list[Row]
    separator: str
    sheet: str = ""

    @property
    def headings(self) -> list[str]:
        return self.header.titles

    @property
    def others(self) -> dict[int, str]:
        """The headings of the columns that are not known, by place."""
        known = set(self.columns.values())
        return {place: h for place, h in enumerate(self.headings) if h and place not in known}

    @functools.cached_property
    def numeric(self) -> dict[str, int]:
        """The place of each known column that holds numbers."""
        texts = set(TEXTS) - self.request.kinds.keys() if self.request.topic else set()
        return {key: place for key, place in self.columns.items() if key not in texts}

    def heading(self, column: str) -> str:
        return self.headings[self.columns[column]]

    def is_certain(self, column: str) -> bool:
        """Whether its heading leaves no doubt that it is meant."""
        meaning = self.header.meanings[self.columns[column]]
        return meaning is None or meaning.rank <= Rank.EXACT

    def is_guess(self, column: str) -> bool:
        """Whether its heading is only a usual word for its key, as R is for a reliability."""
        meaning = self.header.meanings[self.columns[column]]
        return meaning is not None and meaning.rank is Rank.SYNONYM

    def without(self, columns: Iterable[str]) -> "InputTable":
        dropped = set(columns)
        kept = {key: place for key, place in self.columns.items() if key not in dropped}
        return dataclasses.replace(self, columns=kept)

    @functools.cached_property
    def _decimal_mark(self) -> str:
        """The decimal mark of a number such as 1.234, or "" if the table does not tell."""
        read = (self.cell(row, place) for row in self.rows for place in self.numeric.values())
        marks, ambiguous = cells.decimal_marks(read)
        if self.separator == "," and marks != {","}:
            return "."
        if marks:
            return marks.pop() if len(marks) == 1 else ""
        # A workbook holds numbers as text only by accident, so it has no usual mark.
        usual = {";": ",", "": ""}.get(self.separator, ".")
        if usual and (example := next((text for text in ambiguous if usual in text), None)):
            note(f"{self.path}: numbers such as {example} were read as decimals, not as thousands")
        return usual

    def cell(self, row: Row, place: int) -> cells.Cell:
        cell = row.cells[place] if place < len(row.cells) else ""
        return cells.as_duration(cell) if place in self._durations else cell

    @functools.cached_property
    def _durations(self) -> set[int]:
        kinds = self.request.kinds
        return {
            place for key, place in self.columns.items() if kinds.get(key) is ColumnKind.DURATION
        }

    def holds_numbers(self, place: int) -> bool:
        contents = (self.cell(row, place) for row in self.rows)
        return any(cells.is_number(cell) or cell == cells.UNCALCULATED for cell in contents)

    def _only_looks_known(self, column: str) -> bool:
        """Whether a heading only looks known: a "Location" of texts, or a "Dimension" of numbers."""
        contents = [self.cell(row, self.columns[column]) for row in self.rows]
        filled = [cell for cell in contents if not cells.is_blank(cell)]
        if self.is_certain(column) or not filled:
            return False
        if column in self.numeric:
            is_formula = any(str(cell).startswith("=") for cell in filled)
            return not (is_formula or self.holds_numbers(self.columns[column]))
        return column == "unit" and all(map(cells.is_number, filled))

    def text(self, row: Row, column: str) -> str:
        return cells.as_text(self.cell(row, self.columns[column])) if column in self.columns else ""

    def is_filled(self, row: Row, column: str) -> bool:
        return not cells.is_blank(self.text(row, column))

    def name(self, row: Row) -> str:
        return self.request.name_in(self.text(row, "name"))

    def units(self, row: Row, column: str) -> tuple[str, ...]:
        """The units of a cell: the model's, or else those of its heading, its format and its row."""
        place = self.columns[column]
        mapped = self.request.mapped.get(column)
        meaning = self.header.meanings[place]
        cell = self.cell(row, place)
        if mapped and mapped.unit is not None:
            stated: tuple[str, ...] = (mapped.unit,)
        else:
            labels = [cell.unit] if isinstance(cell, cells.NumberWithUnit) and cell.unit else []
            stated = (*(meaning.units if meaning else ()), *labels, *self._unit_of_row(row, column))
        if isinstance(cell, cells.Duration):
            return (cell.unit, *(unit for unit in stated if not units.is_clock(unit)))
        return stated

    def _unit_of_row(self, row: Row, column: str) -> tuple[str, ...]:
        """The row's entry in the column of units, if it is meant for this column."""
        if "unit" not in self.columns or "unit" in self.numeric:
            return ()
        unit = self.text(row, "unit").strip("[]")
        unit_kind = units.kind_of(unit)
        column_kind = self.request.kinds.get(column)
        if unit_kind is column_kind and self.request.topic == "components":
            return (unit,)
        # A unit of time that suits no column of the row is returned too, so that it gets refused.
        filled = {self.request.kinds.get(key) for key in self.numeric if self.is_filled(row, key)}
        is_stray = unit_kind in _TIMED and column_kind in _TIMED and unit_kind not in filled
        return (unit,) if is_stray else ()

    def is_percent(self, row: Row, column: str) -> bool:
        factor = self._factor(column, self.units(row, column))
        return factor.power == -2 or cells.is_percentage(self.cell(row, self.columns[column]))

    @functools.cached_property
    def _factor(self) -> Callable[[str, tuple[str, ...]], Factor]:
        """`_combine_units` with a cache, so that each of its notes is given only once."""
        return functools.cache(self._combine_units)

    def _combine_units(self, column: str, stated: tuple[str, ...]) -> Factor:
        """The one factor on which all the units that are stated for a cell agree."""
        kind = self.request.kinds.get(column, ColumnKind.ANY)
        heading = self.heading(column)
        found: dict[Factor, str] = {}
        for unit in stated:
            if unit == IN_THOUSANDS:
                note(f"{self.path}: {quote(heading)} is {unit}. Its full values were read")
                continue
            try:
                factor = units.factor_of(unit, kind, self.request.time_unit)
            except InputError as error:
                raise InputError(f"{error}{self._unit_remedy(column, str(error))}") from None
            if factor is None and not (
                kind is ColumnKind.MEASURE and dimensional_analysis.is_physical(unit)
            ):
                note(
                    f"{self.path}: {quote(unit)} was not applied to {column}, whose numbers were "
                    "read as they are written"
                )
            if factor is not None and (
                factor != Factor() or (kind in _TIMED and units.kind_of(unit))
            ):
                found[factor] = unit
        # A scale such as ×10⁻⁶ does not conflict with a unit such as 1/h, whose factor is 1.
        if Factor() in found and any(
            units.kind_of(unit) is ColumnKind.FRACTION for unit in found.values()
        ):
            del found[Factor()]
        if len(found) > 1:
            raise InputError(f"it is both in {' and in '.join(map(quote, found.values()))}")
        return next(iter(found), Factor())

    def _unit_remedy(self, column: str, complaint: str) -> str:
        if "time_unit" in complaint:
            return ""
        stated = f'columns.{column} = {{ heading = "{self.heading(column)[:60]}", unit = "" }}'
        mapping = f", or state its unit in the model: {stated} reads it as it is written"
        return ". Give plain numbers" + (mapping if self.request.topic else "")

    def number(self, row: Row, column: str) -> float:
        cell = self.cell(row, self.columns[column])
        try:
            is_time = self.request.kinds.get(column, ColumnKind.ANY) in _MAY_BE_TIMES
            if isinstance(cell, cells.Duration) and not is_time:
                raise InputError(f"expected a number but found the time {cells.as_text(cell)}")
            power, times = self._factor(column, self.units(row, column))
            if self.request.formula and isinstance(cell, str) and cell.lstrip().startswith("="):
                cell = self.request.formula(cell)
            if cells.is_percentage(cell):
                if power not in (0, -2):
                    raise InputError("this cell is a percentage, and its heading has another scale")
                power = 0
            return cells.read_number(cell, self._decimal_mark, power) * times
        except InputError as error:
            raise InputError(f"column {column}: {error}") from None

    def numbers(self, row: Row) -> dict[str, float]:
        """The numbers in a row's filled cells."""
        return {
            column: self.number(row, column)
            for column, place in self.numeric.items()
            if not cells.is_blank(self.cell(row, place))
        }

    def check_width(self, row: Row) -> None:
        """Refuse a row whose cells have shifted, as 0,95 does between commas."""
        width = len(self.headings)
        if not self.separator or (len(row.cells) <= width and self.headings[-1]):
            return
        texts = [str(cell).strip() for cell in row.cells]
        halves = (a[-1:].isdigit() and b[:1].isdigit() for a, b in itertools.pairwise(texts))
        split = self.separator == "," and any(halves)
        spills = len(texts) > width or (len(texts) == width and texts[-1][:1].isdigit())
        if any(texts[width:]) or (split and spills):
            complaint = f"there are more cells than the {sum(map(bool, self.headings))} headings"
            if split:
                complaint += ". Write decimals with a point, or separate the cells with semicolons"
            raise InputError(complaint)

    def _is_entry(self, row: Row) -> bool:
        """Whether it is a part or a variable, and not a section, a total or a footnote."""
        name, expected = self.name(row), self.request.expected
        if name in expected:
            return True
        if not name or (is_total(name) and not self.text(row, "distribution")):
            return False
        values = [self.cell(row, place) for place in self.numeric.values()]
        return self.text(row, "stage") in expected or any(map(cells.may_be_number, values))

    def entries(self) -> "InputTable":
        """The table without its rows of sections, totals and footnotes, which a note names."""
        kept: list[Row] = []
        skipped: list[Row] = []
        for row in self.rows:
            with at(f"row {row.line}"):
                if self._is_entry(row):
                    self.check_width(row)
                    kept.append(row)
                else:
                    self._refuse_scale(row)
                    skipped.append(row)
        if not any(map(self.name, self.rows)):
            raise InputError(
                f"the column of names, {quote(self.heading('name'))}, is empty"
                + self.request.remedy("name")
            )
        if not kept:
            wanted = join_names(sorted(self.request.expected))
            raise InputError(f"no row has a name and a number. The model needs {wanted}")
        note_skipped_rows(self.path, skipped)
        table = dataclasses.replace(self, rows=kept)
        sound = table.without(filter(table._only_looks_known, table.columns))
        # With no other column of numbers, the fault is in the cells and not in the heading.
        return sound if sound.numeric else table

    def _refuse_scale(self, row: Row) -> None:
        """Refuse a row that would be skipped, if it may give the scale of the rows below it."""
        for column, place in self.numeric.items():
            cell = self.cell(row, place)
            text = cells.as_text(cell)
            if (
                place
                and not cells.is_number(cell)
                and len(text) < 16
                and units.mentions_scale(text)
            ):
                raise InputError(f"{quote(text)} may be a unit of {column}. Put it in the heading")

    def by_name(self, what: str, matters: Callable[[Row], bool] = bool) -> dict[str, Row]:
        """Each row by its name. Of those that matter, no two may have the same."""
        found: dict[str, Row] = {}
        for row in self.rows:
            name = self.name(row)
            first = found.setdefault(name, row)
            if first is not row and (matters(row) or matters(first)):
                raise InputError(
                    f"row {row.line}: the {what} {quote(name)} is in row {first.line} already"
                )
        return found

    def note_unread(self, instead: str = "", key: str = "") -> None:
        """Name each column of numbers that is not read. ``instead`` says what stood in for ``key``."""
        read = set(self.columns.values())
        width = max((len(r.cells) for r in self.rows), default=0)
        unread = [
            quote(title) if title else f"number {place + 1}, which has no heading"
            for place, title in enumerate([*self.headings, *[""] * (width - len(self.headings))])
            if place not in read and any(self._may_be_number(r, place) for r in self.rows)
        ]
        if unread:
            which = (
                f"columns {join_names(unread, 40)} are" if unread[1:] else f"column {unread[0]} is"
            )
            remedy = self.request.remedy(key) if key else ""
            note(f"{self.path}: the {which} not read{instead}{remedy}")

    def _may_be_number(self, row: Row, place: int) -> bool:
        """Whether the cell may be meant as a number. Under "Qty", so may a word."""
        cell = self.cell(row, place)
        meanings = self.header.meanings[place : place + 1]
        is_quantity = any(meaning and meaning.keys == ("quantity",) for meaning in meanings)
        return cells.may_be_number(cell) or (is_quantity and not cells.is_blank(cell))

    def summary(self, rows: dict[str, dict[str, str | float]]) -> TableSummary:
        headings = {
            key: self.heading(key) for key in sorted(self.columns, key=self.columns.__getitem__)
        }
        return {"table": str(self.path), "sheet": self.sheet, "columns": headings, "rows": rows}


def note_skipped_rows(path: Path, rows: list[Row]) -> None:
    """Name a few rows, above all those that mention a unit, which may bear on the numbers."""
    if not rows:
        return
    texts = {
        row.line: " ".join(filter(None, map(cells.as_text, row.cells[:50])))
        for row in rows[:10_000]
    }
    lines = sorted(texts, key=lambda line: not units.mentions_unit(texts[line]))[:_ROWS_NAMED]
    message = ", ".join(f"row {line} ({quote(texts[line])})" for line in sorted(lines))
    if len(rows) > len(lines):
        message += f" and {len(rows) - len(lines):,} more"
    if any(units.mentions_unit(texts[line]) for line in lines):
        message += ". No unit or scale named there was applied"
    note(f"{path}: passed over {message}")
