"""The factor by which a unit of time or a scale, such as 1/year or %, multiplies a column."""

import enum
import functools
import re
import unicodedata
from typing import NamedTuple

from jaxrel._files.messages import quote
from jaxrel._files.tables.dimensional_analysis import is_physical
from jaxrel._files.tables.vocabulary import UNITS
from jaxrel.kernels.checks import InputError
from jaxrel.problems.formula import SUPERSCRIPTS

HOURS = UNITS["hours"]
_POWER = re.compile(r"[x×*·]? ?(?:(?:1 ?[x×*·] ?)?10 ?(?:\^|\*\*|(?=-))|1?e)\(?([-+]?\d\d?)\)?")
_SCALE = re.compile(
    r"[%‰]|10\^|10-\d\b|(?<![a-z])e-\d|\b(pp[mb]|pct|per ?cent|thousand|million|log|ln\b)"
)
_OTHER_SCALE = re.compile(r"(?<![a-z^\d])\d|\bfit\b")
_TIME_WORDS = re.compile(
    r"\b(fits?|fpmh|(per|in|/) ?(\S+ )?(hour|day|week|month|year|yr|minute)s?)\b"
)


class ColumnKind(enum.Enum):
    """What a column holds."""

    ANY = enum.auto()  # a number for the user's formulas, in the user's units
    MEASURE = enum.auto()  # likewise, but its reader compares the units of several columns
    FRACTION = enum.auto()
    COUNT = enum.auto()
    DURATION = enum.auto()
    RATE = enum.auto()
    FIT = enum.auto()


class Factor(NamedTuple):
    """``times`` · 10^``power``. The power is kept apart, so that 99.9% is exactly 0.999."""

    power: int = 0
    times: float = 1.0


def _normalize(unit: str) -> str:
    raised = re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺]+", lambda match: "^" + match[0], unit).translate(SUPERSCRIPTS)
    text = " ".join(unicodedata.normalize("NFKC", raised).casefold().split())
    return re.sub(r"^(in|at|over|for|after|t ?=) ?(?=[%\d])|^in ", "", text)


def _power_of_count(text: str) -> int | None:
    """The power of ten in 10^6, 1e6, 1,000,000 or million. An empty text has the power 0."""
    digits = re.sub("^[x×]|[, ]", "", text)
    if match := _POWER.fullmatch(text):
        return int(match[1])
    if re.fullmatch("(10*)?", digits):
        return digits.count("0")
    return UNITS["counts"].get(text)


def _power_of_scale(text: str) -> int | None:
    """The negative power of ten in a scale such as % or 1e-6.

    A positive one is not accepted: "×10^6" may also mean that the numbers were multiplied already.
    """
    if text.startswith("per ") and (count := _power_of_count(text[4:])):
        return -count
    match = _POWER.fullmatch(text)
    return int(match[1]) if match and int(match[1]) < 0 else UNITS["powers_of_ten"].get(text)


def _duration_factor(text: str) -> Factor | None:
    """The factor that turns a duration in this unit into hours."""
    match = re.fullmatch(r"(.*?) ?([a-z]+)", text)
    power = _power_of_count(match[1]) if match and match[2] in HOURS else None
    return None if match is None or power is None else Factor(power, HOURS[match[2]])


def _rate_factor(text: str) -> Factor | None:
    """The factor that turns a rate in this unit into one per hour."""
    text = re.sub(r"([a-z]+) ?\^?-1$", r"/\1", UNITS["rates"].get(text, text))
    if not (match := re.fullmatch(r"(.*?) ?(?:failures?|\bf|\b1)? ?(?:/|per ) ?([^/]+)", text)):
        return None
    above = _power_of_scale(match[1]) if match[1] else 0
    below = _duration_factor(match[2])
    return None if above is None or below is None else Factor(above - below.power, 1 / below.times)


def is_clock(unit: str) -> bool:
    """Whether it only says how durations are written, as hh:mm does."""
    return bool(
        re.fullmatch(r"(\[h+\]|h+|hours?|hrs?) ?: ?(m+|min)(:ss?)?", _normalize(unit[:100]))
    )


def is_plain(unit: str) -> bool:
    """Whether it says that the numbers have no unit, as "-" does."""
    return not unit or _normalize(unit) in UNITS["plain"]


def mentions_scale(text: str) -> bool:
    return bool(_SCALE.search(_normalize(text[:500])))


def mentions_unit(text: str) -> bool:
    """Whether a title or a footnote may say something of the numbers."""
    return mentions_scale(text) or bool(_TIME_WORDS.search(text[:500].casefold()))


def is_scaled(unit: str) -> bool:
    """Whether it holds a factor, as "1000 kN" and "ppm" do."""
    has_number = _OTHER_SCALE.search(_normalize(unit).lstrip("x"))
    return not is_physical(unit) and (mentions_scale(unit) or bool(has_number))


def kind_of(unit: str) -> ColumnKind | None:
    """The kind of column that this unit belongs to, if it tells."""
    text = _normalize(unit[:100])
    tests = {
        ColumnKind.DURATION: _duration_factor,
        ColumnKind.RATE: _rate_factor,
        ColumnKind.FRACTION: _power_of_scale,
    }
    return next((kind for kind, test in tests.items() if test(text)), None)


def is_period(unit: str) -> bool:
    """Whether it names the mission to which a reliability belongs, as "1 year" does."""
    match = re.fullmatch(
        r"(?:per |/ ?)?(?:[\d.,]+|one)?[ -]?([a-z]+)(?: mission)?", _normalize(unit[:100])
    )
    return bool(match and match[1] in HOURS)


def is_unit(unit: str) -> bool:
    text = _normalize(unit[:100])
    known = (
        _POWER.fullmatch(text)
        or _power_of_scale(text)
        or _duration_factor(text)
        or _rate_factor(text)
    )
    return (
        bool(known)
        or is_plain(unit)
        or is_physical(unit[:100])
        or is_period(unit)
        or is_clock(unit)
    )


def _in_time_unit(unit: str, factor: Factor, kind: ColumnKind, time_unit: str) -> Factor:
    if not time_unit and factor.times != 1:
        raise InputError(
            f"it is in {quote(unit)}, and the model does not say in which unit its own times are. "
            'Add time_unit = "hour", or "year", above its first [heading]'
        )
    hours = HOURS[time_unit or "h"]
    return factor._replace(times=factor.times * (hours if kind is ColumnKind.RATE else 1 / hours))


@functools.lru_cache(maxsize=1024)
def factor_of(unit: str, kind: ColumnKind, time_unit: str = "") -> Factor | None:
    """What turns a number in this unit into the model's. None if it is used as it is written."""
    text = _normalize(unit[:100])
    power = _power_of_scale(text)
    if is_plain(unit) and (kind is ColumnKind.FRACTION or "demand" not in text):
        return Factor()
    if kind is ColumnKind.FIT and _rate_factor(text) == Factor(-9):
        return Factor()
    timed = {ColumnKind.DURATION: _duration_factor, ColumnKind.RATE: _rate_factor}.get(kind)
    if timed and (factor := timed(text)):
        return _in_time_unit(unit, factor, kind, time_unit)
    if power and (
        kind in (ColumnKind.FRACTION, ColumnKind.RATE)
        or (kind in (ColumnKind.ANY, ColumnKind.MEASURE) and power == -2)
    ):
        return Factor(power)
    if kind is ColumnKind.FRACTION and is_period(unit):
        return Factor()
    if is_scaled(unit):
        raise InputError(f"it is scaled by {quote(unit)}, which cannot be applied with certainty")
    if kind in (ColumnKind.DURATION, ColumnKind.RATE, ColumnKind.FIT, ColumnKind.COUNT):
        raise InputError(f"it is in {quote(unit)}, which is no known unit of such a number")
    return None
