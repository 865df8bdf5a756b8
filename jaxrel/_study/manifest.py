"""The manifest, which is the stored plan of a study, and how a new request is merged into it."""

from collections.abc import Callable, Iterator, Mapping
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from jaxrel._study.rechecks import Recheck, same_probes
from jaxrel._study.records import (
    NOT_JSON,
    AlgorithmRecord,
    EntryRecord,
    Manifest,
    ProblemRecord,
    StudySettings,
    digest,
    name_and_dim,
)
from jaxrel.kernels.checks import InputError
from jaxrel.problems.identity import CODE, UNKNOWN

FORMAT = 1
_DescriptiveKey = Literal["best_known", "source", "twin_of", "scoring"]
_CodeKey = Literal["code", "identity", "python", "changing", "vouch", "trace"]
_DESCRIPTIVE_KEYS: tuple[_DescriptiveKey, ...] = ("best_known", "source", "twin_of", "scoring")
_CODE_KEYS: tuple[_CodeKey, ...] = ("code", "identity", "python", "changing", "vouch", "trace")
_LABEL_HINT = "If it is the same, vouch for it with a label: {'name': ..., 'vouch': 'version 1'}"

_Record = TypeVar("_Record", ProblemRecord, AlgorithmRecord)
# The warning for each entry that is taken to be unchanged without proof, by the entry's id.
Doubts = dict[str, str]


def cell_id(problem: ProblemRecord, algorithm: AlgorithmRecord) -> str:
    return f"{problem['id']}-{algorithm['id']}"


def _manifest(
    settings: StudySettings,
    problems: list[ProblemRecord],
    algorithms: list[AlgorithmRecord],
    runs: int,
) -> Manifest:
    return {
        "format": FORMAT,
        "settings": settings,
        "problems": problems,
        "algorithms": algorithms,
        "cells": {cell_id(p, a): runs for p in problems for a in algorithms},
    }


def new_manifest(
    settings: StudySettings,
    problems: list[ProblemRecord],
    algorithms: list[AlgorithmRecord],
    runs: int,
) -> Manifest:
    """The manifest of one request. A record's id is a digest of it and the settings."""
    return _manifest(
        settings,
        [{"id": digest([settings, record]), **record} for record in problems],
        [{"id": digest([settings, record]), **record} for record in algorithms],
        runs,
    )


def cells(manifest: Manifest) -> Iterator[tuple[str, ProblemRecord, AlgorithmRecord]]:
    """The id and the two records of each planned cell."""
    for problem in manifest["problems"]:
        for algorithm in manifest["algorithms"]:
            if (name := cell_id(problem, algorithm)) in manifest["cells"]:
                yield name, problem, algorithm


def changed_paths(old: dict[str, str], new: dict[str, str]) -> list[str]:
    """Where two results of `identity` differ."""
    return [path for path in old | new if old.get(path) != new.get(path)]


def _compare_code(old: EntryRecord, new: EntryRecord) -> Recheck:
    """What has changed in a user's code, or why that cannot be told."""
    if "vouch" in new:
        label = new["vouch"]
        if old.get("vouch", label) == label:
            return Recheck()
        return Recheck(change=f"it was vouched for as {old['vouch']!r}, and is now {label!r}")
    before, now = old.get("trace"), new.get("trace")
    if before and now and before["made_by"] == now["made_by"] and before != now:
        change = "its code has changed, and a plateau hides whether its values have"
        return Recheck(change=f"{change}. {_LABEL_HINT}")
    if "identity" not in new:
        return Recheck()
    if "vouch" in old:
        return Recheck(change=f"it was vouched for as {old['vouch']!r}, and now has no such label")
    # Bytecode differs between versions of Python, so across them only source text is compared.
    same_python = old.get("python") == new["python"]
    if not same_python and old.get("code") and new["code"] and old["code"] != new["code"]:
        return Recheck(change=f"its code has changed. {_LABEL_HINT}")
    if "identity" not in old:
        return Recheck(doubt="an earlier release stored no more than its source text")
    changed = set(changed_paths(old["identity"], new["identity"])) - set(old.get("changing", ()))
    if changed := {path for path in changed if same_python or not path.endswith(CODE)}:
        path = min(changed, key=len)
        what = "code" if path.endswith(CODE) else "value"
        where = path.removesuffix(CODE)
        return Recheck(change=f"its {what} has changed, at {where}. {_LABEL_HINT}")
    if not same_python:
        return Recheck(doubt=f"it was stored by Python {old['python']}")
    unknown = [path for path, mark in new["identity"].items() if mark == UNKNOWN]
    return Recheck(doubt=f"{unknown[0]} cannot be examined" if unknown else "")


def _differences(
    old: Mapping[str, object], new: Mapping[str, object], where: str = ""
) -> Iterator[str]:
    """A sentence for each difference that affects the runs, other than one in a user's code."""
    for key, before in old.items():
        if key not in new or key in ("id", *_DESCRIPTIVE_KEYS, *_CODE_KEYS) or before == new[key]:
            continue
        now = new[key]
        if key in ("probes", "residuals"):
            if not same_probes(np.array(before, float), np.array(now, float)):
                yield f"{where}its functions give other values"
        elif key == "bounds":
            yield f"{where}its bounds have changed"
        elif now == NOT_JSON:  # Such a value is part of the identity, which `_compare_code` checks.
            continue
        elif isinstance(before, dict) and isinstance(now, dict):
            # A parameter that a later release adds was at its default before.
            blank = {} if key == "parameters" else dict.fromkeys([*before, *now])
            yield from _differences(blank | before, blank | now, where)
        else:
            yield f"{where}{key} was {before}, and is now {now}".replace("None", "unset")


def _recognised_by(record: EntryRecord) -> set[str]:
    return record.keys() & {"catalogue", "probes", "code"}


def _renew(old: _Record, new: _Record) -> _Record:
    """The stored record of an unchanged entry, with its description brought up to date."""
    renewed: list[_DescriptiveKey | _CodeKey] = [*_DESCRIPTIVE_KEYS, "trace"]
    if old.get("python") != new.get("python"):
        renewed += _CODE_KEYS
    retained = old.copy()
    for key in renewed:
        if key in new and key in retained:
            del retained[key]
    return new | retained


def conflict_error(conflicts: list[str]) -> InputError:
    return InputError(
        f"this plan conflicts with the stored one: {'; '.join(conflicts[:8])}. "
        "Use another folder, or give what has changed another label"
    )


class MergedManifest(NamedTuple):
    whole: Manifest  # the stored cells and the requested ones, to be stored
    request: Manifest  # the requested cells alone, under their stored ids
    doubts: Doubts


def merge(stored: Manifest, request: Manifest, has_runs: Callable[[str], bool]) -> MergedManifest:
    """Add a request to a stored manifest, or refuse it if it changes an entry that has runs."""
    unset = dict.fromkeys([*stored["settings"], "protocol", "record"])
    before, now = ({**unset, **manifest["settings"]} for manifest in (stored, request))
    conflicts = list(_differences(before, now))
    if conflicts and conflicts[0].startswith("seed"):  # The key follows from the seed.
        conflicts = [text for text in conflicts if not text.startswith("key")]
    doubts: Doubts = {}
    runs_by_cell = dict(stored["cells"])

    def merge_record(kind: str, old: _Record, new: _Record) -> _Record:
        where = f"{kind} {new['name']}: "
        code = Recheck() if old is new else _compare_code(old, new)
        changes = list(dict.fromkeys(_differences(old, new, where)))
        if code.change:
            changes.append(where + code.change)
        if _recognised_by(old) != _recognised_by(new):
            changes.append(f"{where}it is stated in another way, so it cannot be compared")
        if not (changes or code.doubt):
            return _renew(old, new)
        its_cells = [name for name in runs_by_cell if old["id"] in name]
        in_use = any(map(has_runs, its_cells))
        if not changes:
            if in_use:
                doubt = f"it is taken to be unchanged, but {code.doubt}"
                doubts[old["id"]] = f"{where}{doubt}. {_LABEL_HINT}"
            return _renew(old, new)
        if in_use:
            conflicts.extend(changes)
        else:  # No stored run depends on the old entry, so the new one replaces it.
            for name in its_cells:
                del runs_by_cell[name]
        return new

    def merge_records(
        kind: str, old: list[_Record], new: list[_Record]
    ) -> tuple[list[_Record], list[_Record]]:
        """All the records, and the requested ones among them."""
        known = {name_and_dim(record): record for record in old}
        for record in new:
            key = name_and_dim(record)
            known[key] = merge_record(kind, known.get(key, record), record)
        return list(known.values()), [known[name_and_dim(record)] for record in new]

    whole = stored.copy()
    whole["problems"], problems = merge_records("problem", stored["problems"], request["problems"])
    whole["algorithms"], algorithms = merge_records(
        "algorithm", stored["algorithms"], request["algorithms"]
    )
    if conflicts:
        raise conflict_error(conflicts)
    runs = max(request["cells"].values())
    request = _manifest(request["settings"], problems, algorithms, runs)
    for name in request["cells"]:
        runs_by_cell[name] = max(runs, runs_by_cell.get(name, 0))
    whole["cells"] = runs_by_cell
    return MergedManifest(whole, request, doubts)
