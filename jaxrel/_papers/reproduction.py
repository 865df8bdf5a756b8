"""Where a paper's experiments run: its folder, its scale, and what it has already finished."""

import contextlib
import dataclasses
import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, TypeVarTuple

import numpy as np
from numpy.typing import ArrayLike

import jaxrel
from jaxrel._reports.page import PageItem, Picture
from jaxrel._reports.tables import ReportTable
from jaxrel._runtime.workers import on_cores
from jaxrel._study.algorithm_entries import AlgorithmItem
from jaxrel._study.comparisons import problem_columns_by_cell
from jaxrel._study.folder import write_whole
from jaxrel._study.problem_entries import ProblemItem
from jaxrel._study.records import digest

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Sections = dict[str, Sequence[PageItem]]  # by heading
Arrays = dict[str, np.ndarray]
_Item = TypeVar("_Item")
_Arguments = TypeVarTuple("_Arguments")
_QUICK_RUNS = 8


@dataclasses.dataclass(frozen=True)
class Reproduction:
    """The options of ``jaxrel reproduce``, and the two ways to run experiments that can resume."""

    folder: Path
    quick: bool
    runs: int | None
    seed: int
    scheduler: str | None

    def run_count(self, paper_runs: int) -> int:
        """How many runs to make, where the paper makes this many."""
        return self.runs or (_QUICK_RUNS if self.quick else paper_runs)

    def subset(self, items: Iterable[_Item], quick: int = 1) -> list[_Item]:
        """All of them, or the first few in a quick run."""
        return list(items)[:quick] if self.quick else list(items)

    def study(
        self,
        name: str,
        problems: str | Mapping[str, ProblemItem],
        algorithms: Mapping[str, AlgorithmItem],
        runs: int,
        **options: Any,
    ) -> jaxrel.Study:
        out = self.folder / "studies" / name
        study = jaxrel.run_study(
            problems,
            algorithms,
            runs=self.run_count(runs),
            out=out,
            seed=self.seed,
            scheduler=self.scheduler,
            history=64,
            **options,
        )
        if len(study.failures):
            problem, algorithm, error = study.failures.iloc[0]
            raise jaxrel.InputError(f"{algorithm} failed on {problem}: {error}")
        return study

    def run_cached(
        self,
        function: Callable[[*_Arguments, int], Mapping[str, ArrayLike]],
        jobs: Sequence[tuple[*_Arguments]],
    ) -> list[Arrays]:
        """Call ``function(*job, seed)`` for each job, on the cores, unless its answer is stored."""

        def answer(job: tuple[*_Arguments]) -> Arrays:
            name = digest([function.__name__, repr([*job]), self.seed, jaxrel.__version__])
            path = self.folder / "parts" / f"{name}.json"
            found = None
            with contextlib.suppress(OSError, ValueError):
                found = json.loads(path.read_bytes())
            if not isinstance(found, dict):
                found = {k: np.asarray(v).tolist() for k, v in function(*job, self.seed).items()}
                write_whole(path, json.dumps(found).encode())
            return {key: np.array(value) for key, value in found.items()}

        return on_cores(answer, jobs, 4)


def run_values(
    study: jaxrel.Study, problem: str, algorithm: str, name: str = "value"
) -> np.ndarray:
    """One column of a cell's runs. The value of an infeasible run is the worst there can be."""
    runs = study.table[(study.table.problem == problem) & (study.table.algorithm == algorithm)]
    worst = 0.0 if study.problems.maximize[problem] else np.inf
    return np.where(runs.feasible | (name != "value"), runs[name], worst)


def evaluations_of(algorithm: str, population: int, iterations: int) -> int:
    return population + round(iterations * float(jaxrel.algorithms.get(algorithm).cost(population)))


def plain_table(
    name: str,
    title: str,
    note: str,
    rows: "pd.DataFrame | Sequence[Mapping[str, object]] | Mapping[str, object]",
    precise: Sequence[str] = (),
) -> ReportTable:
    import pandas as pd

    frame = rows.reset_index() if isinstance(rows, pd.DataFrame) else pd.DataFrame(rows)
    return ReportTable(name, title, note, frame, tuple(precise))


def summary_table(name: str, title: str, note: str, study: jaxrel.Study) -> ReportTable:
    values = ["best", "mean", "median"]
    frame = study.summary()[
        [*values, "std", "feasible_rate", "success_rate", "evaluations", "rank"]
    ]
    table = plain_table(
        name, title, note, frame.rename(columns=lambda c: c.removesuffix("_rate")), values
    )
    return table._replace(only_in_csv=problem_columns_by_cell(study, frame))


def lazy_picture(
    name: str, function: Callable[[*_Arguments], "Figure"], *arguments: *_Arguments
) -> Picture:
    return Picture(name, lambda: function(*arguments))


def frames_of(sections: Sections) -> dict[str, "pd.DataFrame"]:
    """The rows of each table, by its name."""
    return {
        i.name: i.frame for items in sections.values() for i in items if isinstance(i, ReportTable)
    }
