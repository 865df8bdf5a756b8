"""A study's problems: from names, patterns, dicts and objects to entries with their records."""

import functools
import itertools
import json
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxrel import problems
from jaxrel._optimize.planning import as_problem
from jaxrel._study.entries import ItemOptions, drop_repeats, pop_version_label, read_items
from jaxrel._study.fingerprints import fingerprint, functions_identity
from jaxrel._study.records import ProblemRecord, as_json, digest
from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.problems.catalog import is_own, matching, options_of
from jaxrel.problems.problem import Problem, choices_of

ProblemItem = str | Problem | Mapping[str, object]
Dimensions = int | Sequence[int] | np.ndarray | None


class ProblemEntry(NamedTuple):
    """``own`` is a user's problem. A catalogue problem is rebuilt from its record where it runs."""

    record: ProblemRecord
    own: Problem | None

    @property
    def objectives(self) -> int:
        return np.size(self.record["maximize"])

    def build(self) -> Problem:
        return self.own or _from_catalogue(json.dumps(self.record["catalogue"]))

    def current_identity(self) -> dict[str, str]:
        return functions_identity(self.own)


@functools.lru_cache(maxsize=16)
def _from_catalogue(arguments: str) -> Problem:
    options = json.loads(arguments)
    return as_problem(problems.get(options.pop("name"), **options))


def _basic_record(problem: Problem, name: str) -> ProblemRecord:
    box: list[object] = [problem.lower, problem.upper, problem.integer, problem.start_box]
    # These came in a later release, and a problem without them must keep its stored digest.
    if problem.choices or problem.constraints_first:
        box += [choices_of(problem), problem.constraints_first]
    return {
        "name": name,
        "dim": problem.dim,
        "maximize": as_json(problem.maximize),
        "best_known": problem.best_known,
        "source": problem.source,
        "bounds": digest(as_json(box)),
    }


def _own_entry(problem: Problem, name: str, version_label: str | None) -> ProblemEntry:
    record = _basic_record(problem, name) | fingerprint(problem)
    if version_label:
        record["vouch"] = version_label
    return ProblemEntry(record, problem)


def _matching_names(pattern: str) -> list[str]:
    if not set(pattern) & set("*?["):
        return [checks.choose("problem", pattern, problems.names())]
    found = [name for name in matching(pattern) if not name.startswith(("structural/", "rbdo/"))]
    if not found:
        raise InputError(f"no optimisation problem matches {pattern!r}. `jaxrel list` shows them")
    # No algorithm takes both kinds, so a pattern that fits both means those with one objective.
    return [name for name in found if not name.startswith("pareto/")] or found


def _is_list(value: object) -> bool:
    return isinstance(value, list | range)


def _option_grid(options: ItemOptions) -> list[ItemOptions]:
    """Each combination of the options that are given as lists, such as BBOB's instances."""
    axes = {key: value if _is_list(value) else [value] for key, value in options.items()}
    for key, values in axes.items():
        if not values:
            raise InputError(f"the list of values for {key} is empty")
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def _catalogue_entries(
    label: str | None, options: ItemOptions, dim: Dimensions
) -> Iterator[ProblemEntry]:
    names = _matching_names(options.pop("name"))
    # A dim given for one problem by name is always passed on, so that a wrong one is refused.
    insists = options.get("dim") is not None and len(names) == 1
    dims = np.ravel(np.asarray(options.pop("dim", None) or dim)).tolist()
    version_label = pop_version_label(options) if any(map(is_own, names)) else None
    for name, chosen in itertools.product(names, _option_grid(options)):
        extras = ", ".join(
            f"{key}={value}" for key, value in chosen.items() if not label or _is_list(options[key])
        )
        shown = f"{label or name} ({extras})" if extras else label or name
        for size in dims if "dim" in options_of(name) or insists else [None]:
            if is_own(name):
                yield _own_entry(
                    as_problem(problems.get(name, size, **chosen)), shown, version_label
                )
                continue
            arguments = {"name": name, "dim": size, **as_json(chosen)}
            problem = _from_catalogue(json.dumps(arguments))
            record = _basic_record(problem, shown)
            record["catalogue"] = arguments | {"dim": problem.dim}
            yield ProblemEntry(record, None)


def _shifted_twin(entry: ProblemEntry) -> ProblemEntry:
    name, arguments = entry.record["name"], entry.record.get("catalogue")
    if entry.objectives > 1:
        raise InputError(
            f"bias is for one objective, and {name} has several. Add it again with a shift instead"
        )
    if arguments is not None and "shift" not in arguments:
        arguments = arguments | {"shift": 0}
        record = _basic_record(_from_catalogue(json.dumps(arguments)), f"{name} shifted")
        record["catalogue"] = arguments
        twin = ProblemEntry(record, None)
    else:
        shifted = problems.shifted(entry.build())
        twin = _own_entry(shifted, f"{name} shifted", entry.record.get("vouch"))
    twin.record["twin_of"] = name
    return twin


def problem_entries(given: object, dim: Dimensions, bias: bool) -> list[ProblemEntry]:
    """With ``bias``, each problem is followed by its shifted twin."""
    entries: list[ProblemEntry] = []
    for number, (label, options) in enumerate(read_items("problems", given), 1):
        if isinstance(options["name"], str):
            entries += _catalogue_entries(label, options, dim)
            continue
        problem = as_problem(options.pop("name"))
        version_label = pop_version_label(options)
        if options:
            unknown = next(iter(options))
            raise InputError(f"a problem of your own takes a label and vouch, not {unknown!r}")
        name = label or problem.name or f"problem {number}"
        entries.append(_own_entry(problem, name, version_label))
    if bias:
        entries = [each for entry in entries for each in (entry, _shifted_twin(entry))]
    return drop_repeats("problems", entries)
