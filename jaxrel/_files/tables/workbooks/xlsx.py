"""Excel's present format, through openpyxl."""

import datetime
import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from typing import TYPE_CHECKING
from xml.etree import ElementTree

from jaxrel._files.tables.cells import UNCALCULATED, Cell, Duration
from jaxrel._files.tables.workbooks.sheets import Book, with_format

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell.read_only import ReadOnlyCell

_MERGED = re.compile(rb"<(?:\w+:)?mergeCell\s+ref=[\"']([A-Z]+\d+:[A-Z]+\d+)")

_ESCAPE = re.compile(r"_x(00[01][0-9A-Fa-f]|0020|005[Ff]|00[Aa]0)_")
_STRICT = b"http://purl.oclc.org/ooxml/"
_STRICT_NAME = re.compile(re.escape(_STRICT) + rb"(\w+)/")


def _to_transitional(archive: zipfile.ZipFile) -> bytes:
    """A Strict Open XML workbook under the usual namespaces, which are all that openpyxl knows."""
    with zipfile.ZipFile(content := io.BytesIO(), "w") as renamed:
        for name in filter(re.compile(r"\.(xml|rels)$").search, archive.namelist()):
            part = _STRICT_NAME.sub(
                rb"http://schemas.openxmlformats.org/\1/2006/", archive.read(name)
            )
            renamed.writestr(name, part)
    return content.getvalue()


def _relationships(archive: zipfile.ZipFile, part: str) -> dict[str, tuple[str, str]]:
    """The type and the path of each part that this one refers to, by its id."""
    folder, name = posixpath.split(part)
    links = ElementTree.fromstring(archive.read(posixpath.join(folder, "_rels", f"{name}.rels")))
    return {
        link.attrib["Id"]: (
            link.attrib["Type"],
            posixpath.normpath(posixpath.join(folder, link.attrib["Target"])).lstrip("/"),
        )
        for link in links
    }


def _layout(archive: zipfile.ZipFile) -> tuple[dict[str, str], bool]:
    """The path of each sheet, and whether the workbook asks to be calculated when it is opened.

    The paths serve to find merged cells, which openpyxl's streaming reader does not give. It also
    reports a request to calculate where the file has none.
    """
    (main,) = (
        p for kind, p in _relationships(archive, "").values() if kind.endswith("/officeDocument")
    )
    root, parts = ElementTree.fromstring(archive.read(main)), _relationships(archive, main)
    paths = {
        sheet.attrib["name"]: parts[value][1]
        for sheet in root.iterfind("{*}sheets/{*}sheet")
        for key, value in sheet.attrib.items()
        if key.endswith("}id")
    }
    stale = any(own.get("fullCalcOnLoad") in ("1", "true") for own in root.iterfind("{*}calcPr"))
    return paths, stale


def _rows(book: "Workbook", title: str) -> Iterator[tuple["ReadOnlyCell", ...]]:
    book[title].reset_dimensions()  # some programs state them wrongly
    return book[title].iter_rows()


def _as_date(days: float, epoch: datetime.datetime) -> str:
    from openpyxl.utils.datetime import from_excel

    try:
        return str(from_excel(days, epoch))
    except (OverflowError, ValueError):
        return f"{days:g} as a date"


def _days(moment: datetime.datetime | datetime.time | datetime.timedelta) -> float:
    """Strict workbooks hold these as ISO 8601 text, and count days from 30 December 1899."""
    epoch = datetime.datetime(1899, 12, 30)
    if isinstance(moment, datetime.time):
        moment = datetime.datetime.combine(epoch, moment)
    span = moment if isinstance(moment, datetime.timedelta) else moment - epoch
    return span / datetime.timedelta(days=1)


def _value(cell: "ReadOnlyCell") -> Cell:
    value = cell.value
    if type(value) in (int, float):
        return with_format(
            value, cell.number_format or "", lambda days: _as_date(days, cell.parent.parent.epoch)
        )
    if isinstance(value, datetime.datetime | datetime.time | datetime.timedelta):
        read = with_format(_days(value), cell.number_format or "", str)
        return read if isinstance(read, Duration) else str(value)
    return "" if value is None else _unescape(str(value))


def _unescape(text: str) -> str:
    """Excel writes a carriage return as _x000D_, and likewise other control characters."""
    return _ESCAPE.sub(lambda match: chr(int(match[1], 16)), text)


def _saved_value(cell: "ReadOnlyCell") -> Cell:
    return UNCALCULATED if cell.value is None and cell.data_type != "str" else _value(cell)


def read(data: bytes, archive: zipfile.ZipFile, book: Book) -> None:
    import openpyxl

    if _STRICT in archive.read("_rels/.rels"):
        data = _to_transitional(archive)

    def open_workbook(saved: bool) -> "Workbook":
        """With the ``saved`` results of its formulas, or else with the formulas themselves."""
        workbook = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=saved)
        # It takes formats such as 0 ppm for dates, and would round their numbers to milliseconds.
        workbook._date_formats = set()
        return workbook

    paths, stale = _layout(archive)
    typed = open_workbook(saved=False)
    results = None
    book.calculated = not stale
    for sheet in typed.worksheets:
        title = sheet.title
        if not book.open_sheet(title, sheet.sheet_state == "visible"):
            continue
        content = archive.read(paths[title])
        book.check_size(content.count(b"<row "), content.count(b"<c "))
        formulas: dict[int, tuple[list[Cell], list[int]]] = {}
        for line, row in enumerate(_rows(typed, title), 1):
            book.count(len(row), line)
            if row:
                cells = list(map(_value, row))
                places = [place for place, cell in enumerate(row) if cell.data_type == "f"]
                book.add(title, line, cells, places)
                if places:
                    formulas[line] = cells, places
        if formulas:
            results = results or open_workbook(saved=True)
            for line, row in enumerate(_rows(results, title), 1):
                cells, places = formulas.get(line, ([], []))
                for place in places:
                    cells[place] = _saved_value(row[place])
        for reference in _MERGED.findall(content):
            left, top, right, bottom = openpyxl.utils.range_boundaries(reference.decode())
            book.merge(title, range(top, bottom + 1), range(left - 1, right))
