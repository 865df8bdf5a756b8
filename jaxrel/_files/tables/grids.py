"""The cells of a text file or a workbook, before it is known which row is the header."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from jaxrel._files import text
from jaxrel._files.tables import workbooks
from jaxrel._files.tables.cells import Row
from jaxrel._files.tables.workbooks.sheets import MOST_ROWS
from jaxrel.kernels.checks import InputError

MEGABYTES = 100


class Grid(NamedTuple):
    """One way to read a file: a sheet of a workbook, or text cut at one separator."""

    rows: Iterator[Row]
    separator: str = ""
    sheet: str = ""


def read_grids(path: Path, expected: Iterable[str]) -> list[Grid]:
    """Every way to read the file. "book.xlsx#sheet" picks one sheet."""
    named = re.fullmatch(r"(.*\.(?:xls[xm]?|ods))#(.+)", path.name, re.IGNORECASE)
    data = text.read_bytes(path.with_name(named[1]) if named else path, MEGABYTES)
    if workbooks.is_workbook(data):
        sheets = workbooks.read_sheets(data, named[2] if named else None)
        return [Grid(iter(rows), sheet=title) for title, rows in sheets.items()]
    content = text.decode(data, path, expected)
    if content.count("\n") > MOST_ROWS:
        raise InputError(f"the table has more rows than the limit of {MOST_ROWS:,}")
    declared = re.match(r'"?sep=([^\w\n" ])"?\n', content)
    return [Grid(_csv_rows(content, mark), mark) for mark in (declared[1] if declared else "\t,;|")]


def _csv_rows(content: str, separator: str) -> Iterator[Row]:
    # A quote that is never closed would silently swallow every later row. An empty line is added at
    # the end, and if that ends up in a cell, a quote was open.
    reader = csv.reader(io.StringIO(content + "\n\n"), delimiter=separator, skipinitialspace=True)
    line = 1
    last = content.count("\n") + 2
    try:
        for cells in reader:
            if reader.line_num == last and cells:
                raise InputError(f"row {line}: a quotation mark is never closed")
            if "".join(cells).strip(" \t\0\x1a"):
                yield Row(line, list(cells))
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(f"row {line}: a cell is too long, or a quote is never closed") from None
