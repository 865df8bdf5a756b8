"""The OpenDocument format of LibreOffice, read as a stream. The libraries for it hold it all in memory."""

import bisect
import functools
import re
import zipfile
from collections.abc import Iterator
from typing import Literal, NamedTuple
from xml.parsers import expat

from jaxrel._files.tables.cells import UNCALCULATED, Cell, Duration
from jaxrel._files.tables.workbooks.sheets import IN_THOUSANDS, Book, with_label
from jaxrel.kernels.checks import InputError

_CELLS = ("table-cell", "covered-table-cell")
_NUMBER_STYLES = ("number-style", "percentage-style", "currency-style")
_SPAN = re.compile(r"(-?)P(?:(\d+)D)?T?(?:(\d+)H)?(?:(\d+)M)?(?:([\d.]+)S)?")


def _local_name(name: str) -> str:
    return name.rpartition(":")[2]


def _repeats(attributes: dict[str, str], key: str) -> int:
    return max(int(attributes.get(key, 1)), 1)


def _refuse_entities(*_: object) -> None:
    raise InputError("the workbook declares an XML entity, and those are not expanded")


class _XmlEvent(NamedTuple):
    """The start or the end of an element, or a text. Names come without their prefixes."""

    kind: Literal["start", "end", "text"]
    name: str
    attributes: dict[str, str]
    text: str = ""


def _events(archive: zipfile.ZipFile, part: str) -> Iterator[_XmlEvent]:
    events: list[_XmlEvent] = []

    def start(name: str, attributes: dict[str, str]) -> None:
        local = {_local_name(key): value for key, value in attributes.items()}
        events.append(_XmlEvent("start", _local_name(name), local))

    parser = expat.ParserCreate()
    parser.buffer_text = True
    parser.EntityDeclHandler = _refuse_entities
    parser.StartElementHandler = start
    parser.EndElementHandler = lambda name: events.append(_XmlEvent("end", _local_name(name), {}))
    parser.CharacterDataHandler = lambda text: events.append(_XmlEvent("text", "", {}, text))
    with archive.open(part) as file:
        while True:
            chunk = file.read(2**16)
            parser.Parse(chunk, not chunk)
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

    def _read(self, events: Iterator[_XmlEvent]) -> None:
        style = number_style = inside = ""
        for event, name, attributes, text in events:
            if event == "text" and number_style and inside in ("text", "currency-symbol"):
                self._labels[number_style] += text
            elif event == "end":
                inside = ""
                if name in _NUMBER_STYLES:
                    number_style = ""
            elif event == "start":
                inside = name
                if name == "body":
                    return
                if name in _NUMBER_STYLES:
                    number_style = attributes["name"]
                    self._labels[number_style] = ""
                elif name == "style":
                    style = attributes.get("name", "")
                    parent = attributes.get("parent-style-name", "")
                    self._follows[style] = attributes.get("data-style-name", parent)
                elif name == "table-properties" and attributes.get("display") == "false":
                    self.hidden.add(style)
                elif number_style and float(attributes.get("display-factor", 1)) != 1:
                    self._labels[number_style] = IN_THOUSANDS
                # A format in sections keeps that of positive numbers as another style.
                elif number_style and name == "map" and ">" in attributes["condition"]:
                    self._follows[number_style] = attributes["apply-style-name"]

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
        self._title, self._book, self._styles = title, book, styles
        self._line = 1
        self._column_ends: list[int] = []
        self._column_styles: list[str] = []

    def add_columns(self, attributes: dict[str, str]) -> None:
        end = self._column_ends[-1] if self._column_ends else 0
        self._column_ends.append(end + _repeats(attributes, "number-columns-repeated"))
        self._column_styles.append(attributes.get("default-cell-style-name", ""))

    def _value(self, attributes: dict[str, str], text: str, place: int, row_style: str) -> Cell:
        kind = attributes.get("value-type")
        column = bisect.bisect(self._column_ends, place)
        if kind == "time" and (span := _SPAN.fullmatch(attributes.get("time-value", ""))):
            days, hours, minutes, seconds = (float(span[1] + own) for own in span.groups("0")[1:])
            return Duration(24 * days + hours + minutes / 60 + seconds / 3600)
        if kind not in ("float", "percentage", "currency"):
            if "formula" in attributes and kind is None and not text and not self._book.calculated:
                return UNCALCULATED
            return text or attributes.get("string-value", "") or attributes.get(f"{kind}-value", "")
        if "value" not in attributes:
            return UNCALCULATED if "formula" in attributes else text
        usual = row_style or "".join(self._column_styles[column : column + 1])
        label = self._styles.label(attributes.get("style-name", usual))
        return with_label(float(attributes["value"]), kind == "percentage", label)

    def add_rows(
        self, attributes: dict[str, str], stated: list[tuple[dict[str, str], str]]
    ) -> None:
        cells: list[Cell] = []
        formulas: list[int] = []
        place = 0
        rows = _repeats(attributes, "number-rows-repeated")
        for cell, text in stated:
            places = range(place, place + _repeats(cell, "number-columns-repeated"))
            place = places.stop
            if not (text or "value-type" in cell or "formula" in cell):
                continue
            self._book.count(rows * (places.stop - len(cells)), self._line + rows - 1)
            style = attributes.get("default-cell-style-name", "")
            cells += [""] * (places.start - len(cells))
            cells += [self._value(cell, text, own, style) for own in places]
            if "formula" in cell:
                formulas += places
            down, across = (
                _repeats(cell, f"number-{axis}-spanned") for axis in ("rows", "columns")
            )
            if down * across > 1:
                lines = range(self._line, self._line + down)
                self._book.merge(self._title, lines, range(places.start, places.start + across))
        if cells:
            for line in range(self._line, self._line + rows):
                self._book.add(self._title, line, list(cells), formulas)
        self._line += rows


def read(archive: zipfile.ZipFile, book: Book) -> None:
    styles = _Styles(archive)
    sheet = None
    # LibreOffice always calculates, and saves a formula whose result is "" with no value at all.
    if "meta.xml" in archive.namelist() and b"generator>LibreOffice" in archive.read("meta.xml"):
        book.calculated = True
    path: list[str] = []
    row: dict[str, str] = {}
    cells: list[tuple[dict[str, str], list[str]]] = []
    pieces: list[str] = []  # of the text of the cell that is being read
    depth = 0  # of the cell that is being read, whose comments and drawings are no part of it
    for event, name, attributes, text in _events(archive, "content.xml"):
        in_text = depth and path[depth : depth + 1] == ["p"]
        if event == "text":
            if in_text:
                pieces.append(text)
        elif event == "end":
            path.pop()
            if len(path) < depth:
                depth = 0
            if sheet and name == "table-row" and not depth:
                sheet.add_rows(row, [(cell, "".join(texts).strip()) for cell, texts in cells])
        else:
            path.append(name)
            if depth:
                if name in ("p", "s", "tab", "line-break"):
                    pieces.append(" ")
            elif name == "table" and path[-2:-1] == ["spreadsheet"]:
                title = attributes["name"]
                visible = attributes.get("style-name") not in styles.hidden
                sheet = _Sheet(title, book, styles) if book.open_sheet(title, visible) else None
            elif name == "table":  # the copy of a linked range
                sheet = None
            elif sheet and name == "table-column":
                sheet.add_columns(attributes)
            elif name == "table-row":
                row = attributes
                cells = []
            elif name in _CELLS:
                pieces = []
                is_covered = name == "covered-table-cell"
                cells.append((_repeats_only(attributes) if is_covered else attributes, pieces))
                depth = len(path)


def _repeats_only(covered: dict[str, str]) -> dict[str, str]:
    return {key: value for key, value in covered.items() if key == "number-columns-repeated"}
