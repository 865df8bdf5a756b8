"""Read a file's text in whichever encoding it was saved."""

import codecs
import contextlib
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from jaxrel._files.messages import note
from jaxrel.kernels.checks import InputError

# UTF-32 comes first, as its mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = (*(f"cp{page}" for page in range(1250, 1259)), "cp874", "gbk", "cp932", "cp949")
_CODE_PAGES += ("cp950", "cp850", "mac-roman")
# Reads as Windows-1252 the bytes that a decoding as UTF-8 has left as surrogates.
_STRAY_BYTES = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)
}
_MARKDOWN_FENCE = re.compile(r"^```\w* *$", re.MULTILINE)


def clean_name(text: str) -> str:
    """A name without the spaces, line breaks and invisible marks that exports leave."""
    return " ".join(re.sub(r"[\x00-\x1f\x7f-\x9f\u200b\ufeff]", " ", text).split())


def read_bytes(path: Path, megabytes: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(megabytes * 10**6 + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read: {getattr(error, 'strerror', error)}") from None
    if len(data) > megabytes * 10**6:
        raise InputError(f"the file is larger than the limit of {megabytes} MB")
    return data


def decode(data: bytes, path: Path, expected: Iterable[str] = ()) -> str:
    """The text, with plain line ends.

    If it is not Unicode, the code page is taken under which it holds most of the ``expected`` names.
    """
    encoding = next(
        (name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), "utf-8"
    )
    if encoding == "utf-8" and data[:4].count(0) == 2:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"the {encoding.upper()} text is damaged. Save it as UTF-8") from None
        text = _from_code_page(data, path, expected)
    text = text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")
    if not text.strip():
        raise InputError("the file is empty")
    return _MARKDOWN_FENCE.sub("", unicodedata.normalize("NFC", text))


def _from_code_page(data: bytes, path: Path, expected: Iterable[str]) -> str:
    if b"\0\0" in data:
        raise InputError("this is not a text file. Save a table as CSV or xlsx")
    names = [name for name in dict.fromkeys(expected) if not name.isascii()][:100]
    best = data.decode("utf-8", "surrogateescape").translate(_STRAY_BYTES)
    most_found = sum(name in best for name in names)
    for page in _CODE_PAGES:
        if most_found == len(names):
            break
        with contextlib.suppress(UnicodeDecodeError):
            text = data.decode(page)
            found = sum(name in text for name in names)
            if found > most_found:
                best, most_found = text, found
    if not most_found:
        note(f"{path} is not UTF-8, so it was read as Windows-1252. Save it as UTF-8 to be sure")
    return best
