"""What a competition wants of a study that ran by its protocol: the checkpoints, the files and the score."""

import io
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy

from jaxrel._study import protocols
from jaxrel._study.comparisons import resolve_problem
from jaxrel._study.data import StudyData, stored_arrays
from jaxrel._study.folder import write_whole
from jaxrel._study.protocols import PROTOCOLS
from jaxrel._study.table import without_dim
from jaxrel.kernels.checks import InputError

if TYPE_CHECKING:
    import pandas as pd


class _CellRecord(NamedTuple):
    """The runs of one cell. Errors up to 1e-8 are 0."""

    first: np.ndarray  # the error of each first population
    errors: np.ndarray  # a row for each run, and a column for each checkpoint
    stopped: np.ndarray  # the evaluation that solved the problem, or else the budget


def _protocol_of(study: StudyData, purpose: str) -> str:
    if "protocol" not in study.settings:
        raise InputError(f'{purpose} needs a study that was run with a protocol, such as "cec2022"')
    return study.settings["protocol"]


def _record(study: StudyData, problem: str, algorithm: str) -> _CellRecord:
    about = study.problems.loc[problem]
    names = "history_value", "checkpoint_value", "solved_at"
    history, values, solved_at = stored_arrays(study, problem, algorithm, *names)
    sign = -1 if about.maximize else 1

    def errors(values: np.ndarray) -> np.ndarray:
        solved = protocols.is_solved(values, about.best_known, about.maximize)
        return np.where(solved, 0, sign * (values - about.best_known))

    budget = protocols.budget_of(study.settings, int(about.dim))
    return _CellRecord(
        errors(history[:, 0]), errors(values), np.where(solved_at, solved_at, budget)
    )


def checkpoints(study: StudyData, problem: str, algorithm: str) -> "pd.DataFrame":
    import pandas as pd

    _protocol_of(study, "checkpoints")
    problem = resolve_problem(study, problem)
    when = protocols.checkpoints_of(study.settings, int(study.problems.dim[problem]))
    errors = _record(study, problem, algorithm).errors
    return pd.DataFrame(errors.T, pd.Index(when, name="evaluations")).rename_axis(columns="run")


def _require_whole(study: StudyData, purpose: str) -> None:
    counts = study.table.groupby(["problem", "algorithm"]).size().unstack()
    if study.table.empty or len(study.failures) or np.ptp(counts.fillna(0).to_numpy()):
        raise InputError(
            f"{purpose} needs equally many runs of every algorithm on every problem, and none "
            "missing. Finish the study, or select a part that is whole"
        )


def _file_name(protocol: str, algorithm: str, problem: str, dim: int) -> str:
    suite = "cec2017" if protocol == "cec2026" else protocol
    if not (match := re.fullmatch(rf"{suite}/f(\d+)", str(without_dim(problem)[0]))):
        raise InputError(
            f"the files of {protocol} are named after the functions of {suite}, and {problem} is "
            "not one. Select the others first"
        )
    name, number = re.sub(r"[^A-Za-z0-9.=-]+", "-", algorithm).strip("-."), int(match[1])
    if protocol == "cec2026":  # It numbers the functions without the withdrawn f2.
        return f"{name}_CEC26_SOP_F{max(number - 1, 1)}.txt"
    return f"{name}_{number}_{dim}.txt"


def export(study: StudyData, folder: Path) -> Path:
    protocol = _protocol_of(study, "to_cec")
    _require_whole(study, "to_cec")
    files: dict[str, bytes] = {}
    for problem, algorithm in study.table.groupby(["problem", "algorithm"], sort=False).groups:
        record = _record(study, problem, algorithm)
        rows = np.maximum(record.errors.T, PROTOCOLS[protocol].written_when_solved)
        if protocol == "cec2022":
            rows = np.vstack([rows, record.stopped])
        if protocol == "cec2026":
            rows = np.vstack([record.first, rows])
        name = _file_name(protocol, algorithm, problem, int(study.problems.dim[problem]))
        if name.lower() in map(str.lower, files):
            raise InputError(f"two cells would both be written to {name}: select one, or relabel")
        np.savetxt(content := io.BytesIO(), rows, "%.16g", "\t")
        files[name] = content.getvalue()
    for name, text in files.items():
        write_whole(folder / name, text)
    return folder


def pairs_won(keys: np.ndarray) -> np.ndarray:
    """CEC2022's score of each row of runs: how many runs of other rows they beat, ties counting half."""
    ranks = scipy.stats.rankdata(-keys).reshape(keys.shape)
    runs = keys.shape[1]
    return ranks.sum(axis=1) - runs * (runs + 1) / 2


def _score_2022(records: list[_CellRecord]) -> np.ndarray:
    finals = np.nan_to_num([record.errors[:, -1] for record in records], nan=np.inf)
    stopped = np.array([record.stopped for record in records])
    # Solved runs get negative keys, in the order of their evaluations.
    return pairs_won(np.where(finals == 0, stopped - stopped.max() - 1, finals))


def u_scores(curves: np.ndarray) -> np.ndarray:
    """From errors by algorithm, run and checkpoint. Each pair of runs plays for accuracy and for speed."""
    pooled = np.nan_to_num(curves.reshape(-1, curves.shape[-1]), nan=np.inf)
    finals = pooled[:, -1]
    higher = np.maximum(finals[:, None], finals)
    # When each run first records the higher of its own final error and each other's.
    best_so_far = np.minimum.accumulate(pooled, axis=1)
    when = np.array(
        [np.searchsorted(-own, -levels) for own, levels in zip(best_so_far, higher, strict=True)]
    )
    points = 1 + (np.sign(finals - finals[:, None]) + np.sign(when.T - when)) / 2
    np.fill_diagonal(points, 0)
    return points.sum(axis=1).reshape(curves.shape[:2]).sum(axis=1)


def _score_2026(records: list[_CellRecord]) -> np.ndarray:
    return u_scores(np.array([np.column_stack([r.first, r.errors]) for r in records]))


def _half_score(totals: np.ndarray) -> np.ndarray:
    """50 for the least total, and less in proportion for the others."""
    return 50 * np.divide(totals.min(), totals, out=np.ones(len(totals)), where=totals > 0)


def _weighted_score(
    study: StudyData, protocol: str, records: dict[str, list[_CellRecord]]
) -> np.ndarray:
    """Up to 50 for the errors and up to 50 for the ranks. The four dimensions weigh 0.1 to 0.4."""
    weights = dict(zip(PROTOCOLS[protocol].budgets, (0.1, 0.2, 0.3, 0.4), strict=True))
    errors, ranks = np.zeros((2, len(study.algorithms)))
    for problem, cells in records.items():
        if (weight := weights.get(int(study.problems.dim[problem]))) is None:
            raise InputError(f"the score of {protocol} has no weight for the dim of {problem}")
        finals = np.array([cell.errors[:, -1] for cell in cells])
        means, bests = finals.mean(axis=1), finals.min(axis=1)
        errors += weight * (means if protocol == "cec2017" else bests / (bests.max() or 1))
        ranks += weight * scipy.stats.rankdata(means)
    return _half_score(errors) + _half_score(ranks)


_SCORE_OF_A_PROBLEM: dict[str, Callable[[list[_CellRecord]], np.ndarray]] = {
    "cec2022": _score_2022,
    "cec2026": _score_2026,
}


def score(study: StudyData) -> "pd.Series":
    import pandas as pd

    protocol = _protocol_of(study, "score")
    if protocol == "cec2014":
        raise InputError("cec2014 set no score. Its papers rank the algorithms: use friedman")
    _require_whole(study, "score")
    records = {
        problem: [_record(study, problem, name) for name in study.algorithms]
        for problem in study.table.problem.unique()
    }
    if protocol in _SCORE_OF_A_PROBLEM:
        scores = np.sum(list(map(_SCORE_OF_A_PROBLEM[protocol], records.values())), axis=0)
    else:
        scores = _weighted_score(study, protocol, records)
    return pd.Series(scores, pd.Index(study.algorithms, name="algorithm"), name="score")
