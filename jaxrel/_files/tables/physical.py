"""Physical units. None is converted, but two can be compared, and several checked for one system."""

import functools
import math
import re
import unicodedata
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from jaxrel._files.tables.vocabulary import WORDS

_UNITS = WORDS["units"]
_BASES = _UNITS["symbols"]
_SYMBOLS = {
    prefix + symbol: (power, symbol)
    for prefix, power in _UNITS["prefixes"].items()
    for symbol in (*_BASES, *_UNITS["derived"])
} | {symbol: (0, symbol) for symbol in (*_BASES, *_UNITS["derived"])}
_FACTOR = re.compile(r"[\s·⋅*.-]*(/?)\s*([^\W\d_]+|°C?)(?:\^?(-?\d)(?!\d))?\s*")
_ROUNDING = 1e-6


class Measure(NamedTuple):
    """The exponent of each base, and the size in decades."""

    exponents: np.ndarray
    size: float


@functools.lru_cache(maxsize=1024)
def measure_of(unit: str) -> Measure | None:
    """Of a unit such as kN/m², or None if it is not one."""
    text = unicodedata.normalize("NFKC", unit[:100]).replace("−", "-")
    factors = list(_FACTOR.finditer(text))
    if not factors or "".join(match[0] for match in factors) != text:
        return None
    exponents, size, sign = np.zeros(len(_BASES)), 0.0, 1
    for slash, symbol, raised in (match.groups() for match in factors):
        if symbol not in _SYMBOLS:
            return None
        (prefix, base), sign = _SYMBOLS[symbol], -1 if slash else sign
        own = _base(base)
        exponents += sign * int(raised or 1) * own.exponents
        size += sign * int(raised or 1) * (own.size + prefix)
    return Measure(exponents, size)


def _base(symbol: str) -> Measure:
    if symbol in _BASES:
        return Measure(np.eye(len(_BASES))[_BASES.index(symbol)], 0)
    times, _, unit = _UNITS["derived"][symbol].partition(" ")
    own = measure_of(unit)
    assert own is not None
    return own._replace(size=own.size + math.log10(float(times)))


def is_physical(unit: str) -> bool:
    return measure_of(unit) is not None


def are_equal(first: str, second: str) -> bool:
    """As MPa and N/mm² are."""
    one, other = measure_of(first), measure_of(second)
    if one is None or other is None:
        return first == second
    return bool((one.exponents == other.exponents).all() and abs(one.size - other.size) < _ROUNDING)


def are_one_system(units: Collection[str]) -> bool:
    """Whether one size for each base explains them all, as for kN, m and kPa. An unknown one may not."""
    known = list(filter(None, map(measure_of, units)))
    if len(set(units)) < 2 or len(known) < len(units):
        return len(set(units)) < 2
    exponents, sizes = (np.array(column) for column in zip(*known, strict=True))
    has_mass, has_force = (exponents[:, _BASES.index(base)].any() for base in ("g", "N"))
    misfit = exponents @ np.linalg.lstsq(exponents, sizes)[0] - sizes
    return bool(np.abs(misfit).max() < _ROUNDING and not (has_mass and has_force))
