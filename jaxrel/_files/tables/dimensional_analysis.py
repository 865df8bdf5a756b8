"""Whether physical units such as MPa and N/mm² are equal, or belong to one consistent system."""

import functools
import math
import re
import unicodedata
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from jaxrel._files.tables.vocabulary import UNITS

_BASES = UNITS["symbols"]
_SYMBOLS = {
    prefix + symbol: (power, symbol)
    for prefix, power in UNITS["prefixes"].items()
    for symbol in (*_BASES, *UNITS["derived"])
} | {symbol: (0, symbol) for symbol in (*_BASES, *UNITS["derived"])}
_FACTOR = re.compile(r"[\s·⋅*.-]*(/?)\s*([^\W\d_]+|°C?)(?:\^?(-?\d)(?!\d))?\s*")
_ROUNDING = 1e-6


class Dimension(NamedTuple):
    """A unit as the exponent of each base unit, and the log10 of its size."""

    exponents: np.ndarray
    size: float


@functools.lru_cache(maxsize=1024)
def dimension_of(unit: str) -> Dimension | None:
    """The dimension of a unit such as kN/m², or None if the text is not a unit."""
    text = unicodedata.normalize("NFKC", unit[:100]).replace("−", "-")
    factors = list(_FACTOR.finditer(text))
    if not factors or "".join(match[0] for match in factors) != text:
        return None
    exponents = np.zeros(len(_BASES))
    size = 0.0
    sign = 1  # a slash puts all later factors in the denominator
    for slash, symbol, raised in (match.groups() for match in factors):
        if symbol not in _SYMBOLS:
            return None
        prefix, base = _SYMBOLS[symbol]
        if slash:
            sign = -1
        own = _dimension_of_symbol(base)
        exponents += sign * int(raised or 1) * own.exponents
        size += sign * int(raised or 1) * (own.size + prefix)
    return Dimension(exponents, size)


def _dimension_of_symbol(symbol: str) -> Dimension:
    if symbol in _BASES:
        return Dimension(np.eye(len(_BASES))[_BASES.index(symbol)], 0)
    times, _, unit = UNITS["derived"][symbol].partition(" ")
    own = dimension_of(unit)
    assert own is not None
    return own._replace(size=own.size + math.log10(float(times)))


def is_physical(unit: str) -> bool:
    return dimension_of(unit) is not None


def are_equal(first: str, second: str) -> bool:
    """Whether they are the same unit, as MPa and N/mm² are."""
    one, other = dimension_of(first), dimension_of(second)
    if one is None or other is None:
        return first == second
    return bool((one.exponents == other.exponents).all() and abs(one.size - other.size) < _ROUNDING)


def are_one_system(units: Collection[str]) -> bool:
    """Whether formulas need no conversion factors between them, as for kN, m and kPa.

    That is so if one choice of size for each base unit gives the size of every unit.
    """
    if len(set(units)) < 2:
        return True
    known = list(filter(None, map(dimension_of, units)))
    if len(known) < len(units):
        return False
    exponents, sizes = (np.array(column) for column in zip(*known, strict=True))
    has_mass, has_force = (exponents[:, _BASES.index(base)].any() for base in ("g", "N"))
    misfit = exponents @ np.linalg.lstsq(exponents, sizes)[0] - sizes
    return bool(np.abs(misfit).max() < _ROUNDING and not (has_mass and has_force))
