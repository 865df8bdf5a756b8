"""The cells of a CSV, TSV or xlsx file, before it is known which row is the header."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from jaxrel._files import text
from jaxrel._files.cells import Cell, Percentage
from jaxrel.kernels.checks import InputError

MEGABYTES = 100
MOST_ROWS = 1_100_000
_UNPACKED_MEGABYTES = 500
_MOST_CELLS = 30_000_000
_UNSAVED = "a formula with no saved value"


class Row(NamedTuple):
    line: int
    cells: list[Cell]


class Grid(NamedTuple):
    """One way to read a file: a sheet of a workbook, or text cut at one separator."""

    rows: Iterator[Row]
    separator: str = ""
    sheet: str = ""


def grids(path: Path, expected: Iterable[str]) -> list[Grid]:
    named = re.fullmatch(r"(.*\.xls[xm])#(.+)", path.name, re.IGNORECASE)
    data = text.read_bytes(path.with_name(named[1]) if named else path, MEGABYTES)
    if data.startswith(b"PK\3\4"):
        return _sheets(data, named[2] if named else None)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old .xls workbook, or has a password. Save it as plain xlsx")
    content = text.decode(data, path, expected)
    if content.count("\n") > MOST_ROWS:
        raise InputError(f"the table has more rows than the limit of {MOST_ROWS:,}")
    declared = re.match(r'"?sep=([^\w\n" ])"?\n', content)
    return [Grid(_split(content, mark), mark) for mark in (declared[1] if declared else "\t,;|")]


def _split(content: str, separator: str) -> Iterator[Row]:
    # A quote that is never closed would swallow every later row. This last line shows it.
    reader = csv.reader(io.StringIO(content + "\n\n"), delimiter=separator, skipinitialspace=True)
    line, last = 1, content.count("\n") + 2
    try:
        for cells in reader:
            if reader.line_num == last and cells:
                raise InputError(f"row {line}: a quotation mark is never closed")
            if "".join(cells).strip(" \t\0\x1a"):
                yield Row(line, list(cells))
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(f"row {line}: a cell is too long, or a quote is never closed") from None


def _sheets(data: bytes, wanted: str | None) -> list[Grid]:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(part.file_size for part in archive.infolist()) > _UNPACKED_MEGABYTES * 10**6:
                raise InputError(f"the workbook unpacks to over {_UNPACKED_MEGABYTES} MB")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            sheets = _read_sheets(data, wanted, saved=False)
            rows = [row for sheet in sheets.values() for row in sheet]
            if any(_UNSAVED in row.cells for row in rows):
                values = _read_sheets(data, wanted, saved=True)
                for row, saved in zip(rows, (r for s in values.values() for r in s), strict=True):
                    pairs = zip(row.cells, saved.cells, strict=True)
                    row.cells[:] = [cell if value is None else value for cell, value in pairs]
    except InputError:
        raise
    except Exception as error:  # the zip, XML and workbook layers each raise their own kinds
        raise InputError("this is not a sound xlsx workbook. Save it as xlsx or CSV") from error
    return [
        Grid((row for row in rows if any(str(cell).strip() for cell in row.cells)), sheet=title)
        for title, rows in sheets.items()
    ]


def _read_sheets(data: bytes, wanted: str | None, saved: bool) -> dict[str, list[Row]]:
    """The cells as typed, or else the results that were saved with formulas."""
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=saved)
    titles = [sheet.title for sheet in book.worksheets if sheet.sheet_state == "visible"]
    if wanted is not None and wanted not in book.sheetnames:
        raise InputError(f"there is no sheet {wanted!r}, only {text.listed(book.sheetnames)}")
    sheets: dict[str, list[Row]] = {}
    count = 0
    for title in titles if wanted is None else [wanted]:
        book[title].reset_dimensions()  # some programs state them wrongly
        sheets[title] = []
        for line, cells in enumerate(book[title].iter_rows(), 1):
            count += len(cells)
            if line > MOST_ROWS or count > _MOST_CELLS:
                raise InputError(f"the limits are {MOST_ROWS:,} rows and {_MOST_CELLS:,} cells")
            if cells:
                sheets[title].append(Row(line, [_value(cell, saved) for cell in cells]))
    return sheets


def _value(cell: Any, saved: bool) -> Any:
    if cell.data_type == "f":
        return _UNSAVED
    if cell.value is None:
        return None if saved and cell.data_type != "str" else ""
    if type(cell.value) not in (int, float):
        return str(cell.value)
    is_percent = "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format or "")
    return Percentage(cell.value) if is_percent else float(cell.value)
