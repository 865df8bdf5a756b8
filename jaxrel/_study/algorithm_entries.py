"""A study's algorithms: from names, objects and grids of parameters to entries with their records."""

import dataclasses
import itertools
from collections.abc import Container, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxrel import algorithms
from jaxrel._optimize.external import External
from jaxrel._optimize.planning import as_algorithm, refuse_transform
from jaxrel._study.entries import ItemOptions, drop_repeats, pop_version_label, read_items
from jaxrel._study.fingerprints import source_digest
from jaxrel._study.records import NOT_JSON, AlgorithmRecord, as_json
from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.search.contract import Algorithm
from jaxrel.problems.identity import identity, python_version

AlgorithmItem = str | Algorithm | type[Algorithm] | Mapping[str, object]
# The options of a run that an algorithm may have of its own, in place of the study's.
OVERRIDES = ("population", "iterations", "evaluations", "stall", "penalty")


class AlgorithmEntry(NamedTuple):
    record: AlgorithmRecord
    algorithm: Algorithm

    def current_identity(self) -> dict[str, str]:
        """It covers the class, and those parameters that the record cannot hold as JSON."""
        if isinstance(self.algorithm, External):
            return identity({"run": self.algorithm.run})
        values = _field_values(self.algorithm)
        opaque = {name: value for name, value in values.items() if as_json(value) == NOT_JSON}
        return identity({"class": type(self.algorithm), **opaque})


def _field_values(algorithm: Algorithm) -> dict[str, object]:
    return {field.name: getattr(algorithm, field.name) for field in dataclasses.fields(algorithm)}


def check_count(name: str, value: object) -> int:
    return checks.whole_number(name, value, 0 if name == "iterations" else 1)


def _check_override(name: str, value: object) -> float:
    if name == "penalty":
        return checks.real_number(name, value, 0, strict=True)
    return check_count(name, value)


def _display_name(
    label: str | None,
    kind: type[Algorithm],
    parameters: Mapping[str, object],
    overrides: Mapping[str, float],
    swept: Container[str],
) -> str:
    """Such as "de(scale=0.8)". A label shows only the swept values, and a name all unusual ones."""
    defaults = {field.name: as_json(field.default) for field in dataclasses.fields(kind)}
    shown = {
        key: value
        for key, value in parameters.items()
        if key in swept or (label is None and value not in (defaults[key], NOT_JSON))
    }
    shown |= {key: value for key, value in overrides.items() if key in swept or label is None}
    extras = ", ".join(
        f"{key}={value:.12g}" if isinstance(value, float) else f"{key}={value}"
        for key, value in shown.items()
    )
    # A subclass must not go by the name that it inherits.
    name = label or vars(kind).get("name") or kind.__name__
    return f"{name}({extras})" if extras else name


def _entry(
    label: str | None, algorithm: Algorithm, overrides: dict[str, float], swept: Container[str]
) -> AlgorithmEntry:
    refuse_transform("run_study", algorithm)
    kind = type(algorithm)
    if isinstance(algorithm, External):
        label = label or algorithm.name
    parameters = {name: as_json(value) for name, value in _field_values(algorithm).items()}
    record: AlgorithmRecord = {
        "name": _display_name(label, kind, parameters, overrides, swept),
        "class": kind.__name__,
        "parameters": parameters,
        "settings": overrides,
        "code": None,
    }
    entry = AlgorithmEntry(record, algorithm)
    is_built_in = getattr(algorithms, kind.__name__, None) is kind
    if not is_built_in:
        if isinstance(algorithm, External):
            record["code"] = source_digest(algorithm.run)
        else:
            record["code"] = source_digest(kind) or source_digest(kind.step)
        record["identity"] = entry.current_identity()
        record["python"] = python_version()
    return entry


def _expand_grid(label: str | None, options: ItemOptions) -> Iterator[AlgorithmEntry]:
    """An entry for each combination of the values that are given as lists."""
    name, preset = options.pop("name"), options.pop("preset", None)
    base = algorithms.get(name, preset) if isinstance(name, str) else as_algorithm(name)
    known = [*_field_values(base), *OVERRIDES]
    what = f"parameter of {base.name or type(base).__name__}"
    axes = {checks.choose(what, key, known): value for key, value in options.items()}
    swept = [
        key for key, value in axes.items() if isinstance(value, list | tuple | range | np.ndarray)
    ]
    for key in swept:
        if not len(axes[key]):
            raise InputError(f"the list of values for {key} is empty")
    for values in itertools.product(*(axes[key] for key in swept)):
        chosen = axes | dict(zip(swept, values, strict=True))
        overrides = {
            key: _check_override(key, chosen.pop(key)) for key in OVERRIDES if key in chosen
        }
        yield _entry(label, dataclasses.replace(base, **chosen), overrides, swept)


def algorithm_entries(given: object) -> list[AlgorithmEntry]:
    entries = []
    for label, options in read_items("algorithms", given):
        version_label = pop_version_label(options)
        for entry in _expand_grid(label, options):
            if version_label:
                entry.record["vouch"] = version_label
            entries.append(entry)
    return drop_repeats("algorithms", entries)
