"""Read a file's text, whichever program saved it, and say where a fault lies."""

import codecs
import contextlib
import re
import unicodedata
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from jaxrel.kernels.checks import InputError

# UTF-32 comes first, as its mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = (*(f"cp{page}" for page in range(1250, 1259)), "cp874", "gbk", "cp932", "cp949")
_CODE_PAGES += ("cp950", "cp850", "mac-roman")
_STRAY_BYTES = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)
}
_FENCE = re.compile(r"^```\w* *$", re.MULTILINE)


@contextlib.contextmanager
def at(place: Any) -> Iterator[None]:
    """Put a file, a key or a row in front of any refusal."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error.__cause__


def note(message: str) -> None:
    """Say what was assumed or left out. The command line prints it as a plain note."""
    warnings.warn(message, UserWarning, stacklevel=2)


def shown(value: Any) -> str:
    """A value, short enough for a message."""
    text = str(value).lower() if isinstance(value, bool) else repr(value)
    return text if len(text) <= 60 else text[:56] + " ..."


def listed(names: Iterable[str], most: int = 12) -> str:
    names = [name[:40] for name in names]
    return ", ".join(names[:most]) + ", ..." * (len(names) > most)


def tidy(text: str) -> str:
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
    """The text, with plain line ends. ``expected`` names that it may hold tell its code page."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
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
    return _FENCE.sub("", unicodedata.normalize("NFC", text))


def _from_code_page(data: bytes, path: Path, expected: Iterable[str]) -> str:
    if b"\0\0" in data:
        raise InputError("this is not a text file. Save a table as CSV or xlsx")
    western = data.decode("utf-8", "surrogateescape").translate(_STRAY_BYTES)
    telling = [name for name in dict.fromkeys(expected) if not name.isascii()][:100]
    best, most = western, sum(name in western for name in telling)
    for page in _CODE_PAGES if most < len(telling) else ():
        with contextlib.suppress(UnicodeDecodeError):
            text = data.decode(page)
            if (found := sum(name in text for name in telling)) > most:
                best, most = text, found
    if not most:
        note(f"{path} is not UTF-8, so it was read as Windows-1252. Save it as UTF-8 to be sure")
    return best
