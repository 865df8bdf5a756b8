"""Excel's old binary format, through xlrd."""

import io
import struct
from typing import TYPE_CHECKING

from jaxrel._files.tables.cells import Cell
from jaxrel._files.tables.workbooks.sheets import Book, with_format

if TYPE_CHECKING:
    import xlrd

# The types of the file's records, and the code by which a _BEGIN record opens a worksheet.
_BEGIN = 0x0809
_END = 0x000A
_FORMULA = 0x0006
_WORKSHEET = 0x0010


def _formulas(data: bytes) -> list[dict[int, list[int]]]:
    """For each sheet, the columns of each row that hold formulas. xlrd gives only their values."""
    from xlrd.compdoc import CompDoc

    file = CompDoc(data, logfile=io.StringIO())
    stream = file.get_named_stream("Workbook") or file.get_named_stream("Book")
    sheets: list[dict[int, list[int]]] = []
    place = depth = 0
    while place + 8 <= len(stream):
        kind, size, first, second = struct.unpack_from("<4H", stream, place)
        if kind == _BEGIN and not depth and second == _WORKSHEET:
            sheets.append({})
        elif kind == _FORMULA and sheets:
            sheets[-1].setdefault(first, []).append(second)
        if kind == _BEGIN:
            depth += 1
        elif kind == _END:
            depth -= 1
        place += 4 + size
    return sheets


def _as_date(days: float) -> str:
    return f"{days:g} as a date"


def _value(workbook: "xlrd.Book", cell: "xlrd.sheet.Cell") -> Cell:
    import xlrd

    if cell.ctype in (xlrd.XL_CELL_NUMBER, xlrd.XL_CELL_DATE):
        code = workbook.format_map.get(workbook.xf_list[cell.xf_index].format_key)
        if not (code and code.format_str):  # the date formats of some languages go by number alone
            return _as_date(cell.value) if cell.ctype == xlrd.XL_CELL_DATE else cell.value
        return with_format(cell.value, code.format_str, _as_date)
    if cell.ctype == xlrd.XL_CELL_ERROR:
        return xlrd.error_text_from_code.get(cell.value, "#ERROR")
    if cell.ctype == xlrd.XL_CELL_BOOLEAN:
        return str(bool(cell.value))
    return cell.value


def read(data: bytes, book: Book) -> None:
    import xlrd

    options = {"formatting_info": True, "ragged_rows": True, "on_demand": True}
    workbook = xlrd.open_workbook(file_contents=data, logfile=io.StringIO(), **options)
    for number, formulas in zip(range(workbook.nsheets), _formulas(data), strict=True):
        sheet = workbook.sheet_by_index(number)
        book.count(sum(map(sheet.row_len, range(sheet.nrows))))
        if book.open_sheet(sheet.name, not sheet.visibility):
            for row in range(sheet.nrows):
                cells = [_value(workbook, cell) for cell in sheet.row(row)]
                book.add(sheet.name, row + 1, cells, formulas.get(row, ()))
            for top, bottom, left, right in sheet.merged_cells:
                book.merge(sheet.name, range(top + 1, bottom + 1), range(left, right))
        workbook.unload_sheet(number)
