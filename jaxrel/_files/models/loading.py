"""Tell a model's kind from its keys, and build it."""

import importlib
import re
from pathlib import Path
from typing import Any, NamedTuple

from jaxrel._files.models import schema
from jaxrel._files.models.source import Record, Source
from jaxrel._files.text import at, note
from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError


class _Kind(NamedTuple):
    """Only the module of the kind that is read gets imported."""

    command: str
    marks: tuple[str, ...]
    module: str
    keys_class: str

    @property
    def reader(self) -> Any:
        return importlib.import_module(f"jaxrel._files.models.{self.module}")

    @property
    def keys(self) -> type[schema.Keys]:
        return getattr(self.reader, self.keys_class)


_KINDS = {
    "problem": _Kind("run", ("objective",), "problem", "ProblemKeys"),
    "limit state": _Kind("reliability", ("g",), "limit_state", "LimitStateKeys"),
    "system": _Kind("system", ("structure", "network"), "system", "SystemKeys"),
    "study": _Kind("study", ("problems", "algorithms"), "study", "StudyKeys"),
}


def load(
    path: Path,
    wanted: str | None,
    time: float | None = None,
    work_limit: int | None = None,
    record: Record | None = None,
) -> Any:
    """``time`` and ``work_limit`` are for a system, and replace its own."""
    time = None if time is None else checks.real_number("time", time, 0)
    with at(path):
        if tree := re.fullmatch(r"(.*\.xml)(?:#(.*))?", path.name, re.IGNORECASE):
            if wanted not in (None, "system"):
                raise InputError(f"this is a fault tree, not a {wanted}. Use `jaxrel system`")
            from jaxrel._files.fault_trees import open_psa

            return open_psa.load(path.with_name(tree[1]), tree[2] or "", time, work_limit)
        source = Source.read(path, record)
        keys = source.keys()
        name = _kind_of(keys, wanted)
        kind = _KINDS[name]
        if wanted not in (None, name) and (wanted, name) != ("problem", "system"):
            raise InputError(f"this is a {name}, not a {wanted}. Use `jaxrel {kind.command}`")
        if name != "system" and (time, work_limit) != (None, None):
            raise InputError(f"time and work_limit are for systems, and this is a {name}")
        stated = kind.keys.of(_with_constants(keys, source, time), source.record.constants)
        if name == "study":  # it names other models
            return kind.reader.build(source, stated, load)
        model = kind.reader.build(source, stated, *[work_limit] * (name == "system"))
        if (wanted, name) != ("problem", "system"):
            return model
        if model.problem is None:
            raise InputError("this is a system with nothing to allocate. Use `jaxrel system`")
        if model.target is not None:
            note(f"{path}: its target is for `jaxrel system`. This maximises the reliability")
        return model.problem


def _with_constants(keys: dict[str, Any], source: Source, time: float | None) -> dict[str, Any]:
    """The constants come first, as any other number may be a formula of them."""
    key = next((key for key in keys if key.lower() == "constants"), "constants")
    if not isinstance(stated := keys.get(key, {}), dict) or not (stated or time is not None):
        return keys
    return keys | {
        key: source.record.constants.define(stated | ({} if time is None else {"time": time}))
    }


def _kind_of(keys: dict[str, Any], wanted: str | None) -> str:
    given = {key.lower() for key in keys}
    marked = [name for name, kind in _KINDS.items() if given.intersection(kind.marks)]
    if "limit state" in marked and "system" in marked and "components" not in given:
        marked.remove("system")  # its diagram is one of failure modes
    if wanted in marked or len(marked) == 1:
        return wanted if wanted in marked else marked[0]
    if marked:
        raise InputError(f"this has the keys of a {' and of a '.join(marked)}: use a file for each")
    _refuse_misplaced(keys)
    # The likeliest kind's own check names the key that is misspelt or missing.
    shared = {name: len(given & kind.keys.model_fields.keys()) for name, kind in _KINDS.items()}
    likeliest = [name for name, count in shared.items() if count == max(shared.values())]
    if wanted is None and len(likeliest) > 1:
        raise InputError(
            "a model needs one of the keys objective, g, structure, network and problems, "
            f"and this has {', '.join(list(keys)[:12]) or 'none'}"
        )
    return wanted or likeliest[0]


def _refuse_misplaced(keys: dict[str, Any]) -> None:
    """In TOML, a key below a [heading] belongs to that table."""
    while keys and isinstance(inner := keys[heading := next(reversed(keys))], dict):
        for mark in (mark for kind in _KINDS.values() for mark in kind.marks):
            if isinstance(inner.get(mark), str):
                raise InputError(f"{mark} is inside [{heading}]. Move it above the first [heading]")
        keys = inner
