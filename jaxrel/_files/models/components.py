"""The numbers of a system's components, written inline or in a table."""

import difflib
from collections.abc import Collection, Mapping, Sequence
from decimal import Decimal
from typing import Any

from jaxrel._files.models.lives import LIFE, RATES
from jaxrel._files.models.parts import RANGE, STATE, Component, Wanted, parts_of
from jaxrel._files.models.parts_list import account, from_table
from jaxrel._files.models.source import Source
from jaxrel._files.tables.units import HOURS
from jaxrel._files.text import at, listed, note, shown, tidy
from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError

_COARSEST = Decimal("0.005")  # of the rounding that is allowed between a reliability and its rest


def _inline(
    stated: Mapping[str, Any], keys: Collection[str], stages: Mapping[str, str]
) -> dict[str, Component]:
    found: dict[str, Component] = {}
    for name, entry in stated.items():
        with at(f"components.{name}"):
            if tidy(name) in found:
                raise InputError("this component is given twice")
            numbers = _spelt(entry if isinstance(entry, dict) else {STATE[0]: entry}, keys)
        found[tidy(name)] = Component(f"components.{name}", numbers, stages.get(tidy(name), ""))
    return found


def read_components(
    source: Source,
    stated: str | Mapping[str, Any],
    wanted: Wanted,
    constants: Mapping[str, float],
    stages: Mapping[str, str],
) -> dict[str, Component]:
    """Each part with its numbers. A constant serves where it has none. ``stages`` is by part."""
    keys = list(dict.fromkeys([*wanted.keys, *LIFE]))
    table = None
    if isinstance(stated, str):
        where = str(source.beside(stated))
        found, table = from_table(source, stated, wanted, stages, constants)
    else:
        where, found = "components", _inline(stated, keys, stages)
    # A constant that a number's formula reads has a use already, whatever its name.
    spent = source.record.constants.spent
    with at("constants"):
        shared = _spelt({k: v for k, v in constants.items() if k in keys or k not in spent}, keys)
    names = parts_of(wanted, {name: own.stage for name, own in found.items()} | dict(stages))
    if found:
        _check_same(where, names, found, spare_allowed=isinstance(stated, str))
    components, whole = {}, set(wanted.names)
    for name in names:
        own = found.get(name) or Component(f"components.{name}", {}, stages.get(name, ""))
        with at(own.place):
            numbers, life = _merged(own.numbers, shared, wanted)
            if table is None and "time" in own.numbers.keys() - {*life, *wanted.keys}:
                note(f"{own.place}: time is not used, as it has no failure rate or life")
            components[name] = Component(
                own.place, _with_state(numbers), own.stage * (name not in whole), life
            )
    read = {*wanted.keys, *(key for component in components.values() for key in component.life)}
    if unread := [key for key in shared if key not in read and key not in spent]:
        raise InputError(f"{listed(unread)} has no use, as no component has such a lifetime")
    if table is not None:
        account(source, table, found, components)
    return components


def _merged(
    own: dict[str, float], shared: dict[str, float], wanted: Wanted
) -> tuple[dict[str, float], ...]:
    """A part's numbers, and those of its life. Its own way to fail replaces the constants'."""
    rates = [key for key in RATES if key not in wanted.keys]
    overridden = {*STATE, *rates} if own.keys() & {*STATE, *rates} else set()
    overridden -= {"shape", "scale"} if own.keys() & {"shape", "scale"} else set()
    numbers = {key: value for key, value in shared.items() if key not in overridden} | own
    has_state = numbers.keys() & {*STATE, *(RANGE if wanted.has_stages else ())}
    if has_state and (
        both := [key for key in (*rates, "mttr") if key in own and key not in wanted.keys]
    ):
        raise InputError(f"{both[0]} has no use beside {min(has_state)}: give only one way to fail")
    timed = not has_state and numbers.keys() & (rates if wanted.has_range else RATES)
    life = LIFE if timed else ["quantity"] * ("quantity" not in wanted.keys)
    # FIT counts failures in 1e9 hours, whatever the model's unit of time.
    per_unit = {"fit": HOURS[wanted.time_unit or "h"]}
    return numbers, {key: numbers[key] * per_unit.get(key, 1) for key in life if key in numbers}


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


def _finer(numbers: dict[str, float]) -> str:
    """Of a reliability and an unreliability that agree but for rounding, the one with more decimals."""
    values = {key: Decimal(repr(numbers[key])) for key in STATE}
    finer, coarser = sorted(STATE, key=lambda key: int(values[key].as_tuple().exponent))
    leeway = Decimal(10) ** int(values[coarser].as_tuple().exponent) / 2
    if abs(values[finer] + values[coarser] - 1) > min(leeway, _COARSEST):
        raise InputError("reliability and unreliability do not add up to 1: give only one")
    return finer


def _with_state(numbers: dict[str, float]) -> dict[str, float]:
    """Add the reliability or the unreliability, whichever is missing."""
    for key in numbers.keys() & {*STATE, "r_min", "r_max"}:
        if not 0 <= (value := numbers[key]) <= 1:
            hint = f". For {value:g}% write {value / 100:.12g}" * (1 < value <= 100)
            raise InputError(f"{key} must be between 0 and 1, not {value:.15g}{hint}")
    given = [key for key in STATE if key in numbers]
    if len(given) == 2 and abs(numbers[STATE[0]] + numbers[STATE[1]] - 1) > 1e-9:
        given = [_finer(numbers)]
        numbers = {key: value for key, value in numbers.items() if key in given or key not in STATE}
        note(
            f"reliability and unreliability differ by rounding, so {given[0]}, which has more decimals, is used"
        )
    if not given:
        return numbers
    # In decimals, so that 0.999999999999 leaves exactly 1e-12.
    rest = float(1 - Decimal(repr(numbers[given[0]])))
    return dict.fromkeys(STATE, rest) | numbers
