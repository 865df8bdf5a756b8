"""The plain JSON that a study's folder stores. ``docs/studies.md`` describes the format.

The keys are released, and ids are digests of these records, so no key or value may change.
"""

import hashlib
import json
from typing import Any, TypedDict

# What `as_json` gives for a value that JSON cannot hold.
NOT_JSON = "<object>"


class StudySettings(TypedDict, total=False):
    """What all the cells of a study share. ``seed`` is None if the user gave a key."""

    seed: int | None
    key: int
    evaluations: int | None
    iterations: int | None
    population: int | None
    dtype: str
    history: int
    diversity: bool
    # These two are there only if they were given.
    protocol: str
    record: list[list[str]]  # a label and a path for each part of the state


class TraceDigest(TypedDict):
    """A digest of a problem's traced operations, and one of the installation that traced them."""

    made_by: str
    digest: str


class ScoringRecord(TypedDict):
    """How the fronts of a problem with several objectives are scored."""

    indicator: str
    objective_names: list[str]
    reference: list[float] | list[list[float]] | None  # a point or a front, if the problem has one


class EntryRecord(TypedDict, total=False):
    """The keys by which the records of problems and of algorithms are matched and renewed."""

    id: str
    name: str
    # These describe a problem, and have no effect on its runs.
    best_known: float | None
    source: str
    twin_of: str | None  # the problem that this one is a shifted copy of
    scoring: ScoringRecord  # only with several objectives
    # These recognise a user's own code when the study is resumed.
    code: str | list[str | None] | None  # digests of its source text
    identity: dict[str, str]  # digests of its bytecode and values, by path
    python: str  # the version that made that bytecode
    changing: list[str]  # the paths whose values the code itself changes as it runs
    vouch: str  # the user's version label, which is trusted in place of the others
    trace: TraceDigest


class ProblemRecord(EntryRecord, total=False):
    dim: int
    maximize: bool | list[bool]
    bounds: str  # a digest
    catalogue: dict[str, Any]  # the arguments of `problems.get`
    noisy: bool
    equality_tolerance: float | None
    probes: list[list[float | None]]  # the costs and the summed residuals at the probe points
    residuals: list[list[float | None]]  # the signed residuals there


_ClassName = TypedDict("_ClassName", {"class": str}, total=False)


class AlgorithmRecord(EntryRecord, _ClassName, total=False):
    parameters: dict[str, object]
    settings: dict[str, float]  # its own budget and the like, in place of the study's


class Manifest(TypedDict):
    """The plan of a study. ``cells`` holds the number of runs of each, by the cell's id."""

    format: int
    settings: StudySettings
    problems: list[ProblemRecord]
    algorithms: list[AlgorithmRecord]
    cells: dict[str, int]


class Environment(TypedDict, total=False):
    """The software, the device and the precision that made some runs."""

    versions: dict[str, str]
    device: str
    dtype: str


class PieceMetadata(Environment, total=False):
    population: int
    first_population: int
    revision: int  # of the algorithm and its polish
    problem_revision: int


def digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def as_json(value: object) -> Any:
    """The value as it would be read back from JSON, with arrays as lists, or else `NOT_JSON`."""
    try:
        return json.loads(json.dumps(value, default=lambda array: array.tolist()))
    except (AttributeError, TypeError):
        return NOT_JSON


def name_and_dim(record: EntryRecord) -> tuple[str, object]:
    """What no two problems, and no two algorithms, of a study may share."""
    return record["name"], record.get("dim")
