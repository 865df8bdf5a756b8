"""The sheets of xlsx, xls and ods workbooks.

Each format has its own reader, as the readers that take all three show neither number formats nor
formulas, and both can change what a number means. Each of `xlsx`, `xls` and `ods` fills a
`sheets.Book`, which then gives the rows.
"""

import io
import warnings
import zipfile

from jaxrel._files.tables.cells import Row
from jaxrel._files.tables.workbooks import ods, xls, xlsx
from jaxrel._files.tables.workbooks.sheets import Book
from jaxrel.kernels.checks import InputError

_UNPACKED_MEGABYTES = 500
# The first bytes of an xlsx or ods file, and of an xls file.
_ZIP = b"PK\3\4"
_COMPOUND = b"\xd0\xcf\x11\xe0"


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _COMPOUND))


def read_sheets(data: bytes, wanted: str | None) -> dict[str, list[Row]]:
    """The filled rows of the ``wanted`` sheet, or else of each one that is not hidden."""
    book = Book(wanted)
    kind = "xlsx" if data.startswith(_ZIP) else "xls"
    try:
        if kind == "xls":
            xls.read(data, book)
            return book.filled_rows()
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(part.file_size for part in archive.infolist()) > _UNPACKED_MEGABYTES * 10**6:
                raise InputError(f"the workbook unpacks to over {_UNPACKED_MEGABYTES} MB")
            if "content.xml" in archive.namelist():
                kind = "ods"
                ods.read(archive, book)
            else:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")  # about styles and extensions
                    xlsx.read(data, archive, book)
    except InputError:
        raise
    except Exception as error:  # the zip, XML and workbook layers each raise their own kinds
        raise InputError(
            f"this is not a sound {kind} workbook, or it has a password. Save it as plain xlsx or CSV"
        ) from error
    return book.filled_rows()
