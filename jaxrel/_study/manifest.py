"""The stored plan of a study, and how a new request joins it. ``docs/studies.md`` has the format."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxrel._study.entries import digest, key_of
from jaxrel._study.identity import CODE, UNKNOWN
from jaxrel._study.rechecks import same_probes
from jaxrel.kernels.checks import InputError

FORMAT = 1
# These describe an entry, and have no say in its runs.
_DESCRIPTIVE = ("id", "best_known", "source", "twin_of")
# By these, code of the user's is known again.
_OF_CODE = ("code", "identity", "python", "changing", "vouch", "trace")
_VOUCH = "If it is the same, vouch for it with a label: {'name': ..., 'vouch': 'version 1'}"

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


def changed_paths(old: dict[str, str], new: dict[str, str]) -> list[str]:
    return [path for path in old | new if old.get(path) != new.get(path)]


def _recognised(old: dict[str, Any], new: dict[str, Any]) -> tuple[str, str]:
    """What has changed in a user's code, and what cannot be told."""
    if "vouch" in new:
        stored = old.get("vouch", new["vouch"])
        return f"it was vouched for as {stored!r}, and is now {new['vouch']!r}" * (
            stored != new["vouch"]
        ), ""
    before, now = old.get("trace"), new.get("trace")
    if before and now and before["made_by"] == now["made_by"] and before != now:
        return f"its code has changed, and a plateau hides whether its values have. {_VOUCH}", ""
    if "identity" not in new:
        return "", ""
    if "vouch" in old:
        return f"it was vouched for as {old['vouch']!r}, and now has no such label", ""
    comparable = old.get("python") == new["python"]
    if not comparable and old.get("code") and new["code"] and old["code"] != new["code"]:
        return f"its code has changed. {_VOUCH}", ""
    if "identity" not in old:
        return "", "an earlier release stored no more than its source text"
    changed = set(changed_paths(old["identity"], new["identity"])) - set(old.get("changing", ()))
    if changed := {path for path in changed if comparable or not path.endswith(CODE)}:
        path = min(changed, key=len)
        what = "code" if path.endswith(CODE) else "value"
        return f"its {what} has changed, at {path.removesuffix(CODE)}. {_VOUCH}", ""
    unknown = [path for path, mark in new["identity"].items() if mark == UNKNOWN]
    if not comparable:
        return "", f"it was stored by Python {old['python']}"
    return "", f"{unknown[0]} cannot be examined" if unknown else ""


def _differences(old: dict[str, Any], new: dict[str, Any], where: str = "") -> Iterator[str]:
    for key in old:
        if key not in new or key in (*_DESCRIPTIVE, *_OF_CODE) or old[key] == new[key]:
            continue
        if key in ("probes", "residuals"):
            if not same_probes(*(np.array(side[key], float) for side in (old, new))):
                yield f"{where}its functions give other values"
        elif key == "bounds":
            yield f"{where}its bounds have changed"
        elif new[key] == "<object>":  # its identity tells
            continue
        elif isinstance(old[key], dict):
            # A parameter that a later release adds was at its default before.
            blank = {} if key == "parameters" else dict.fromkeys([*old[key], *new[key]])
            yield from _differences(blank | old[key], blank | new[key], where)
        else:
            yield f"{where}{key} was {old[key]}, and is now {new[key]}".replace("None", "unset")


def _kind(record: dict[str, Any]) -> set[str]:
    return record.keys() & {"catalogue", "probes", "code"}


def conflict(faults: list[str]) -> InputError:
    return InputError(
        f"this plan conflicts with the stored one: {'; '.join(faults[:8])}. "
        "Use another folder, or give what has changed another label"
    )


def merged(
    stored: Manifest, asked: Manifest, has_runs: Callable[[str], bool]
) -> tuple[Manifest, Manifest, dict[str, str]]:
    """The plan that holds both, the request with the stored ids, and doubts by id. A conflict is refused."""
    doubts = {}
    faults = list(_differences(stored["settings"], asked["settings"]))
    faults = [f for f in faults if not (f.startswith("key") and faults[0].startswith("seed"))]
    whole, asked = {**stored, "cells": dict(stored["cells"])}, dict(asked)
    runs = max(asked["cells"].values())
    for part in ("problems", "algorithms"):
        known, renamed = {key_of(record): record for record in stored[part]}, []
        for record in asked[part]:
            old = known.get(key_of(record), record)
            where = f"{part[:-1]} {record['name']}: "
            change, doubt = _recognised(old, record) if old is not record else ("", "")
            found = list(dict.fromkeys(_differences(old, record, where))) + [where + change] * bool(
                change
            )
            if _kind(old) != _kind(record):
                found.append(f"{where}it is stated in another way, so it cannot be compared")
            own = [name for name in whole["cells"] if old["id"] in name] if found or doubt else []
            in_use = any(map(has_runs, own))
            if not found:
                if doubt and in_use:
                    doubts[old["id"]] = f"{where}it is taken to be unchanged, but {doubt}. {_VOUCH}"
                renewed = [
                    *_DESCRIPTIVE[1:],
                    "trace",
                    *(_OF_CODE if old.get("python") != record.get("python") else ()),
                ]
                record = record | old | {key: record[key] for key in renewed if key in record}
            elif in_use:
                faults += found
            else:
                whole["cells"] = {name: n for name, n in whole["cells"].items() if name not in own}
            known[key_of(record)] = record
            renamed.append(record)
        whole[part], asked[part] = list(known.values()), renamed
    if faults:
        raise conflict(faults)
    asked["cells"] = {cell_id(p, a): runs for p in asked["problems"] for a in asked["algorithms"]}
    for name in asked["cells"]:
        whole["cells"][name] = max(runs, whole["cells"].get(name, 0))
    return whole, asked, doubts
