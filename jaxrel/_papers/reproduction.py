"""Where a paper's experiments run: its folder, its scale, and what it has already finished."""

import contextlib
import dataclasses
import functools
import json
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import jaxrel
from jaxrel._reports.page import Picture
from jaxrel._reports.tables import ReportTable
from jaxrel._runtime.workers import on_cores
from jaxrel._study.comparisons import problem_columns_by_cell
from jaxrel._study.folder import write_whole
from jaxrel._study.records import digest

Sections = dict[str, list[Any]]
_QUICK_RUNS = 8


@dataclasses.dataclass(frozen=True)
class Reproduction:
    folder: Path
    quick: bool
    runs: int | None
    seed: int
    scheduler: Any

    def count(self, papers: int) -> int:
        """How many runs to make, where the paper makes this many."""
        return self.runs or (_QUICK_RUNS if self.quick else papers)

    def some(self, items: Iterable[Any], quick: int = 1) -> list[Any]:
        """All of them, or the first few in a quick run."""
        return list(items)[: quick if self.quick else None]

    def study(
        self, name: str, problems: Any, algorithms: Any, runs: int, **options: Any
    ) -> jaxrel.Study:
        usual = {"seed": self.seed, "scheduler": self.scheduler, "history": 64}
        out = self.folder / "studies" / name
        study = jaxrel.run_study(
            problems, algorithms, runs=self.count(runs), out=out, **usual | options
        )
        for problem, algorithm, error in study.failures.itertuples(index=False):
            raise jaxrel.InputError(f"{algorithm} failed on {problem}: {error}")
        return study

    def kept(self, jobs: Sequence[tuple[Any, ...]]) -> list[dict[str, np.ndarray]]:
        """Call each ``function(*arguments, seed)`` on the cores, unless its answer is stored."""

        def answer(job: tuple[Any, ...]) -> dict[str, np.ndarray]:
            function, *arguments = job
            name = digest([function.__name__, repr(arguments), self.seed, jaxrel.__version__])
            path, found = self.folder / "parts" / f"{name}.json", None
            with contextlib.suppress(OSError, ValueError):
                found = json.loads(path.read_bytes())
            if not isinstance(found, dict):
                found = {
                    k: np.asarray(v).tolist() for k, v in function(*arguments, self.seed).items()
                }
                write_whole(path, json.dumps(found).encode())
            return {key: np.array(value) for key, value in found.items()}

        return on_cores(answer, jobs, 4)


def column(study: jaxrel.Study, problem: str, algorithm: str, name: str = "value") -> np.ndarray:
    """One figure of each run. The value of an infeasible run is the worst there can be."""
    runs = study.table[(study.table.problem == problem) & (study.table.algorithm == algorithm)]
    worst = 0.0 if study.problems.maximize[problem] else np.inf
    return np.where(runs.feasible | (name != "value"), runs[name], worst)


def evaluations_of(algorithm: str, population: int, iterations: int) -> int:
    return population + round(iterations * float(jaxrel.algorithms.get(algorithm).cost(population)))


def plain_table(
    name: str, title: str, note: str, rows: Any, precise: Sequence[str] = ()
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


def drawn(name: str, function: Callable[..., Any], *arguments: Any) -> Picture:
    return Picture(name, functools.partial(function, *arguments))


def frames_of(sections: Sections) -> dict[str, Any]:
    """The rows of each table, by its name."""
    return {
        i.name: i.frame for items in sections.values() for i in items if isinstance(i, ReportTable)
    }
