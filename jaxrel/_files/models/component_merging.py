"""Merge each component's own numbers, written inline or in a table, with the model's constants."""

import difflib
from collections.abc import Collection, Mapping, Sequence
from decimal import Decimal

from jaxrel._files.messages import at, join_names, note, quote
from jaxrel._files.models.component_records import (
    LIFE_KEYS,
    PROBABILITIES,
    RATES,
    RELIABILITY_RANGE,
    TEST_KEYS,
    Component,
    ComponentRequest,
    part_names,
)
from jaxrel._files.models.component_table import read_component_table, report_table
from jaxrel._files.models.source import Source
from jaxrel._files.tables.units import HOURS
from jaxrel._files.text import clean_name
from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError

# A reliability and an unreliability that are both rounded may miss a sum of 1 by at most this.
_MOST_ROUNDING = Decimal("0.005")


def _inline_components(
    stated: Mapping[str, float | dict[str, float]], keys: Collection[str], stages: Mapping[str, str]
) -> dict[str, Component]:
    found: dict[str, Component] = {}
    for name, entry in stated.items():
        with at(f"components.{name}"):
            if clean_name(name) in found:
                raise InputError("this component is given twice")
            numbers = _normalize_keys(
                entry if isinstance(entry, dict) else {"reliability": entry}, keys
            )
        found[clean_name(name)] = Component(
            f"components.{name}", numbers, stages.get(clean_name(name), "")
        )
    return found


def read_components(
    source: Source,
    stated: str | Mapping[str, float | dict[str, float]],
    request: ComponentRequest,
    constants: Mapping[str, float],
    stages: Mapping[str, str],
) -> dict[str, Component]:
    """Each part with its numbers. A constant supplies any number that a part lacks.

    ``stages`` gives, for each alternative, the component that it may fill.
    """
    keys = list(dict.fromkeys([*request.keys, *LIFE_KEYS, *TEST_KEYS]))
    table = None
    if isinstance(stated, str):
        where = str(source.beside(stated))
        found, table = read_component_table(source, stated, request, stages, constants)
    else:
        where = "components"
        found = _inline_components(stated, keys, stages)
    # A constant that is only there to compute other numbers may have any name.
    spent = source.record.constants.spent
    certain = {*request.keys, *LIFE_KEYS}
    with at("constants"):
        shared = _normalize_keys(
            {k: v for k, v in constants.items() if k in certain or k not in spent}, keys
        )
    names = part_names(request, {name: own.stage for name, own in found.items()} | dict(stages))
    if found:
        _check_names_match(where, names, found, spare_allowed=isinstance(stated, str))
    components = {}
    in_diagram = set(request.names)
    for name in names:
        own = found.get(name) or Component(f"components.{name}", {}, stages.get(name, ""))
        with at(own.place):
            numbers, life = _merge_constants(own.numbers, shared, request)
            if table is None and "time" in own.numbers.keys() - {*life, *request.keys}:
                note(f"{own.place}: time is not used, as it has no failure rate or life")
            stage = "" if name in in_diagram else own.stage
            components[name] = Component(own.place, _with_complement(numbers), stage, life)
    read = {*request.keys, *(key for component in components.values() for key in component.life)}
    if unread := [key for key in shared if key not in read and key not in spent]:
        raise InputError(f"{join_names(unread)} has no use, as no component has such a lifetime")
    if table is not None:
        report_table(source, table, found, components)
    return components


def _merge_constants(
    own: dict[str, float], shared: dict[str, float], request: ComponentRequest
) -> tuple[dict[str, float], dict[str, float]]:
    """A part's numbers, and those of its life. Its own way to fail replaces the constants'."""
    rates = [key for key in RATES if key not in request.keys]
    ways_to_fail = {*PROBABILITIES, *rates}
    overridden = ways_to_fail if own.keys() & ways_to_fail else set()
    if own.keys() & {"shape", "scale"}:  # a Weibull life may take the other one from the constants
        overridden -= {"shape", "scale"}
    numbers = {key: value for key, value in shared.items() if key not in overridden} | own
    probabilities = numbers.keys() & PROBABILITIES
    if request.has_stages:
        probabilities |= numbers.keys() & RELIABILITY_RANGE
    both = [key for key in (*rates, "mttr", *TEST_KEYS) if key in own and key not in request.keys]
    if probabilities and both:
        raise InputError(
            f"{both[0]} has no use beside {min(probabilities)}: give only one way to fail"
        )
    timed = not probabilities and numbers.keys() & (rates if request.has_range else RATES)
    life: Sequence[str] = ()
    if timed:
        life = [*LIFE_KEYS, *(key for key in TEST_KEYS if key not in request.keys)]
    elif "quantity" not in request.keys:
        life = ("quantity",)
    # FIT counts failures in 1e9 hours, whatever the model's unit of time.
    per_unit = {"fit": HOURS[request.time_unit or "h"]}
    return numbers, {key: numbers[key] * per_unit.get(key, 1) for key in life if key in numbers}


def _normalize_keys(given: Mapping[str, float], keys: Collection[str]) -> dict[str, float]:
    normalized = {
        k if k in keys else checks.choose("key", k[:60], keys): v for k, v in given.items()
    }
    if len(normalized) < len(given):
        raise InputError(f"one of {join_names(given)} is given twice")
    return normalized


def _check_names_match(
    where: str, names: Sequence[str], found: Mapping[str, Component], spare_allowed: bool
) -> None:
    used = set(names)
    spare = [name for name in found if name not in used]
    if missing := [name for name in names if name not in found]:
        name = missing[0]
        near = [other for other in spare if other.casefold() == name.casefold()]
        near = near or difflib.get_close_matches(name[:100], spare or found, n=1)
        hint = f"Did you mean {quote(near[0])}?" if near else f"It has: {join_names(found)}"
        raise InputError(f"the structure names {quote(name)}, which is not in {where}. {hint}")
    if spare and not spare_allowed:
        raise InputError(f"components: the structure does not use {join_names(spare)}")
    if spare:
        note(f"{where}: the structure does not use {join_names(spare)}")


def _more_precise_key(numbers: dict[str, float]) -> str:
    """Of a reliability and an unreliability that agree but for rounding, the one with more decimals."""
    values = {key: Decimal(repr(numbers[key])) for key in PROBABILITIES}
    finer, coarser = sorted(PROBABILITIES, key=lambda key: int(values[key].as_tuple().exponent))
    leeway = Decimal(10) ** int(values[coarser].as_tuple().exponent) / 2
    if abs(values[finer] + values[coarser] - 1) > min(leeway, _MOST_ROUNDING):
        raise InputError("reliability and unreliability do not add up to 1: give only one")
    return finer


def _with_complement(numbers: dict[str, float]) -> dict[str, float]:
    """Add the reliability or the unreliability, whichever is missing."""
    for key in numbers.keys() & {*PROBABILITIES, "r_min", "r_max"}:
        if not 0 <= (value := numbers[key]) <= 1:
            hint = f". For {value:g}% write {value / 100:.12g}" if 1 < value <= 100 else ""
            raise InputError(f"{key} must be between 0 and 1, not {value:.15g}{hint}")
    given = [key for key in PROBABILITIES if key in numbers]
    if len(given) == 2 and abs(numbers["reliability"] + numbers["unreliability"] - 1) > 1e-9:
        given = [_more_precise_key(numbers)]
        numbers = {
            key: value for key, value in numbers.items() if key in given or key not in PROBABILITIES
        }
        note(
            f"reliability and unreliability differ by rounding, so {given[0]}, which has more decimals, is used"
        )
    if not given:
        return numbers
    # The subtraction is done in decimals, so that 0.999999999999 leaves exactly 1e-12.
    rest = float(1 - Decimal(repr(numbers[given[0]])))
    return dict.fromkeys(PROBABILITIES, rest) | numbers
