"""The stored plan of a study, and how a new request joins it. ``docs/studies.md`` has the format."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxrel._study.entries import digest, key_of
from jaxrel.kernels.checks import InputError

FORMAT = 1
# These describe an entry, and have no say in its runs.
_DESCRIPTIVE = ("id", "best_known", "source", "twin_of")

Manifest = dict[str, Any]


def drawn_up(
    settings: dict[str, Any], problems: list[Any], algorithms: list[Any], runs: int
) -> Manifest:
    """The plan of one request. ``cells`` holds the number of runs, by problem and algorithm."""
    plan: Manifest = {"format": FORMAT, "settings": settings}
    for part, entries in (("problems", problems), ("algorithms", algorithms)):
        plan[part] = [{"id": digest([settings, e.record]), **e.record} for e in entries]
    plan["cells"] = {cell_id(p, a): runs for p in plan["problems"] for a in plan["algorithms"]}
    return plan


def cell_id(problem: dict[str, Any], algorithm: dict[str, Any]) -> str:
    return f"{problem['id']}-{algorithm['id']}"


def cells(plan: Manifest) -> Iterator[tuple[str, dict[str, Any], dict[str, Any]]]:
    for problem in plan["problems"]:
        for algorithm in plan["algorithms"]:
            if (name := cell_id(problem, algorithm)) in plan["cells"]:
                yield name, problem, algorithm


def _differences(old: dict[str, Any], new: dict[str, Any], where: str = "") -> Iterator[str]:
    for key in old:
        if key not in new or key in _DESCRIPTIVE or old[key] == new[key]:
            continue
        if key == "probes":
            before, after = (np.array(side[key], float) for side in (old, new))
            noise = 1e-12 * np.nan_to_num(np.abs(before)).max(axis=1, keepdims=True)
            if not np.isclose(before, after, 1e-9, noise, equal_nan=True).all():
                yield f"{where}its functions give other values"
        elif key in ("code", "bounds"):
            if old[key] and new[key]:
                yield f"{where}its {key} {'has' if key == 'code' else 'have'} changed"
        elif isinstance(old[key], dict):
            # A parameter that a later release adds was at its default before.
            blank = {} if key == "parameters" else dict.fromkeys([*old[key], *new[key]])
            yield from _differences(blank | old[key], blank | new[key], where)
        else:
            yield f"{where}{key} was {old[key]}, and is now {new[key]}".replace("None", "unset")


def _kind(record: dict[str, Any]) -> set[str]:
    return record.keys() & {"catalogue", "probes", "code"}


def merged(
    stored: Manifest, asked: Manifest, has_runs: Callable[[str], bool]
) -> tuple[Manifest, Manifest]:
    """The plan that holds both, and the request with the stored ids. A conflict is refused."""
    faults = list(_differences(stored["settings"], asked["settings"]))
    faults = [f for f in faults if not (f.startswith("key") and faults[0].startswith("seed"))]
    whole, asked = {**stored, "cells": dict(stored["cells"])}, dict(asked)
    runs = max(asked["cells"].values())
    for part in ("problems", "algorithms"):
        known, renamed = {key_of(record): record for record in stored[part]}, []
        for record in asked[part]:
            old = known.get(key_of(record), record)
            where = f"{part[:-1]} {record['name']}: "
            found = list(_differences(old, record, where))
            if _kind(old) != _kind(record):
                found.append(f"{where}it is stated in another way, so it cannot be compared")
            own = [name for name in whole["cells"] if old["id"] in name.split("-")]
            if not found:
                record = old | {key: record[key] for key in _DESCRIPTIVE[1:] if key in record}
            elif any(map(has_runs, own)):
                faults += found
            else:
                whole["cells"] = {name: n for name, n in whole["cells"].items() if name not in own}
            known[key_of(record)] = record
            renamed.append(record)
        whole[part], asked[part] = list(known.values()), renamed
    if faults:
        raise InputError(
            f"this plan conflicts with the stored one: {'; '.join(faults[:8])}. "
            "Use another folder, or give what has changed another label"
        )
    asked["cells"] = {cell_id(p, a): runs for p in asked["problems"] for a in asked["algorithms"]}
    for name in asked["cells"]:
        whole["cells"][name] = max(runs, whole["cells"].get(name, 0))
    return whole, asked
