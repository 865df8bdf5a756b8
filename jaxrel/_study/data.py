"""A study's data: the runs of many algorithms on many problems, and their statistics."""

import copy
import warnings
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from jaxrel._optimize.fronts import without_padding
from jaxrel._optimize.runs import History
from jaxrel._study.comparisons import Comparisons, resolve_algorithm, resolve_problem
from jaxrel._study.folder import FolderError, read_piece
from jaxrel._study.pieces import Piece
from jaxrel._study.records import Environment, StudySettings
from jaxrel._study.scoring import Scoring
from jaxrel._study.table import read_runs
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.status import Status

if TYPE_CHECKING:
    from pathlib import Path

    import pandas as pd

_HISTORY_FIELDS = ("iteration", "evaluations", "value", "violation", "diversity")
_TARGETS = np.logspace(-8, 2, 51)


class StudyStatus(Status):
    """The values of `Study.status`. Each has a ``label`` and a ``message``."""

    COMPLETE = "Every planned run is here."
    INCOMPLETE = "Some planned runs are missing. Run the study again to finish it."
    FAILED = "Some cells failed, and failures says why. Mend that, and run the study again."


class PieceRows(NamedTuple):
    """A piece, and those of its rows that belong to the study."""

    piece: Piece
    rows: slice


PiecesByCell = dict[tuple[str, str], list[PieceRows]]  # by the names of problem and algorithm


class RunDiversity(NamedTuple):
    """Each run's mean and largest diversity."""

    mean: np.ndarray
    peak: np.ndarray
    exact: bool  # It is false if some iterations were not stored, so that both are estimates.

    @property
    def exploration(self) -> np.ndarray:
        """In percent."""
        return 100 * self.mean / self.peak


class StudyData(Comparisons):
    """All of `Study` but its report, so that pictures and reports can be built on it."""

    def __init__(self, table: "pd.DataFrame") -> None:
        import pandas as pd

        self.table, self.problems = read_runs(table)
        self.failures = pd.DataFrame(columns=["problem", "algorithm", "error"])
        self.missing = 0
        self.tolerance = 1e-12
        self.damaged: list[str] = []
        self.parameters: list[str] = []
        self.settings: StudySettings = {}
        self.environments: list[Environment] = []
        self.folder: Path | None = None
        self._pieces: PiecesByCell = {}
        self._scorings: dict[str, Scoring] = {}  # of the problems with several objectives

    @property
    def _status(self) -> StudyStatus:
        if len(self.failures):
            return StudyStatus.FAILED
        return StudyStatus.INCOMPLETE if self.missing else StudyStatus.COMPLETE

    @property
    def status(self) -> str:
        """It is "failed" if some cell did, else "incomplete" if runs are missing, else "complete"."""
        return self._status.label

    @property
    def message(self) -> str:
        """What the status means, and what to do about it."""
        return self._status.message

    @property
    def ok(self) -> bool:
        """Whether no cell failed and no planned run is missing. Runs may still be infeasible."""
        return self._status is StudyStatus.COMPLETE

    def to_frame(self) -> "pd.DataFrame":
        """A copy of `table`, with a row for each run."""
        return self.table.copy()

    def _arrays_by_piece(self, problem: str, algorithm: str, *names: str) -> Iterator[list[Any]]:
        """These arrays of a cell, a piece at a time, with None for any that was not stored.

        Those that are not in memory are read from the folder.
        """
        if (problem, algorithm) not in self._pieces:
            problem, algorithm = resolve_problem(self, problem), resolve_algorithm(self, algorithm)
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

    def _concatenated_arrays(
        self, problem: str, algorithm: str, *names: str, most: float = np.inf
    ) -> list[Any]:
        """These arrays of a cell, from as many pieces as it takes to reach ``most`` runs."""
        parts, count = [], 0
        for part in self._arrays_by_piece(problem, algorithm, *names):
            parts.append(part)
            count += len(part[0])
            if count >= most:
                break
        return [None if own[0] is None else np.concatenate(own) for own in zip(*parts, strict=True)]

    def points(self, problem: str, algorithm: str) -> np.ndarray:
        """The best point of each run of a cell."""
        require_one_objective(self, "points", resolve_problem(self, problem))
        return self._concatenated_arrays(problem, algorithm, "x")[0]

    def fronts(self, problem: str, algorithm: str) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """The ``x`` and the ``value`` of each run of a cell with several objectives, as in `Fronts`."""
        scoring_for(self, problem)
        x, value = (
            [front for part in stored_fronts(self, problem, algorithm, field) for front in part]
            for field in ("x", "value")
        )
        return x, value

    def history(self, problem: str, algorithm: str) -> History:
        """The history of each run of a cell. That of a large study is read from its folder.

        With several objectives its values are NaN, as only the last front is kept.
        """
        return History(
            *self._concatenated_arrays(
                problem, algorithm, *(f"history_{name}" for name in _HISTORY_FIELDS)
            )
        )

    def recorded(self, problem: str, algorithm: str) -> dict[str, np.ndarray]:
        """What ``record`` kept of the state, by its label. Each array is laid out as `history`'s are.

        It is NaN at the first entry, during a polish, and for an algorithm that has no such part.
        """
        if "record" not in self.settings:
            raise InputError("this study recorded no state: name some with run_study(record=...)")
        (entries,) = self._concatenated_arrays(problem, algorithm, "history_recorded")
        return {label: entries[..., k] for k, (label, _) in enumerate(self.settings["record"])}

    def targets(self) -> "pd.DataFrame":
        """The share of targets that each algorithm has reached, against the evaluations.

        Each problem that all ran on has 51, from 100 down to 1e-8 short of its best known value, or
        else of the best that the study found. The problems weigh alike.
        """
        import pandas as pd

        if not self._pieces:
            raise InputError("the targets need the histories of a study that jaxrel ran")
        require_one_objective(self, "targets")
        budgets = np.unique(np.geomspace(1, self.table.evaluations.max(), 200).round())
        names = self.algorithms
        shares = []
        for problem, cells in self.summary().groupby("problem", sort=False):
            if len(cells) < len(names):
                continue
            about = self.problems.loc[problem]
            sign = -1 if about.maximize else 1
            best = np.nan_to_num(sign * about.best_known, nan=(sign * cells.best).min())
            # How many targets a run newly reaches at each budget, on average, for each algorithm.
            gains = np.zeros((len(names), len(budgets)))
            for gain, name in zip(gains, names, strict=True):
                runs = cells.runs[problem, name]
                fields = "history_evaluations", "history_value"
                for spent, values in self._arrays_by_piece(problem, name, *fields):
                    reached = len(_TARGETS) - np.searchsorted(_TARGETS, sign * values - best)
                    new = np.diff(reached, prepend=0)
                    when = np.searchsorted(budgets[:-1], spent)
                    gain += np.bincount(when.ravel(), new.ravel(), len(gain)) / runs
            shares.append(gains.cumsum(axis=1) / len(_TARGETS))
        if not shares:
            raise InputError("the targets need a problem that all the algorithms ran on")
        return pd.DataFrame(
            np.mean(shares, axis=0).T, pd.Index(budgets.astype(int), name="evaluations"), names
        )

    def select(
        self,
        problems: str | Iterable[str] | None = None,
        algorithms: str | Iterable[str] | None = None,
    ) -> Self:
        """Return the part with these problems and algorithms, in this order."""
        import pandas as pd

        part = copy.copy(self)
        problems = self.problems.index if problems is None else np.asarray(problems).ravel()
        algorithms = self.algorithms if algorithms is None else np.asarray(algorithms).ravel()
        # A name that is given twice would count its runs twice.
        problem_names = list(dict.fromkeys(resolve_problem(self, name) for name in problems))
        algorithm_names = list(dict.fromkeys(resolve_algorithm(self, name) for name in algorithms))
        cells = dict(list(self.table.groupby(["problem", "algorithm"])))
        chosen = [cells[p, a] for p in problem_names for a in algorithm_names if (p, a) in cells]
        part.table = pd.concat(chosen or [self.table[:0]], ignore_index=True)
        part.problems = self.problems.loc[problem_names]
        part.failures = self.failures[
            self.failures.problem.isin(problem_names)
            & self.failures.algorithm.isin(algorithm_names)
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
            found = diversity_of_runs(self, *cell)
            exploration = found.exploration.mean()
            rows[cell] = found.mean.mean(), exploration, 100 - exploration
            if not found.exact:
                thinned.append(cell)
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
        missing = f", {self.missing:,} missing" if self.missing else ""
        failed = f", {len(self.failures)} cells failed" if len(self.failures) else ""
        return f"<Study of {size}{missing}{failed}>"


def attach(study: StudyData, pieces: PiecesByCell, scorings: dict[str, Scoring]) -> None:
    """Give a study that is being assembled what its table does not hold."""
    study._pieces, study._scorings = pieces, scorings


def scorings_of(study: StudyData) -> dict[str, Scoring]:
    """For each of its problems that has several objectives, how the fronts were scored."""
    return {name: study._scorings[name] for name in study.problems.index if name in study._scorings}


def scoring_for(study: StudyData, problem: str) -> Scoring:
    if (problem := resolve_problem(study, problem)) not in study._scorings:
        raise InputError(f"the study holds no fronts of {problem}, which need several objectives")
    return study._scorings[problem]


def require_one_objective(study: StudyData, what: str, problem: str | None = None) -> None:
    """Refuse ``what`` for this problem, or for any, if it has fronts in place of best points."""
    if several := [name for name in scorings_of(study) if problem in (None, name)]:
        raise InputError(
            f"{what} is for one objective, and {several[0]} has several: see Study.fronts and "
            "jaxrel.plots.fronts"
        )


def stored_fronts(
    study: StudyData, problem: str, algorithm: str, field: str
) -> Iterator[list[np.ndarray]]:
    """The "x" or the "value" of each run's front, a piece at a time."""
    for padded, sizes in study._arrays_by_piece(problem, algorithm, f"front_{field}", "front_size"):
        yield without_padding(padded, sizes)


def diversity_of_runs(study: StudyData, problem: str, algorithm: str) -> RunDiversity:
    means, peaks = [], []
    exact = True
    names = "diversity_mean", "diversity_peak", "history_iteration", "history_diversity"
    for mean, peak, iteration, spread in study._arrays_by_piece(problem, algorithm, *names):
        if mean is None:  # releases up to 0.2 stored only the history
            steps = np.diff(iteration, prepend=-1)
            # The trapezoidal rule, which is the plain mean if no iteration is left out.
            between = np.maximum(steps[:, 1:] - 1, 0) * (spread[:, 1:] + spread[:, :-1]) / 2
            mean = (spread.sum(axis=1, where=steps > 0) + between.sum(axis=1)) / steps.sum(axis=1)
            peak = spread.max(axis=1)
            exact = exact and steps.max() == 1
        means.append(mean)
        peaks.append(peak)
    return RunDiversity(np.concatenate(means), np.maximum(np.concatenate(peaks), 1e-300), exact)


def stored_arrays(study: StudyData, problem: str, algorithm: str, *names: str) -> list[np.ndarray]:
    return study._concatenated_arrays(problem, algorithm, *names)


def first_histories(
    study: StudyData, problem: str, algorithm: str, field: str, most: int
) -> list[np.ndarray]:
    """The evaluations and one field, of about the first ``most`` runs."""
    return study._concatenated_arrays(
        problem, algorithm, "history_evaluations", f"history_{field}", most=most
    )


def held_at(spent: np.ndarray, values: np.ndarray, budgets: ArrayLike) -> np.ndarray:
    """Each run's last entry within each budget of evaluations, or NaN before its first."""
    places = np.array([np.searchsorted(when, budgets, "right") - 1 for when in spent])
    return np.where(places < 0, np.nan, np.take_along_axis(values, places, 1))


def histories(study: StudyData, problem: str, algorithm: str) -> Iterator[list[np.ndarray]]:
    """The evaluations, the values and the best points, a piece at a time."""
    return study._arrays_by_piece(problem, algorithm, "history_evaluations", "history_value", "x")
