"""From a manifest and the pieces of its cells to a study with its table of runs."""

import collections
import json
import sys
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from jaxrel._results import prefix_clashes
from jaxrel._study import manifest as manifests
from jaxrel._study import protocols
from jaxrel._study.data import PieceRows, PiecesByCell, StudyData, attach, stored_fronts
from jaxrel._study.folder import Folder
from jaxrel._study.pieces import COLUMNS, Piece
from jaxrel._study.records import (
    AlgorithmRecord,
    Manifest,
    ProblemRecord,
    StudySettings,
)
from jaxrel._study.scoring import Scoring, scoring_of
from jaxrel._study.table import KNOWN_COLUMNS, problem_columns_by_row, with_dim

if TYPE_CHECKING:
    import pandas as pd

_Data = TypeVar("_Data", bound=StudyData)


def _select_rows(pieces: list[Piece], runs: int) -> Iterator[PieceRows]:
    """The rows that give each run once and in order, as two writers may both have made a run."""
    first = 0
    for piece in sorted(pieces, key=lambda piece: piece.numbers.start):
        start, stop = max(first, piece.numbers.start), min(runs, piece.numbers.stop)
        if start < stop:
            yield PieceRows(piece, slice(start - piece.numbers.start, stop - piece.numbers.start))
            first = stop


def _run_counts(cells: PiecesByCell) -> list[int]:
    return [sum(rows.stop - rows.start for _, rows in own) for own in cells.values()]


def _table_of_runs(cells: PiecesByCell) -> "pd.DataFrame":
    """It takes the columns out of the pieces one by one, so that none is held twice."""
    import pandas as pd

    parts = [part for own in cells.values() for part in own]
    counts = _run_counts(cells)
    names = np.array(list(cells), object).reshape(-1, 2)
    columns = {key: names[:, k].repeat(counts) for k, key in enumerate(("problem", "algorithm"))}
    columns["run"] = np.concatenate(
        [np.zeros(0, int), *(np.array(p.numbers[rows]) for p, rows in parts)]
    )
    for key, dtype in COLUMNS.items():
        own = [piece.arrays.pop(key)[rows] for piece, rows in parts]
        if dtype is str:
            # All rows share one string object for each status, which saves much memory.
            texts = (sys.intern(text) for part in own for text in part.astype(str).tolist())
            columns[key] = np.fromiter(texts, object, sum(counts))
        else:
            columns[key] = np.concatenate([np.zeros(0, dtype), *own])
    return pd.DataFrame(columns, copy=False)


def _pairing_label(settings: StudySettings, piece: Piece) -> str:
    """Runs of one number and one problem have the same first population if they share this text."""
    seed = f"key {settings['key']}" if settings["seed"] is None else f"seed {settings['seed']}"
    points = piece.metadata.get("first_population", piece.metadata["population"])
    return f"{seed} with {points} points in {piece.metadata['dtype']}" if points else ""


def _grid_columns(algorithms: list[AlgorithmRecord]) -> dict[str, dict[str, object]]:
    """Each parameter that differs among the variants of one algorithm, with its value by their names."""
    variants: dict[object, dict[str, dict[str, object]]] = collections.defaultdict(dict)
    for record in algorithms:
        family = record["class"], record["name"].partition("(")[0]
        variants[family][record["name"]] = record["parameters"] | record["settings"]
    columns: dict[str, dict[str, object]] = collections.defaultdict(dict)
    for settings in variants.values():
        for key in dict.fromkeys(key for own in settings.values() for key in own):
            values = {name: own.get(key) for name, own in settings.items()}
            if len(set(map(repr, values.values()))) > 1:
                columns[key] |= values
    return columns


def _count_small_errors_as_none(table: "pd.DataFrame") -> None:
    """A competition's rule. The stored runs keep their true values."""
    known, maximize = table.best_known.to_numpy(float), table.maximize.to_numpy(bool)
    within = protocols.is_solved(table.value.to_numpy(), known, maximize)
    table["value"] = np.where(within & table.feasible, known, table.value)


def _score_fronts(study: StudyData, problem: str, record: ProblemRecord) -> Scoring:
    """Fill in the value of each run on a problem with several objectives, which is its indicator."""
    table = study.table
    rows = table.problem == problem

    def fronts() -> Iterator[list[np.ndarray]]:
        for algorithm in table.algorithm[rows].unique():
            yield from stored_fronts(study, problem, algorithm, "value")

    scoring = scoring_of(record, fronts())
    if "indicator" not in table:
        table["indicator"] = ""
    table.loc[rows, "indicator"] = scoring.indicator
    table.loc[rows, "value"] = np.concatenate([[], *map(scoring.scores, fronts())])
    return scoring


def assemble_study(
    kind: type[_Data],
    manifest: Manifest,
    pieces: dict[str, list[Piece]],
    failures: Mapping[str, str | None],
    folder: Folder | None,
) -> _Data:
    """Join the pieces of each cell, which are given by its id, into a study of this class."""
    import pandas as pd

    dims_by_name = collections.Counter(record["name"] for record in manifest["problems"])

    def label(name: str, dim: int) -> str:
        return name if dims_by_name[name] == 1 else with_dim(name, dim)

    by_cell, failed = {}, []
    for cell, problem, algorithm in manifests.cells(manifest):
        names = label(problem["name"], problem["dim"]), algorithm["name"]
        if selected := list(_select_rows(pieces[cell], manifest["cells"][cell])):
            by_cell[names] = selected
        if failures.get(cell):
            failed.append((*names, failures[cell]))
    table = _table_of_runs(by_cell)
    study = kind(table[:0])  # its rows are known to be sound, and checking them would copy them
    study.table = table
    attach(study, by_cell, {})
    about, scorings = {}, {}
    for record in manifest["problems"]:
        original = record.get("twin_of")
        twin_of = original and label(original, record["dim"])
        name = label(record["name"], record["dim"])
        about[name] = {**record, "twin_of": twin_of}
        if "scoring" in record:
            scorings[name] = _score_fronts(study, name, record)
            about[name]["maximize"] = scorings[name].higher_is_better
    attach(study, by_cell, scorings)
    study.problems = pd.DataFrame(about.values(), pd.Index(about, name="problem"))[
        study.problems.columns
    ]
    study.problems["best_known"] = study.problems.best_known.astype(float)
    for name, column in problem_columns_by_row(table, study.problems).items():
        table[name] = column
    pairings = np.array(
        [_pairing_label(manifest["settings"], own[0].piece) for own in by_cell.values()], object
    )
    table["pairing"] = pairings.repeat(_run_counts(by_cell))
    grid = _grid_columns(manifest["algorithms"])
    for name, values in prefix_clashes(
        grid, {*table.columns, *KNOWN_COLUMNS}, "parameter."
    ).items():
        table[name] = table.algorithm.map(values)
        study.parameters.append(name)
    if "protocol" in manifest["settings"]:
        _count_small_errors_as_none(table)
    study.failures = pd.DataFrame(failed, columns=study.failures.columns)
    study.missing = sum(manifest["cells"].values()) - len(table)
    study.settings = manifest["settings"]
    environments = (
        {k: v for k, v in p.metadata.items() if not k.endswith(("population", "revision"))}
        for cell in pieces.values()
        for p in cell
    )
    study.environments = [json.loads(text) for text in dict.fromkeys(map(json.dumps, environments))]
    if folder is not None:
        study.folder, study.damaged = folder.path, folder.damaged
    return study
