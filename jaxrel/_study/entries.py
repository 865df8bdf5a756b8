"""A study's problems and algorithms, each with a record by which it is known again later."""

import ast
import dataclasses
import fnmatch
import functools
import hashlib
import inspect
import itertools
import json
import platform
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrel import algorithms, problems
from jaxrel._optimize.planning import as_algorithm, as_problem, refuse_transform
from jaxrel._study.identity import identity, python_version
from jaxrel._version import VERSION
from jaxrel.kernels import checks, random
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.compiler import programs
from jaxrel.kernels.search.contract import Algorithm
from jaxrel.kernels.search.task import Task
from jaxrel.problems.black_box import BlackBox, unwrapped
from jaxrel.problems.catalog import options_of
from jaxrel.problems.problem import Problem, as_task, choices_of, functions_in, traced_functions_of
from jaxrel.problems.traced_function import digests

# What an algorithm may have of its own, in place of the study's.
OVERRIDES = ("population", "iterations", "evaluations", "stall", "penalty")
PROBES = 32
_NOT_PLAIN = "<object>"
_MOST_RESIDUALS = 32  # that are recorded one by one


class ProblemEntry(NamedTuple):
    """``record`` is plain JSON. A catalogue problem is rebuilt from it wherever it runs."""

    record: dict[str, Any]
    own: Problem | None

    def build(self) -> Problem:
        return self.own or _from_catalogue(json.dumps(self.record["catalogue"]))

    def held(self) -> dict[str, str]:
        """The present `identity` of a black box's functions."""
        roles = ("objective", "constraints", "equalities")
        return identity({role: getattr(self.own, role) for role in roles})


class AlgorithmEntry(NamedTuple):
    record: dict[str, Any]
    algorithm: Algorithm

    def held(self) -> dict[str, str]:
        """The present `identity` of a user's algorithm, and of any parameters that are not plain."""
        values = {
            f.name: getattr(self.algorithm, f.name) for f in dataclasses.fields(self.algorithm)
        }
        odd = {name: value for name, value in values.items() if _plain(value) == _NOT_PLAIN}
        return identity({"class": type(self.algorithm), **odd})


@functools.lru_cache(maxsize=16)
def _from_catalogue(arguments: str) -> Problem:
    options = json.loads(arguments)
    return as_problem(problems.get(options.pop("name"), **options))


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def _plain(value: Any) -> Any:
    try:
        return json.loads(json.dumps(value, default=lambda array: array.tolist()))
    except (AttributeError, TypeError):
        return _NOT_PLAIN


def _code_digest(thing: Any) -> str | None:
    """Of the source without its comments and layout, if there is a source."""
    thing = inspect.unwrap(unwrapped(thing))
    try:
        source = textwrap.dedent(inspect.getsource(getattr(thing, "func", thing)))
    except (OSError, TypeError):
        return None
    try:
        return digest("".join(ast.unparse(ast.parse(source)).split()))
    except SyntaxError:  # a lambda in the middle of a statement
        return digest("".join(source.split()))


def _probe(task: Task, points: jax.Array) -> tuple[jax.Array, ...]:
    found = task.measure_rows(points, random.key(0), jax.numpy.ones(len(points), bool))
    return found.members.cost, found.residuals


def measured(task: Task, points: np.ndarray | jax.Array) -> tuple[np.ndarray, np.ndarray]:
    """The cost and the residuals of each point."""
    costs, residuals = programs.call(_probe, task, points)
    return np.asarray(costs), np.asarray(residuals)


def _listed(values: np.ndarray) -> Any:
    return np.where(np.isfinite(values), values, None).tolist()  # type: ignore[call-overload]


def _trace(task: Task) -> dict[str, str]:
    """For a problem whose probes lie on a plateau. Traces compare only within one installation."""
    operations = [
        digests(traced_function) for traced_function in filter(None, traced_functions_of(task))
    ]
    numbers = identity({"numbers": jax.tree.leaves(task[:3])})
    made_by = [VERSION, jax.__version__, np.__version__, platform.node()]
    return {"made_by": digest(made_by), "digest": digest([operations, numbers])}


def _behaviour(problem: Problem) -> dict[str, Any]:
    """Values at fixed points, which outlast a new JAX. A black box is known by its code instead."""
    functions = functions_in(problem.objective, problem.constraints, problem.equalities)
    boxed = any(isinstance(function, BlackBox) for function in functions)
    settings: dict[str, object] = {
        "noisy": problem.noisy,
        "equality_tolerance": problem.equalities and problem.equality_tolerance,
    }
    try:
        task = None if boxed else as_task(problem, np.float64)
    except InputError:  # its cells will fail, and say why
        return {}
    refuse_transform("run_study", task)
    if task is None or any(
        traced_function.boxes for traced_function in filter(None, traced_functions_of(task))
    ):
        held = {"identity": ProblemEntry({}, problem).held(), "python": python_version()}
        return settings | held | {"code": [_code_digest(function) for function in functions]}
    shares = np.modf(np.arange(1, 1 + PROBES * problem.dim) ** 2 * (5**0.5 - 1) / 2)[0]
    points = task.lower + shares.reshape(PROBES, -1) * (task.upper - task.lower)
    costs, residuals = measured(task, points)
    with np.errstate(all="ignore"):
        signed = residuals.T
        if len(signed) > _MOST_RESIDUALS:  # each in its own unit, so that none drowns another
            units = np.nan_to_num(np.abs(signed), posinf=0).max(axis=1, keepdims=True)
            weights = np.cos(np.outer(np.arange(1, 1 + _MOST_RESIDUALS), np.arange(len(signed))))
            signed = weights @ np.nan_to_num(signed / units, posinf=2, neginf=-2)
    probes = np.array([costs, np.abs(residuals).sum(axis=1)])
    if np.unique(costs, return_counts=True)[1].max() >= PROBES / 2:
        settings["trace"] = _trace(task)
    return settings | {"probes": _listed(probes), "residuals": _listed(signed)}


def _vouched(stated: dict[str, Any]) -> dict[str, str]:
    """Take out the label with which a user vouches for what cannot be recognised."""
    if (label := stated.pop("vouch", None)) is not None and not (isinstance(label, str) and label):
        raise InputError(f"vouch must be some text, not {label!r}")
    return {"vouch": label} if label else {}


def _described(problem: Problem, name: str) -> dict[str, Any]:
    box: list[Any] = [problem.lower, problem.upper, problem.integer, problem.start_box]
    if problem.choices or problem.constraints_first:  # a problem without them keeps its digest
        box += [choices_of(problem), problem.constraints_first]
    return {
        "name": name,
        "dim": problem.dim,
        "maximize": problem.maximize,
        "best_known": problem.best_known,
        "source": problem.source,
        "bounds": digest(_plain(box)),
    }


def _labelled(what: str, given: Any) -> Iterator[tuple[str | None, Any]]:
    """Accept one item, a list, or a dict from labels to items."""
    if isinstance(given, Mapping) and "name" not in given:
        pairs = list(given.items())
    else:
        single = isinstance(given, str | Mapping) or not hasattr(given, "__iter__")
        pairs = [(None, item) for item in ([given] if single else given)]
    if not pairs:
        raise InputError(f"{what} is empty")
    for label, item in pairs:
        if isinstance(item, Mapping) and "name" not in item:
            raise InputError(f"a dict among the {what} needs a 'name', and {dict(item)} has none")
        label = item.get("label", label) if isinstance(item, Mapping) else label
        if label is not None and not (isinstance(label, str) and label.strip()):
            raise InputError(f"a label must be some text, not {label!r}")
        yield label, item


def _matching(pattern: str) -> list[str]:
    if not set(pattern) & set("*?["):
        return [checks.choose("problem", pattern, problems.names())]
    known = [name for name in problems.names() if not name.startswith("structural/")]
    if not (found := fnmatch.filter(known, pattern.lower())):
        raise InputError(f"no optimisation problem matches {pattern!r}. `jaxrel list` shows them")
    return found


def _catalogue_entries(
    label: str | None, stated: dict[str, Any], dim: Any
) -> Iterator[ProblemEntry]:
    names, insists = _matching(stated.pop("name")), stated.get("dim") is not None
    dims = stated.pop("dim", None) or dim
    for name in names:
        chosen: Any = dims if "dim" in options_of(name) or (insists and len(names) == 1) else None
        for size in np.ravel(chosen).tolist():
            arguments = {"name": name, "dim": size, **_plain(stated)}
            problem = _from_catalogue(json.dumps(arguments))
            extras = ", ".join(f"{key}={value}" for key, value in stated.items())
            record = _described(problem, label or name + f" ({extras})" * bool(extras))
            yield ProblemEntry(record | {"catalogue": arguments | {"dim": problem.dim}}, None)


def _shifted(entry: ProblemEntry) -> ProblemEntry:
    name, stated = entry.record["name"], entry.record.get("catalogue")
    if stated is not None and "shift" not in stated:
        twin = ProblemEntry({"catalogue": stated | {"shift": 0}}, None)
    else:
        moved, vouched = problems.shifted(entry.build()), _vouched(dict(entry.record))
        twin = ProblemEntry(_behaviour(moved) | vouched, moved)
    return twin._replace(
        record=_described(twin.build(), f"{name} shifted") | twin.record | {"twin_of": name}
    )


def problem_entries(given: Any, dim: Any, bias: bool) -> list[ProblemEntry]:
    entries: list[ProblemEntry] = []
    for place, (label, item) in enumerate(_labelled("problems", given)):
        stated = dict(item) if isinstance(item, Mapping) else {"name": item}
        stated.pop("label", None)
        if isinstance(stated["name"], str):
            entries += _catalogue_entries(label, stated, dim)
            continue
        problem, vouched = as_problem(stated.pop("name")), _vouched(stated)
        for key in stated:
            raise InputError(f"a problem of your own takes a label and vouch, not {key!r}")
        record = _described(problem, label or problem.name or f"problem {place + 1}")
        entries.append(ProblemEntry(record | _behaviour(problem) | vouched, problem))
    if bias:
        entries = [each for entry in entries for each in (entry, _shifted(entry))]
    return _distinct("problems", entries)


def _parameters(algorithm: Algorithm) -> dict[str, Any]:
    return {f.name: _plain(getattr(algorithm, f.name)) for f in dataclasses.fields(algorithm)}


def _algorithm_entry(
    label: str | None, algorithm: Algorithm, overrides: dict[str, Any], named: Any
) -> AlgorithmEntry:
    refuse_transform("run_study", algorithm)
    kind, parameters = type(algorithm), _parameters(algorithm)
    built_in = getattr(algorithms, kind.__name__, None) is kind
    defaults = {f.name: _plain(f.default) for f in dataclasses.fields(kind)}
    shown = {
        k: v
        for k, v in parameters.items()
        if k in named or (label is None and v not in (defaults[k], _NOT_PLAIN))
    }
    shown |= {k: v for k, v in overrides.items() if k in named or label is None}
    extras = ", ".join(
        f"{k}={v:.12g}" if isinstance(v, float) else f"{k}={v}" for k, v in shown.items()
    )
    name = label or vars(kind).get("name") or kind.__name__
    record = {
        "name": name + f"({extras})" * bool(extras),
        "class": kind.__name__,
        "parameters": parameters,
        "settings": overrides,
        "code": None if built_in else _code_digest(kind) or _code_digest(kind.step),
    }
    if not built_in:
        record |= {"identity": AlgorithmEntry({}, algorithm).held(), "python": python_version()}
    return AlgorithmEntry(record, algorithm)


def _grid(label: str | None, stated: dict[str, Any]) -> Iterator[AlgorithmEntry]:
    name, preset = stated.pop("name"), stated.pop("preset", None)
    base = algorithms.get(name, preset) if isinstance(name, str) else as_algorithm(name)
    known = [*_parameters(base), *OVERRIDES]
    what = f"parameter of {base.name or type(base).__name__}"
    axes = {checks.choose(what, key, known): value for key, value in stated.items()}
    swept = [
        key for key, value in axes.items() if isinstance(value, list | tuple | range | np.ndarray)
    ]
    for key in swept:
        if not len(axes[key]):
            raise InputError(f"the list of values for {key} is empty")
    for values in itertools.product(*(axes[key] for key in swept)):
        chosen = axes | dict(zip(swept, values, strict=True))
        overrides = {
            key: checked_setting(key, chosen.pop(key)) for key in OVERRIDES if key in chosen
        }
        yield _algorithm_entry(label, dataclasses.replace(base, **chosen), overrides, swept)


def checked_setting(name: str, value: Any) -> Any:
    if name == "penalty":
        return checks.real_number(name, value, 0, strict=True)
    return checks.whole_number(name, value, 0 if name == "iterations" else 1)


def algorithm_entries(given: Any) -> list[AlgorithmEntry]:
    entries: list[AlgorithmEntry] = []
    for label, item in _labelled("algorithms", given):
        stated = dict(item) if isinstance(item, Mapping) else {"name": item}
        stated.pop("label", None)
        vouched = _vouched(stated)
        entries += (own._replace(record=own.record | vouched) for own in _grid(label, stated))
    return _distinct("algorithms", entries)


def key_of(record: dict[str, Any]) -> tuple[Any, ...]:
    return record["name"], record.get("dim")


def _distinct(what: str, entries: list[Any]) -> list[Any]:
    """Drop what is named twice, and refuse different things under one name."""
    kept: dict[Any, Any] = {}
    for entry in entries:
        if kept.setdefault(key_of(entry.record), entry).record != entry.record:
            raise InputError(
                f"two different {what} are both called {entry.record['name']!r}: "
                f"give {what} as a dict from labels of your own"
            )
    return list(kept.values())
