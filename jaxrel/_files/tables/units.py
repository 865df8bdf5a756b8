"""What a unit or a scale does to the numbers of a column: it is applied, refused or named."""

import enum
import functools
import re
import unicodedata
from typing import NamedTuple

from jaxrel._files.tables.cells import RAISED
from jaxrel._files.tables.physical import is_physical
from jaxrel._files.tables.vocabulary import WORDS
from jaxrel._files.text import shown
from jaxrel.kernels.checks import InputError

_UNITS = WORDS["units"]
HOURS: dict[str, float] = _UNITS["hours"]
_POWER = re.compile(r"[x×*·]? ?(?:(?:1 ?[x×*·] ?)?10 ?(?:\^|\*\*|(?=-))|1?e)\(?([-+]?\d\d?)\)?")
_SCALE = re.compile(
    r"[%‰]|10\^|10-\d\b|(?<![a-z])e-\d|\b(pp[mb]|pct|per ?cent|thousand|million|log|ln\b)"
)
_OTHER_SCALE = re.compile(r"(?<![a-z^\d])\d|\bfit\b")
_TIMED = re.compile(r"\b(fits?|fpmh|(per|in|/) ?(\S+ )?(hour|day|week|month|year|yr|minute)s?)\b")


class Kind(enum.Enum):
    """What a column holds."""

    ANY = enum.auto()  # a number for the user's formulas, in the user's units
    MEASURE = enum.auto()  # likewise, but its reader compares the units of several columns
    FRACTION = enum.auto()
    COUNT = enum.auto()
    DURATION = enum.auto()
    RATE = enum.auto()
    FIT = enum.auto()


class Factor(NamedTuple):
    """A power of ten is kept apart, so that 99.9% is exactly what 0.999 is."""

    power: int = 0
    times: float = 1.0


def _normal(unit: str) -> str:
    raised = re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺]+", lambda match: "^" + match[0], unit).translate(RAISED)
    text = " ".join(unicodedata.normalize("NFKC", raised).casefold().split())
    return re.sub(r"^(in|at|over|for|after|t ?=) ?(?=[%\d])|^in ", "", text)


def _power_of_count(text: str) -> int | None:
    """Of 10^6, 1e6, 1,000,000 or million. An empty text is one."""
    digits = re.sub("^[x×]|[, ]", "", text)
    if match := _POWER.fullmatch(text):
        return int(match[1])
    if re.fullmatch("(10*)?", digits):
        return digits.count("0")
    return _UNITS["counts"].get(text)


def _power_of_scale(text: str) -> int | None:
    """Only of one that shrinks. "×10^6" may as well mean that the numbers were multiplied."""
    if text.startswith("per ") and (count := _power_of_count(text[4:])):
        return -count
    match = _POWER.fullmatch(text)
    return int(match[1]) if match and int(match[1]) < 0 else _UNITS["powers of ten"].get(text)


def _duration(text: str) -> Factor | None:
    """In hours."""
    match = re.fullmatch(r"(.*?) ?([a-z]+)", text)
    power = _power_of_count(match[1]) if match and match[2] in HOURS else None
    return None if match is None or power is None else Factor(power, HOURS[match[2]])


def _rate(text: str) -> Factor | None:
    """Per hour."""
    text = re.sub(r"([a-z]+) ?\^?-1$", r"/\1", _UNITS["rates"].get(text, text))
    if not (match := re.fullmatch(r"(.*?) ?(?:failures?|\bf|\b1)? ?(?:/|per ) ?([^/]+)", text)):
        return None
    above, below = _power_of_scale(match[1]) if match[1] else 0, _duration(match[2])
    return None if above is None or below is None else Factor(above - below.power, 1 / below.times)


def is_clock(unit: str) -> bool:
    """Such as hh:mm, which says how durations are written."""
    return bool(re.fullmatch(r"(\[h+\]|h+|hours?|hrs?) ?: ?(m+|min)(:ss?)?", _normal(unit[:100])))


def is_plain(unit: str) -> bool:
    return not unit or _normal(unit) in _UNITS["plain"]


def speaks_of_scale(text: str) -> bool:
    return bool(_SCALE.search(_normal(text[:500])))


def speaks_of_unit(text: str) -> bool:
    """Whether a title or a footnote may say something of the numbers."""
    return speaks_of_scale(text) or bool(_TIMED.search(text[:500].casefold()))


def is_scaled(unit: str) -> bool:
    has_number = _OTHER_SCALE.search(_normal(unit).lstrip("x"))
    return not is_physical(unit) and (speaks_of_scale(unit) or bool(has_number))


def kind_of(unit: str) -> Kind | None:
    """The kind of column that this unit belongs to, if it tells."""
    text = _normal(unit[:100])
    tests = {Kind.DURATION: _duration, Kind.RATE: _rate, Kind.FRACTION: _power_of_scale}
    return next((kind for kind, test in tests.items() if test(text)), None)


def is_period(unit: str) -> bool:
    """Such as "1 year", which says to what mission a reliability belongs."""
    match = re.fullmatch(
        r"(?:per |/ ?)?(?:[\d.,]+|one)?[ -]?([a-z]+)(?: mission)?", _normal(unit[:100])
    )
    return bool(match and match[1] in HOURS)


def is_unit(unit: str) -> bool:
    text = _normal(unit[:100])
    known = _POWER.fullmatch(text) or _power_of_scale(text) or _duration(text) or _rate(text)
    return (
        bool(known)
        or is_plain(unit)
        or is_physical(unit[:100])
        or is_period(unit)
        or is_clock(unit)
    )


def _in_time_unit(unit: str, factor: Factor, kind: Kind, time_unit: str) -> Factor:
    if not time_unit and factor.times != 1:
        raise InputError(
            f"it is in {shown(unit)}, and the model does not say in which unit its own times are. "
            'Add time_unit = "hour", or "year", above its first [heading]'
        )
    hours = HOURS[time_unit or "h"]
    return factor._replace(times=factor.times * (hours if kind is Kind.RATE else 1 / hours))


@functools.lru_cache(maxsize=1024)
def factor_of(unit: str, kind: Kind, time_unit: str = "") -> Factor | None:
    """What turns a number in this unit into the model's. None if it is used as it is written."""
    text = _normal(unit[:100])
    power = _power_of_scale(text)
    if is_plain(unit) and (kind is Kind.FRACTION or "demand" not in text):
        return Factor()
    if kind is Kind.FIT and _rate(text) == Factor(-9):
        return Factor()
    timed = {Kind.DURATION: _duration, Kind.RATE: _rate}.get(kind)
    if timed and (factor := timed(text)):
        return _in_time_unit(unit, factor, kind, time_unit)
    if power and (
        kind in (Kind.FRACTION, Kind.RATE) or (kind in (Kind.ANY, Kind.MEASURE) and power == -2)
    ):
        return Factor(power)
    if kind is Kind.FRACTION and is_period(unit):
        return Factor()
    if is_scaled(unit):
        raise InputError(f"it is scaled by {shown(unit)}, which cannot be applied with certainty")
    if kind in (Kind.DURATION, Kind.RATE, Kind.FIT, Kind.COUNT):
        raise InputError(f"it is in {shown(unit)}, which is no known unit of such a number")
    return None
