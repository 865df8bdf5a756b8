"""The OpenDocument format of LibreOffice, read as a stream. The libraries for it hold it all in memory."""

import bisect
import functools
import re
import zipfile
from collections.abc import Iterator
from typing import Any
from xml.parsers import expat

from jaxrel._files.tables.cells import UNCALCULATED, Cell, Duration
from jaxrel._files.tables.workbooks.sheets import IN_THOUSANDS, Book, formatted
from jaxrel.kernels.checks import InputError

_CELLS = ("table-cell", "covered-table-cell")
_NUMBER_STYLES = ("number-style", "percentage-style", "currency-style")
_SPAN = re.compile(r"(-?)P(?:(\d+)D)?T?(?:(\d+)H)?(?:(\d+)M)?(?:([\d.]+)S)?")


def _local(name: str) -> str:
    return name.rpartition(":")[2]


def _times(attributes: dict[str, str], key: str) -> int:
    return max(int(attributes.get(key, 1)), 1)


def _refuse_entities(*_: Any) -> None:
    raise InputError("the workbook declares an XML entity, and those are not expanded")


def _events(archive: zipfile.ZipFile, part: str) -> Iterator[tuple[str, str, Any]]:
    """Each start with its attributes, each end and each text, by names without their prefixes."""
    events: list[tuple[str, str, Any]] = []
    parser = expat.ParserCreate()
    parser.buffer_text, parser.EntityDeclHandler = True, _refuse_entities
    parser.StartElementHandler = lambda name, attributes: events.append(
        ("start", _local(name), {_local(key): value for key, value in attributes.items()})
    )
    parser.EndElementHandler = lambda name: events.append(("end", _local(name), None))
    parser.CharacterDataHandler = lambda text: events.append(("text", "", text))
    with archive.open(part) as file:
        while True:
            parser.Parse(chunk := file.read(2**16), not chunk)
            yield from events
            events.clear()
            if not chunk:
                return


class _Styles:
    """What each style writes beside a number, and which styles hide a sheet."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self.hidden: set[str] = set()
        self._labels: dict[str, str] = {}
        self._follows: dict[str, str] = {}
        for part in ("styles.xml", "content.xml"):
            if part in archive.namelist():
                self._read(_events(archive, part))
        self.label = functools.cache(self._label)

    def _read(self, events: Iterator[tuple[str, str, Any]]) -> None:
        style = number_style = inside = ""
        for event, name, content in events:
            if event == "text" and number_style and inside in ("text", "currency-symbol"):
                self._labels[number_style] += content
            elif event == "end":
                inside, number_style = "", "" if name in _NUMBER_STYLES else number_style
            elif event == "start":
                inside = name
                if name == "body":
                    return
                if name in _NUMBER_STYLES:
                    self._labels[number_style := content["name"]] = ""
                elif name == "style":
                    style = content.get("name", "")
                    parent = content.get("parent-style-name", "")
                    self._follows[style] = content.get("data-style-name", parent)
                elif name == "table-properties" and content.get("display") == "false":
                    self.hidden.add(style)
                elif number_style and float(content.get("display-factor", 1)) != 1:
                    self._labels[number_style] = IN_THOUSANDS
                # A format in sections keeps that of positive numbers as another style.
                elif number_style and name == "map" and ">" in content["condition"]:
                    self._follows[number_style] = content["apply-style-name"]

    def _label(self, style: str) -> str:
        for _ in range(20):  # styles may name each other in a circle
            if not self._follows.get(style):
                break
            style = self._follows[style]
        label = self._labels.get(style, "")
        return IN_THOUSANDS if IN_THOUSANDS in label else label


class _Sheet:
    """The rows of one table. Runs of equal rows and cells are stored once, with their count."""

    def __init__(self, title: str, book: Book, styles: _Styles) -> None:
        self._title, self._book, self._styles, self._line = title, book, styles, 1
        self._column_ends: list[int] = []
        self._column_styles: list[str] = []

    def add_columns(self, about: dict[str, str]) -> None:
        end = self._column_ends[-1] if self._column_ends else 0
        self._column_ends.append(end + _times(about, "number-columns-repeated"))
        self._column_styles.append(about.get("default-cell-style-name", ""))

    def _value(self, about: dict[str, str], text: str, place: int, row_style: str) -> Cell:
        kind, column = about.get("value-type"), bisect.bisect(self._column_ends, place)
        if kind == "time" and (span := _SPAN.fullmatch(about.get("time-value", ""))):
            days, hours, minutes, seconds = (float(span[1] + own) for own in span.groups("0")[1:])
            return Duration(24 * days + hours + minutes / 60 + seconds / 3600)
        if kind not in ("float", "percentage", "currency"):
            if "formula" in about and kind is None and not text and not self._book.calculated:
                return UNCALCULATED
            return text or about.get("string-value", "") or about.get(f"{kind}-value", "")
        if "value" not in about:
            return UNCALCULATED if "formula" in about else text
        usual = row_style or "".join(self._column_styles[column : column + 1])
        label = self._styles.label(about.get("style-name", usual))
        return formatted(float(about["value"]), kind == "percentage", label)

    def add_rows(self, about: dict[str, str], stated: list[tuple[dict[str, str], str]]) -> None:
        cells: list[Cell] = []
        formulas: list[int] = []
        place, rows = 0, _times(about, "number-rows-repeated")
        for cell, text in stated:
            places = range(place, place := place + _times(cell, "number-columns-repeated"))
            if not (text or "value-type" in cell or "formula" in cell):
                continue
            self._book.count(rows * (places.stop - len(cells)), self._line + rows - 1)
            style = about.get("default-cell-style-name", "")
            cells += [""] * (places.start - len(cells))
            cells += [self._value(cell, text, own, style) for own in places]
            formulas += places if "formula" in cell else ()
            down, across = (_times(cell, f"number-{axis}-spanned") for axis in ("rows", "columns"))
            if down * across > 1:
                lines = range(self._line, self._line + down)
                self._book.merge(self._title, lines, range(places.start, places.start + across))
        for line in range(self._line, self._line + rows) if cells else ():
            self._book.add(self._title, line, list(cells), formulas)
        self._line += rows


def read(archive: zipfile.ZipFile, book: Book) -> None:
    styles, sheet = _Styles(archive), None
    # LibreOffice always calculates, and saves a formula whose result is "" with no value at all.
    if "meta.xml" in archive.namelist() and b"generator>LibreOffice" in archive.read("meta.xml"):
        book.calculated = True
    path: list[str] = []
    row: dict[str, str] = {}
    cells: list[tuple[dict[str, str], list[str]]] = []
    depth = 0  # of the cell that is being read, whose comments and drawings are no part of it
    for event, name, content in _events(archive, "content.xml"):
        in_text = depth and path[depth : depth + 1] == ["p"]
        if event == "text":
            if in_text:
                cells[-1][1].append(content)
        elif event == "end":
            path.pop()
            depth *= len(path) >= depth
            if sheet and name == "table-row" and not depth:
                sheet.add_rows(row, [(about, "".join(text).strip()) for about, text in cells])
        else:
            path.append(name)
            if depth:
                cells[-1][1].extend(" " * (name in ("p", "s", "tab", "line-break")))
            elif name == "table" and path[-2:-1] == ["spreadsheet"]:
                title, visible = content["name"], content.get("style-name") not in styles.hidden
                sheet = _Sheet(title, book, styles) if book.takes(title, visible) else None
            elif name == "table":  # the copy of a linked range
                sheet = None
            elif sheet and name == "table-column":
                sheet.add_columns(content)
            elif name == "table-row":
                row, cells = content, []
            elif name in _CELLS:
                cells.append((content if name == _CELLS[0] else _extent(content), []))
                depth = len(path)


def _extent(covered: dict[str, str]) -> dict[str, str]:
    return {key: value for key, value in covered.items() if key == "number-columns-repeated"}
