"""What the readers of workbooks share: the limits, number formats, formulas and merged cells."""

import functools
import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

from jaxrel._files.messages import join_names, note, quote
from jaxrel._files.tables.cells import (
    UNCALCULATED,
    Cell,
    Duration,
    MergedCell,
    NumberWithUnit,
    Percentage,
    Row,
)
from jaxrel.kernels.checks import InputError

MOST_ROWS = 1_100_000
_MOST_CELLS = 30_000_000
IN_THOUSANDS = "shown in thousands"
_LITERAL = re.compile(r'"([^"]*)"|\\(.)|\[\$([^\]-]*)[^\]]*\]|[_*].|\[[^\]]*\]')
_CONDITION = re.compile(r"\[([<>=]+)(-?[\d.]+(?:[eE][-+]?\d+)?)\]")
_DIGITS = re.compile(
    r"general|standard|g/[^\s\0]+|@"  # General, also as some languages spell it
    r"|[.,]?[#0?](?:[#0?,.]|[ \0]+(?=[#0?]))*(?:e[-+][#0]+|/[#?\d]+)?",
    re.I,
)
_ELAPSED = re.compile(r"\[(h+|m+|s+)\]", re.I)


class _Section(NamedTuple):
    """A part of an Excel number format. ``kind`` is "number", "percentage", "duration" or "date"."""

    condition: re.Match[str] | None
    kind: str
    label: str = ""


def _mask_literals(code: str) -> str:
    return _LITERAL.sub(lambda match: "\0" * len(match[0]), code)


def _parse_section(code: str) -> _Section:
    condition = _CONDITION.search(code)
    bare = _LITERAL.sub("", code).lower()
    digits = None if re.search(r"s[.,]0", bare) else _DIGITS.search(_mask_literals(code))
    if digits is None and re.search(r"y|mmm|d(?!d*\W*h)|m\W*d", bare):
        return _Section(condition, "date")
    if digits is None and (_ELAPSED.search(code) or re.search("[hms]", bare)):
        return _Section(condition, "duration")
    if re.search(r"[0#],+(?![0#?,])", bare):
        return _Section(condition, "number", IN_THOUSANDS)
    # Whatever is shown beside the digits is their label, whether it is quoted or not.
    start, end = digits.span() if digits else (0, 0)
    rest = "".join(
        sign
        for place, (sign, mask) in enumerate(zip(code, _mask_literals(code), strict=True))
        if mask == "\0" or not (start <= place < end or sign == "%")
    )
    label = _LITERAL.sub(lambda match: "".join(match.groups("")), rest)
    return _Section(condition, "percentage" if "%" in bare else "number", label)


@functools.lru_cache(maxsize=1024)
def _parse_format(code: str) -> list[_Section]:
    return [
        _parse_section(code[slice(*match.span())])
        for match in re.finditer("[^;]+", _mask_literals(code))
    ]


def _holds(condition: re.Match[str], value: float) -> bool:
    bound = float(condition[2])
    return ("<" if value < bound else ">" if value > bound else "=") in condition[1]


def with_label(value: float, is_percent: bool, label: str) -> Cell:
    """A number with the text that its format shows beside it, which may be its unit."""
    if is_percent:
        label = label.replace("%", "", 1)
    label = label.strip(" \xa0()[]+-")
    if not (label or is_percent):
        return float(value)
    cell = Percentage(value) if is_percent else NumberWithUnit(value)
    cell.unit = label
    return cell


def with_format(value: float, code: str, as_date: Callable[[float], str]) -> Cell:
    """A number as its Excel format ``code`` means it. Dates and durations are counted in days."""
    for condition, kind, label in _parse_format(code):
        if condition is None or _holds(condition, value):
            if kind == "date":
                return as_date(value)
            if kind == "duration":
                return Duration(24 * value)
            return with_label(value, kind == "percentage", label)
    return float(value)


class Book:
    """A reader fills this, sheet by sheet. Rows count from 1, and columns from 0."""

    def __init__(self, wanted: str | None) -> None:
        self._wanted = wanted
        self._count = 0
        self._titles: list[str] = []
        self._sheets: dict[str, dict[int, list[Cell]]] = {}
        self._merged: list[tuple[str, range, range]] = []
        self._formulas: list[tuple[list[Cell], int]] = []
        # Whether the saved values of formulas are to be trusted. None if the file does not say.
        self.calculated: bool | None = None

    def open_sheet(self, title: str, visible: bool) -> bool:
        """Begin a sheet, and return whether it is to be read."""
        self._titles.append(title)
        is_wanted = visible if self._wanted is None else title == self._wanted
        if is_wanted:
            self._sheets[title] = {}
        return is_wanted

    def check_size(self, rows: int, cells: int) -> None:
        """Refuse a sheet of this size before it is read."""
        if rows > MOST_ROWS or self._count + cells > _MOST_CELLS:
            raise InputError(f"the limits are {MOST_ROWS:,} rows and {_MOST_CELLS:,} cells")

    def count(self, cells: int, line: int = 0) -> None:
        self.check_size(line, cells)
        self._count += cells

    def add(self, title: str, line: int, cells: list[Cell], formulas: Iterable[int] = ()) -> None:
        self._sheets[title][line] = cells
        self._formulas += [(cells, place) for place in formulas]

    def merge(self, title: str, lines: range, places: range) -> None:
        self._merged.append((title, lines, places))

    def _mark_uncalculated(self) -> None:
        """A script cannot work a formula out, and saves 0 or nothing in its place."""
        empty = [(cells, place) for cells, place in self._formulas if not cells[place]]
        if self.calculated is False or (
            self.calculated is None and len(empty) == len(self._formulas)
        ):
            for cells, place in empty:
                cells[place] = UNCALCULATED
        elif len(empty) == len(self._formulas) and any(c[place] == 0 for c, place in empty):
            note(
                "every formula in the workbook has 0 as its saved value. If a script wrote it, "
                "recalculate and save it in a spreadsheet program"
            )

    def _fill_merged(self, rows: dict[int, list[Cell]], lines: range, places: range) -> None:
        """Copy a merged cell into each row that it spans, where a blank would mean the default."""
        first = rows.get(lines.start, [])[places.start : places.start + 1]
        if not first or first[0] == "":
            return
        self.count(len(lines) * places.stop)
        covered = MergedCell()
        covered.text = first[0] if isinstance(first[0], str) else ""
        for cells in filter(None, map(rows.get, lines)):
            cells += [""] * (places.stop - len(cells))
            cells[places.start : places.stop] = first + [covered] * (len(places) - 1)

    def filled_rows(self) -> dict[str, list[Row]]:
        if self._wanted is not None and not self._sheets:
            raise InputError(
                f"there is no sheet {quote(self._wanted)}, only {join_names(self._titles)}"
            )
        self._mark_uncalculated()
        filled = {
            title: {line: own for line, own in rows.items() if any(str(c).strip() for c in own)}
            for title, rows in self._sheets.items()
        }
        for title, lines, places in self._merged:
            self._fill_merged(filled[title], lines, places)
        return {title: list(map(Row._make, rows.items())) for title, rows in filled.items()}
