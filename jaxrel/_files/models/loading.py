"""Tell a model's kind from its keys, and build it."""

import importlib
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

from jaxrel._files.messages import at, note
from jaxrel._files.models import schema
from jaxrel._files.models.source import Record, Source
from jaxrel._files.study_arguments import StudyArguments
from jaxrel.kernels.checks import InputError
from jaxrel.problems.problem import Problem

if TYPE_CHECKING:
    from jaxrel._systems.model import SystemModel
    from jaxrel.problems.structural.design import DesignProblem
    from jaxrel.problems.structural.limit_state import LimitState

LoadedModel: TypeAlias = "Problem | LimitState | DesignProblem | SystemModel | StudyArguments"


class _ModelKind(NamedTuple):
    command: str  # the subcommand that takes such a file
    telling_keys: tuple[str, ...]  # a file with one of these is of this kind
    module: str
    keys_class: str

    def all_keys(self) -> set[str]:
        module = importlib.import_module(f"{__package__}.{self.module}")
        keys_class: type[schema.Keys] = getattr(module, self.keys_class)
        return set(keys_class.model_fields)


_KINDS = {
    "problem": _ModelKind("run", ("objective", "objectives"), "problem", "ProblemKeys"),
    "limit state": _ModelKind("reliability", ("g",), "limit_state", "LimitStateKeys"),
    "design": _ModelKind("design", ("design",), "design", "DesignKeys"),
    "system": _ModelKind("system", ("structure", "network"), "system", "SystemKeys"),
    "study": _ModelKind("study", ("problems", "algorithms"), "study", "StudyKeys"),
}


def load(
    path: Path,
    wanted: str | None,
    time: float | None = None,
    work_limit: int | None = None,
    record: Record | None = None,
) -> LoadedModel:
    """``time`` and ``work_limit`` are for a system, and replace its own."""
    with at(path):
        source = Source.read(path, record)
        keys = source.keys()
        kind = _kind_of(keys, wanted)
        wants_allocation = (wanted, kind) == ("problem", "system")
        if wanted not in (None, kind) and not wants_allocation:
            raise InputError(
                f"this is a {kind}, not a {wanted}. Use `jaxrel {_KINDS[kind].command}`"
            )
        if kind != "system" and (time, work_limit) != (None, None):
            raise InputError(f"time and work_limit are for systems, and this is a {kind}")
        keys = _with_constants(keys, source, time)
        constants = source.record.constants
        # Only the reader that is needed is imported, to keep a command's start short.
        if kind == "problem":
            from jaxrel._files.models import problem

            return problem.build(source, problem.ProblemKeys.of(keys, constants))
        if kind == "limit state":
            from jaxrel._files.models import limit_state

            return limit_state.build(source, limit_state.LimitStateKeys.of(keys, constants))
        if kind == "design":
            from jaxrel._files.models import design

            return design.build(source, keys)
        if kind == "study":
            from jaxrel._files.models import study

            return study.build(source, study.StudyKeys.of(keys, constants), _load_problem)
        from jaxrel._files.models import system

        uncertain = system.take_uncertain(keys, constants)
        model = system.build(source, system.SystemKeys.of(keys, constants), work_limit, uncertain)
        return _allocation_of(path, model) if wants_allocation else model


def _load_problem(path: Path) -> Problem:
    problem = load(path, "problem")
    assert isinstance(problem, Problem)
    return problem


def _allocation_of(path: Path, model: "SystemModel") -> Problem:
    if model.problem is None:
        raise InputError("this is a system with nothing to allocate. Use `jaxrel system`")
    if model.target is not None:
        note(f"{path}: its target is for `jaxrel system`. This maximises the reliability")
    return model.problem


def _with_constants(
    keys: dict[str, object], source: Source, time: float | None
) -> dict[str, object]:
    """Evaluate the constants before the rest, as any other number may be a formula of them."""
    key = next((key for key in keys if key.lower() == "constants"), "constants")
    stated = keys.get(key, {})
    if not isinstance(stated, dict):  # the schema refuses it
        return keys
    if time is not None:
        stated = stated | {"time": time}
    return keys | {key: source.record.constants.define(stated)} if stated else keys


def _kind_of(keys: Mapping[str, object], wanted: str | None) -> str:
    given = {key.lower() for key in keys}
    marked = [name for name, kind in _KINDS.items() if given.intersection(kind.telling_keys)]
    if "limit state" in marked and "system" in marked and "components" not in given:
        marked.remove("system")  # its diagram is one of failure modes
    if "design" in marked and "limit state" in marked:
        marked.remove("limit state")
    if wanted is not None and wanted in marked:
        return wanted
    if len(marked) == 1:
        return marked[0]
    if marked:
        raise InputError(f"this has the keys of a {' and of a '.join(marked)}: use a file for each")
    _refuse_misplaced(keys)
    # The schema of the likeliest kind will name the key that is misspelt or missing.
    shared = {name: len(given & kind.all_keys()) for name, kind in _KINDS.items()}
    del shared["design"]  # it has every key of a limit state
    likeliest = [name for name, count in shared.items() if count == max(shared.values())]
    if wanted is None and len(likeliest) > 1:
        raise InputError(
            "a model needs one of the keys objective, g, structure, network and problems, "
            f"and this has {', '.join(list(keys)[:12]) or 'none'}"
        )
    return wanted or likeliest[0]


def _refuse_misplaced(keys: Mapping[str, object]) -> None:
    """In TOML, a key written at the end of a file belongs to the last [heading]."""
    if not keys:
        return
    heading, inner = list(keys.items())[-1]
    if not isinstance(inner, dict):
        return
    for kind in _KINDS.values():
        for key in kind.telling_keys:
            if isinstance(inner.get(key), str):
                raise InputError(f"{key} is inside [{heading}]. Move it above the first [heading]")
    _refuse_misplaced(inner)
