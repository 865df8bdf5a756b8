"""Numbers as people and spreadsheets write them."""

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from jaxrel._files.messages import quote
from jaxrel._files.tables.vocabulary import NO_VALUE
from jaxrel._files.text import clean_name
from jaxrel.kernels.checks import InputError
from jaxrel.problems.formula import SUPERSCRIPTS

Cell = str | float
UNCALCULATED = "a formula with no saved value"


class Row(NamedTuple):
    line: int
    cells: list[Cell]


class NumberWithUnit(float):
    """A workbook's number whose format writes a unit beside it, such as 0.0"%" or 0 "MPa"."""

    unit: str = ""


class Percentage(NumberWithUnit):
    """A workbook's number that is shown with a % sign, and so is a fraction already."""


class Duration(NumberWithUnit):
    """A number of hours that was written like 36:30."""

    unit = "h"


class MergedCell(str):
    """An empty cell under a merged cell that starts further left. ``text`` is that cell's."""

    text: str


_EXPONENT_AND_PERCENT = r"(?:[eE](?P<exponent>[-+]?[0-9]{1,4}))? ?(?P<percent>%)?"
_PLAIN = re.compile(
    r"(?P<whole>[-+]?[0-9]*)(?:(?P<mark>[.,])(?P<part>[0-9]*))?" + _EXPONENT_AND_PERCENT
)
_GROUPED = re.compile(
    r"(?P<whole>[-+]?[1-9][0-9]{0,2}(?P<gap>[.,' ])[0-9]{3}(?:(?P=gap)[0-9]{3})*)"
    r"(?:(?!(?P=gap))(?P<mark>[.,])(?P<part>[0-9]+))?" + _EXPONENT_AND_PERCENT
)
# 1,234 and 1.234 may each have a decimal mark or a thousands separator.
_AMBIGUOUS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_TYPESET = str.maketrans("−–’\u202f\u2009\xa0", "--'   ")
_BLANKS = {"", *NO_VALUE}
_LIKE_A_NUMBER = re.compile(r"\s*(=|[<>~≈≤≥(\[x×]? ?[-+−–]?[.,]?\d)")
_TIMES_TEN = re.compile(r" ?[x×·*] ?10(?:\^\(?([-+]?\d+)\)?|(⁻?[⁰¹²³⁴-⁹]+))")
_CLOCK = re.compile(r"([0-9]{1,9}):([0-5][0-9])(?::([0-5][0-9](?:\.[0-9]+)?))?")
_OTHER_MARK = {".": ",", ",": "."}
# Turns the full-width characters of East Asian keyboards into ASCII.
FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}


def as_text(cell: Cell) -> str:
    if isinstance(cell, str):
        return unicodedata.normalize("NFC", clean_name(cell))
    if isinstance(cell, Duration) and 0 <= cell < math.inf:
        minutes, seconds = divmod(round(cell * 3600), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return repr(float(cell)).removesuffix(".0")


def as_duration(cell: Cell) -> Cell:
    """A text such as 36:30 is hours and minutes, as in a spreadsheet. Any other cell stays as it is."""
    if isinstance(cell, str) and (match := _CLOCK.fullmatch(cell.strip())):
        hours, minutes, seconds = map(float, match.groups("0"))
        return Duration(hours + minutes / 60 + seconds / 3600)
    return cell


def is_blank(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.strip().casefold() in _BLANKS


def _match_number(cell: str) -> re.Match[str] | None:
    text = cell if cell.isascii() else cell.translate(_TYPESET | FULL_WIDTH)
    if "10" in text:
        text = _TIMES_TEN.sub(
            lambda power: "e" + (power[1] or power[2]).translate(SUPERSCRIPTS), text
        )
    match = _PLAIN.fullmatch(text.strip()) or _GROUPED.fullmatch(text.strip())
    return match if match and (match["whole"].strip("+-") or match["part"]) else None


def is_number(cell: Cell) -> bool:
    return not isinstance(cell, str) or _match_number(cell) is not None


def may_be_number(cell: Cell) -> bool:
    """Whether it was meant as one, like "0.5 ppm" or a formula, and unlike "Bay 3"."""
    return not isinstance(cell, str) or cell == UNCALCULATED or bool(_LIKE_A_NUMBER.match(cell))


def decimal_marks(cells: Iterable[Cell]) -> tuple[set[str], list[str]]:
    """The decimal marks of the unambiguous numbers, and the texts of the ambiguous ones."""
    marks: set[str] = set()
    ambiguous: list[str] = []
    for match in filter(None, (_match_number(cell) for cell in cells if isinstance(cell, str))):
        if _AMBIGUOUS.fullmatch(match[0]):
            ambiguous.append(match[0])
        elif mark := match["mark"] or _OTHER_MARK.get(match.groupdict().get("gap", "")):
            marks.add(mark)
    return marks, ambiguous


def is_percentage(cell: Cell) -> bool:
    """Whether it has a % sign of its own, which `read_number` applies."""
    return isinstance(cell, Percentage) or (
        isinstance(cell, str) and cell.rstrip()[-1:] in ("%", "％")
    )


def read_number(cell: Cell, mark: str, power: int = 0) -> float:
    """Read a cell of a table with this decimal mark, times a power of ten."""
    if not (isinstance(cell, str) or power):
        value = float(cell)
    else:
        if cell == UNCALCULATED:
            raise InputError(
                f"this is {UNCALCULATED}, as when a script wrote the workbook. Open it in a "
                "spreadsheet program, recalculate it and save it"
            )
        match = _match_number(cell if isinstance(cell, str) else repr(float(cell)))
        if match is None:
            found = quote(cell) if str(cell).strip() else "an empty cell"
            raise InputError(f"expected a number but found {found}")
        whole, part = re.sub(r"[.,' ]", "", match["whole"]), match["part"] or ""
        if isinstance(cell, str) and match["mark"] != mark and _AMBIGUOUS.fullmatch(match[0]):
            raise InputError(
                f"{match[0]!r} could be a decimal or thousands: write {match[0]}0 or {whole}{part}"
            )
        # Moving the exponent rounds once, so 99.9% is exactly what 0.999 is.
        exponent = int(match["exponent"] or 0) + power - (2 if match["percent"] else 0)
        value = float(f"{whole}.{part}0e{exponent}")
    if not math.isfinite(value):
        raise InputError(f"{quote(cell)} is too large a number")
    return value
