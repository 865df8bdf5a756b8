"""Read how each component of a `Redundancy` may be filled."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.systems.stages import Stages
from jaxrel.problems.systems.values import has_keys, ranges, require

MOST_COPIES = 1000


def _by_name(
    what: str, given: object, names: Sequence[str], kind: str = "component"
) -> dict[str, object]:
    if not isinstance(given, Mapping):
        raise InputError(f"{what} must be a dict by component, not {given!r}")
    known = set(names)
    return {
        k if k in known else checks.choose(f"{kind} in {what}", k, names): v
        for k, v in given.items()
    }


def _names(what: str, given: object) -> list[str]:
    names = [given] if isinstance(given, str) else given
    listed = list(names) if isinstance(names, Iterable) and np.iterable(names) else None
    if listed is None or not all(isinstance(name, str) and name for name in listed):
        raise InputError(f"{what} must be a list of names, not {given!r}")
    return listed


def _parts_by_component(components: Sequence[str], alternatives: object) -> dict[str, list[str]]:
    stated = _by_name("alternatives", alternatives, components)
    owners: dict[str, str] = {}
    parts = {key: _names(f"the alternatives of {key}", stated.get(key, key)) for key in components}
    for key, own in parts.items():
        if not own:
            raise InputError(f"{key} has no alternatives")
        for part in own:
            if part in owners or (part in parts and own != [key]):
                raise InputError(f"the name {part} is used twice. Each alternative needs its own")
            owners[part] = key
    return parts


def _copy_ranges(given: object, names: Sequence[str]) -> np.ndarray:
    table = ranges("copies", given, names)
    whole = (table == np.round(table)) & (table >= 0) & (table <= MOST_COPIES)
    require(whole, "copies", table, names, f"a whole number from 0 to {MOST_COPIES}")
    return table.astype(int)


def _part_counts(
    key: str, parts: list[str], total: np.ndarray, copies: object, mixed: bool
) -> np.ndarray:
    """The range of each part, within its component's ``total``."""
    if parts == [key]:
        return total[None]
    stated = copies if has_keys(copies) else {}
    table = _copy_ranges({part: stated.get(part, (0, total[1])) for part in parts}, parts)
    table[:, 1] = np.minimum(table[:, 1], total[1])
    if len(parts) == 1:
        table[0, 0] = max(table[0, 0], total[0])
    reach = table[:, 1].sum() if mixed else table[:, 1].max()
    if (
        table[:, 0].sum() > total[1]
        or reach < total[0]
        or (table[:, 0] > 0).sum() > (len(parts) if mixed else 1)
    ):
        raise InputError(f"the copies of {', '.join(parts)} cannot make up those of {key}")
    return table


def read_stages(
    components: Sequence[str],
    copies: object,
    alternatives: object,
    needed: object,
    standby: object,
    switch: object,
    mixed: object,
) -> tuple[Stages, tuple[str, ...], np.ndarray]:
    """The stages, the names of their parts, and the fewest and most copies of each part."""
    parts = _parts_by_component(components, alternatives)
    totals = _copy_ranges(copies, components)
    needed = _by_name("needed", needed, components)
    needs = [checks.whole_number(f"needed of {key}", needed.get(key, 1)) for key in components]
    for key, need, (_, most) in zip(components, needs, totals, strict=True):
        if key in needed and need > most:
            raise InputError(f"{key} needs {need} working copies, but may have only {most}")
    cold = _by_name("standby", dict.fromkeys(_names("standby", standby)), components)
    if isinstance(switch, Mapping):
        switches = _by_name("switch", switch, list(cold), "standby component")
    elif not cold and checks.real_number("switch", switch, 0, 1) < 1:
        raise InputError("switch has no effect, as no component is named in standby")
    else:
        switches = dict.fromkeys(cold, switch)
    mixes = [checks.flag("mixed", mixed) and key not in cold for key in components]
    stages = Stages(
        switch=np.array(
            [checks.real_number("switch", switches.get(key, 1), 0, 1) for key in components]
        ),
        sizes=tuple(map(len, parts.values())),
        needed=tuple(needs),
        standby=tuple(key in cold for key in components),
        totals=tuple(map(tuple, totals.tolist())),
        mixed=tuple(mixes),
    )
    rows = zip(parts.items(), totals, mixes, strict=True)
    counts = np.vstack([_part_counts(*named, total, copies, mix) for named, total, mix in rows])
    return stages, tuple(part for own in parts.values() for part in own), counts.astype(float)
