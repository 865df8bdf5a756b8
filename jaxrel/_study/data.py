"""A study's data: the runs of many algorithms on many problems, and their statistics."""

import collections
import copy
import json
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np

from jaxrel._optimize.runs import History
from jaxrel._study import manifest as manifests
from jaxrel._study.comparisons import Comparisons, algorithm_named, problem_named
from jaxrel._study.folder import Folder, FolderError, read_piece
from jaxrel._study.pieces import COLUMNS, Piece
from jaxrel._study.table import about_each_row, read_runs, with_dim
from jaxrel.kernels.checks import InputError

if TYPE_CHECKING:
    from pathlib import Path

    import pandas as pd

_Data = TypeVar("_Data", bound="StudyData")
_HISTORY = ("iteration", "evaluations", "value", "violation", "diversity")
_TARGETS = np.logspace(-8, 2, 51)


class StudyData(Comparisons):
    """All of `Study` but its report, so that pictures and reports can be built on it."""

    def __init__(self, table: "pd.DataFrame") -> None:
        import pandas as pd

        self.table, self.problems = read_runs(table)
        self.failures = pd.DataFrame(columns=["problem", "algorithm", "error"])
        self.missing, self.tolerance = 0, 1e-12
        self.damaged: list[str] = []
        self.settings: dict[str, Any] = {}
        self.environments: list[dict[str, Any]] = []
        self.folder: Path | None = None
        # Each cell's pieces, with the rows of each that count.
        self._pieces: dict[tuple[str, str], list[tuple[Piece, slice]]] = {}

    def _parts(self, problem: str, algorithm: str, *names: str) -> Iterator[list[Any]]:
        """These arrays of a cell, a piece at a time. Those that are not in memory are read."""
        if (problem, algorithm) not in self._pieces:
            problem, algorithm = problem_named(self, problem), algorithm_named(self, algorithm)
        if (problem, algorithm) not in self._pieces:
            raise InputError(f"the study holds no points or history of {algorithm} on {problem}")
        for piece, rows in self._pieces[problem, algorithm]:
            whole = (
                piece
                if piece.arrays or not piece.path
                else read_piece(piece.path, piece.numbers, names)
            )
            if whole is None:
                raise FolderError(f"{piece.path} is damaged: run the study again to mend it")
            yield [whole.arrays[name][rows] if name in whole.arrays else None for name in names]

    def _arrays(self, problem: str, algorithm: str, *names: str, most: float = np.inf) -> list[Any]:
        """`_parts` joined, until there are ``most`` runs."""
        parts, count = [], 0
        for part in self._parts(problem, algorithm, *names):
            parts.append(part)
            if (count := count + len(part[0])) >= most:
                break
        return [None if own[0] is None else np.concatenate(own) for own in zip(*parts, strict=True)]

    def points(self, problem: str, algorithm: str) -> np.ndarray:
        """The best point of each run of a cell."""
        return self._arrays(problem, algorithm, "x")[0]

    def history(self, problem: str, algorithm: str) -> History:
        """The history of each run of a cell. That of a large study is read from its folder."""
        return History(*self._arrays(problem, algorithm, *(f"history_{name}" for name in _HISTORY)))

    def targets(self) -> "pd.DataFrame":
        """The share of targets that each algorithm has reached, against the evaluations.

        Each problem that all ran on has 51, from 100 down to 1e-8 short of its best known value, or
        else of the best that the study found. The problems weigh alike.
        """
        import pandas as pd

        if not self._pieces:
            raise InputError("the targets need the histories of a study that jaxrel ran")
        moments, shares = np.unique(np.geomspace(1, self.table.evaluations.max(), 200).round()), []
        summary, names = self.summary(), self.algorithms
        for problem, cells in summary.groupby("problem", sort=False):
            about = self.problems.loc[problem]
            sign = -1 if about.maximize else 1
            best = np.nan_to_num(sign * about.best_known, nan=(sign * cells.best).min())
            gains = np.zeros((len(names), len(moments)))
            for gain, name in zip(gains, names if len(cells) == len(names) else (), strict=False):
                for spent, values in self._parts(
                    problem, name, "history_evaluations", "history_value"
                ):
                    reached = len(_TARGETS) - np.searchsorted(_TARGETS, sign * values - best)
                    new, when = np.diff(reached, prepend=0), np.searchsorted(moments[:-1], spent)
                    gain += (
                        np.bincount(when.ravel(), new.ravel(), len(gain))
                        / cells.runs[problem, name]
                    )
            shares += [gains.cumsum(axis=1) / len(_TARGETS)] * (len(cells) == len(names))
        if not shares:
            raise InputError("the targets need a problem that all the algorithms ran on")
        return pd.DataFrame(
            np.mean(shares, axis=0).T, pd.Index(moments.astype(int), name="evaluations"), names
        )

    def select(self, problems: Any = None, algorithms: Any = None) -> Self:
        """Return the part with these problems and algorithms, in this order."""
        import pandas as pd

        part = copy.copy(self)
        problems = self.problems.index if problems is None else np.ravel(problems)
        algorithms = self.algorithms if algorithms is None else np.ravel(algorithms)
        # A name that is given twice would count its runs twice.
        tasks = list(dict.fromkeys(problem_named(self, name) for name in problems))
        methods = list(dict.fromkeys(algorithm_named(self, name) for name in algorithms))
        cells = dict(list(self.table.groupby(["problem", "algorithm"])))
        chosen = [cells[p, a] for p in tasks for a in methods if (p, a) in cells]
        part.table = pd.concat(chosen or [self.table[:0]], ignore_index=True)
        part.problems = self.problems.loc[tasks]
        part.failures = self.failures[
            self.failures.problem.isin(tasks) & self.failures.algorithm.isin(methods)
        ]
        return part

    def diversity(self) -> "pd.DataFrame":
        """The mean diversity of each cell, and its exploration and exploitation shares in percent.

        Diversity is the mean distance of a coordinate from the population's median. Exploration is
        its mean over all of a run's iterations, as a share of its largest value (Hussain et al. 2019).
        """
        import pandas as pd

        if not self.settings.get("diversity"):
            raise InputError("this study did not record diversity: run it with diversity=True")
        rows, thinned = {}, []
        for cell in self.summary().index:
            means, shares, whole = diversities(self, *cell)
            rows[cell] = means.mean(), shares.mean(), 100 - shares.mean()
            thinned += [cell] * (not whole)
        if thinned:
            warnings.warn(
                f"an earlier release stored runs of {len(thinned)} cells, first {thinned[0][1]} on "
                f"{thinned[0][0]}, with the diversity of only some iterations. Their figures are "
                "estimates from those",
                RuntimeWarning,
                stacklevel=2,
            )
        table = pd.DataFrame(
            rows.values(),
            pd.MultiIndex.from_tuples(rows),
            ["diversity", "exploration", "exploitation"],
        )
        return table.rename_axis(["problem", "algorithm"])

    def __repr__(self) -> str:
        size = f"{len(self.algorithms)} algorithms on {len(self.problems)} problems, {len(self.table):,} runs"
        failed = f", {len(self.failures)} cells failed" * bool(len(self.failures))
        return f"<Study of {size}{f', {self.missing:,} missing' * bool(self.missing)}{failed}>"


def diversities(
    study: StudyData, problem: str, algorithm: str
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Each run's mean diversity and percentage of exploration, and whether all iterations count."""
    means, peaks, whole = [], [], True
    names = "diversity_mean", "diversity_peak", "history_iteration", "history_diversity"
    for mean, peak, iteration, spread in study._parts(problem, algorithm, *names):
        if mean is None:  # releases up to 0.2 stored only the history
            steps = np.diff(iteration, prepend=-1)
            # The trapezoidal rule, which is the plain mean if no iteration is left out.
            between = np.maximum(steps[:, 1:] - 1, 0) * (spread[:, 1:] + spread[:, :-1]) / 2
            mean = (spread.sum(axis=1, where=steps > 0) + between.sum(axis=1)) / steps.sum(axis=1)
            peak, whole = spread.max(axis=1), whole and steps.max() == 1
        means.append(mean)
        peaks.append(peak)
    mean, peak = np.concatenate(means), np.concatenate(peaks)
    return mean, 100 * mean / np.maximum(peak, 1e-300), whole


def first_histories(
    study: StudyData, problem: str, algorithm: str, field: str, most: int
) -> list[np.ndarray]:
    """The evaluations and one field, of about the first ``most`` runs."""
    return study._arrays(problem, algorithm, "history_evaluations", f"history_{field}", most=most)


def histories(study: StudyData, problem: str, algorithm: str) -> Iterator[list[np.ndarray]]:
    """The evaluations, the values and the best points, a piece at a time."""
    return study._parts(problem, algorithm, "history_evaluations", "history_value", "x")


def _counted(pieces: list[Piece], runs: int) -> Iterator[tuple[Piece, slice]]:
    """Each run once and in order. Two writers may both have made one."""
    first = 0
    for piece in sorted(pieces, key=lambda piece: piece.numbers.start):
        start, stop = max(first, piece.numbers.start), min(runs, piece.numbers.stop)
        if start < stop:
            yield piece, slice(start - piece.numbers.start, stop - piece.numbers.start)
            first = stop


def _counts(cells: dict[tuple[str, str], list[tuple[Piece, slice]]]) -> list[int]:
    return [sum(rows.stop - rows.start for _, rows in own) for own in cells.values()]


def _table(cells: dict[tuple[str, str], list[tuple[Piece, slice]]]) -> "pd.DataFrame":
    """It takes the columns out of the pieces one by one, so that none is held twice."""
    import pandas as pd

    parts = [part for own in cells.values() for part in own]
    counts = _counts(cells)
    names = np.array(list(cells), object).reshape(-1, 2)
    columns = {key: names[:, k].repeat(counts) for k, key in enumerate(("problem", "algorithm"))}
    columns["run"] = np.concatenate(
        [np.zeros(0, int), *(np.array(p.numbers[rows]) for p, rows in parts)]
    )
    texts: dict[Any, str] = {}  # so that all rows share a few

    def shared(statuses: np.ndarray) -> np.ndarray:
        distinct, places = np.unique(statuses, return_inverse=True)
        return np.array([texts.setdefault(s, s) for s in distinct.astype(str).tolist()], object)[
            places
        ]

    for key, dtype in COLUMNS.items():
        own = (piece.arrays.pop(key)[rows] for piece, rows in parts)
        columns[key] = np.concatenate(
            [np.zeros(0, object), *map(shared, own)] if dtype is str else [np.zeros(0, dtype), *own]
        )
    return pd.DataFrame(columns, copy=False)


def _pairing(settings: dict[str, int | None], piece: Piece) -> str:
    """Runs of one number and one problem have the same first population if they share this text."""
    seed = f"key {settings['key']}" if settings["seed"] is None else f"seed {settings['seed']}"
    points = piece.about.get("first_population", piece.about["population"])
    return f"{seed} with {points} points in {piece.about['dtype']}"


def assembled(
    kind: type[_Data],
    plan: manifests.Manifest,
    pieces: dict[str, list[Piece]],
    failures: dict[str, Any],
    folder: Folder | None,
) -> _Data:
    import pandas as pd

    sizes = collections.Counter(record["name"] for record in plan["problems"])

    def label(name: str, dim: int) -> str:
        return name if sizes[name] == 1 else with_dim(name, dim)

    held, failed = {}, []
    for cell, problem, algorithm in manifests.cells(plan):
        names = label(problem["name"], problem["dim"]), algorithm["name"]
        if counted := list(_counted(pieces[cell], plan["cells"][cell])):
            held[names] = counted
        if failures.get(cell):
            failed.append((*names, failures[cell]))
    table = _table(held)
    study = kind(table[:0])  # its rows are known to be sound, and checking them would copy them
    study.table, study._pieces = table, held
    about = {
        label(p["name"], p["dim"]): p
        | {"twin_of": p.get("twin_of") and label(p["twin_of"], p["dim"])}
        for p in plan["problems"]
    }
    study.problems = pd.DataFrame(about.values(), pd.Index(about, name="problem"))[
        study.problems.columns
    ]
    study.problems["best_known"] = study.problems.best_known.astype(float)
    for name, column in about_each_row(table, study.problems).items():
        table[name] = column
    pairings = np.array([_pairing(plan["settings"], own[0][0]) for own in held.values()], object)
    table["pairing"] = pairings.repeat(_counts(held))
    study.failures = pd.DataFrame(failed, columns=study.failures.columns)
    study.missing, study.settings = sum(plan["cells"].values()) - len(table), plan["settings"]
    made = (
        {k: v for k, v in p.about.items() if not k.endswith(("population", "revision"))}
        for cell in pieces.values()
        for p in cell
    )
    study.environments = [json.loads(text) for text in dict.fromkeys(map(json.dumps, made))]
    if folder is not None:
        study.folder, study.damaged = folder.path, folder.damaged
    return study
