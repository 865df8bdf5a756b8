"""The numbers of a system's components, written inline or in a table."""

import dataclasses
import difflib
from collections.abc import Collection, Mapping, Sequence
from decimal import Decimal
from typing import Any

from jaxrel._files.source import Source
from jaxrel._files.table import read_table
from jaxrel._files.text import at, listed, note, shown, tidy
from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError

STATE = ("reliability", "unreliability")
_ALIASES = {"component": "name", "failure probability": "unreliability"}


@dataclasses.dataclass(frozen=True)
class Component:
    place: str
    numbers: dict[str, float]

    def __getitem__(self, key: str) -> float:
        if key not in self.numbers:
            raise InputError(f"{self.place}: no {key} is given")
        return self.numbers[key]


def read_components(
    source: Source,
    stated: str | Mapping[str, Any],
    names: Sequence[str],
    keys: Collection[str],
    constants: Mapping[str, float],
) -> dict[str, Component]:
    """Each of ``names`` with its numbers among ``keys``. A constant serves where it has none."""
    with at("constants"):
        shared = _spelt(constants, keys)
    found: dict[str, Component] = {}
    if isinstance(stated, str):
        where, used = str(source.beside(stated)), set(names)
        with at(where):
            table = read_table(source.beside(stated), ["name", *keys], ["name"], _ALIASES, names)
            if len(table.columns) == 1:
                others = listed(filter(None, table.headings))
                raise InputError(f"the header needs a column such as reliability, and has {others}")
            for name, row in table.named_rows("component"):
                with at(f"row {row.line}"):
                    numbers = table.numbers(row, "name") if name in used else {}
                found[name] = Component(f"{where}: row {row.line}", numbers)
    else:
        where = "components"
        for name, entry in stated.items():
            with at(f"components.{name}"):
                if tidy(name) in found:
                    raise InputError("this component is given twice")
                numbers = _spelt(entry if isinstance(entry, dict) else {STATE[0]: entry}, keys)
            found[tidy(name)] = Component(f"components.{name}", numbers)
    if found:
        _check_same(where, names, found, spare_allowed=isinstance(stated, str))
    components = {}
    for name in names:
        own = found.get(name) or Component(f"components.{name}", {})
        overridden = STATE if own.numbers.keys() & STATE else ()
        numbers = {key: value for key, value in shared.items() if key not in overridden}
        with at(own.place):
            components[name] = Component(own.place, _with_state(numbers | own.numbers))
    return components


def _spelt(given: Mapping[str, float], keys: Collection[str]) -> dict[str, float]:
    spelt = {k if k in keys else checks.choose("key", k[:60], keys): v for k, v in given.items()}
    if len(spelt) < len(given):
        raise InputError(f"one of {listed(given)} is given twice")
    return spelt


def _check_same(
    where: str, names: Sequence[str], found: Mapping[str, Any], spare_allowed: bool
) -> None:
    used = set(names)
    spare = [name for name in found if name not in used]
    for name in (name for name in names if name not in found):
        near = [other for other in spare if other.casefold() == name.casefold()]
        near = near or difflib.get_close_matches(name[:100], spare or found, n=1)
        hint = f"Did you mean {shown(near[0])}?" if near else f"It has: {listed(found)}"
        raise InputError(f"the structure names {shown(name)}, which is not in {where}. {hint}")
    if spare and not spare_allowed:
        raise InputError(f"components: the structure does not use {listed(spare)}")
    if spare:
        note(f"{where}: the structure does not use {listed(spare)}")


def _with_state(numbers: dict[str, float]) -> dict[str, float]:
    """Add the reliability or the unreliability, whichever is missing."""
    for key in numbers.keys() & {*STATE, "r_min", "r_max"}:
        if not 0 <= (value := numbers[key]) <= 1:
            hint = f". For {value:g}% write {value / 100:.12g}" * (1 < value <= 100)
            raise InputError(f"{key} must be between 0 and 1, not {value:.15g}{hint}")
    given = [key for key in STATE if key in numbers]
    if len(given) == 2 and abs(numbers[STATE[0]] + numbers[STATE[1]] - 1) > 1e-9:
        raise InputError("reliability and unreliability do not add up to 1: give only one")
    if not given:
        return numbers
    # In decimals, so that 0.999999999999 leaves exactly 1e-12.
    rest = float(1 - Decimal(repr(numbers[given[0]])))
    return dict.fromkeys(STATE, rest) | numbers
