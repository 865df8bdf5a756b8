"""The result of `pareto`."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jaxrel._optimize import indicators
from jaxrel._results import prefix_clashes, result_html
from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.search.contract import Algorithm
from jaxrel.kernels.search.solution import GOOD_ENDINGS, RunStatus
from jaxrel.kernels.status import Status, explained
from jaxrel.problems.objectives import objective_values
from jaxrel.problems.problem import Problem, sign_of

if TYPE_CHECKING:
    import pandas as pd

PER_RUN_FIELDS = ("feasible", "violation", "evaluations", "failures", "iterations", "status")


class FrontStatus(Status):
    """What the labels of `RunStatus` mean for a front."""

    RUNNING = "The run has not ended. This is its front so far."
    BUDGET = (
        "The budget was spent. This is the best front found, and the true one may lie beyond it."
    )
    BREAKDOWN = (
        "The algorithm proposed NaN, or stopped proposing. This is its front until then. "
        "Try another algorithm, or rescale the problem."
    )
    INFEASIBLE = (
        "No member meets the constraints, so the front is empty. Check that they can be met, or "
        "raise the budget."
    )
    FAILED = RunStatus.FAILED.message
    STOPPED = "The run was stopped before its end. This is its front so far."


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fronts:
    """Independent runs of one algorithm on a problem with several objectives.

    A run's front is the feasible members of its last population that no other of them dominates,
    with one design for each set of values. It goes from the best in the first objective to the worst.

    Attributes:
        x: For each run, the points of its front as rows.
        value: For each run, their objectives as rows, each in its own sign.
        feasible: Whether the run has a front. It has none if no member meets every constraint.
        violation: The least amount by which a member breaks the constraints.
        evaluations: How many points were evaluated, the first population included.
        failures: How many of them gave NaN, or an objective that is not finite.
        iterations: How many iterations were done.
        status: "budget", "infeasible", "failed", "breakdown" or "stopped". `message` explains each.
        device: What the runs were computed on.
        compile_seconds: The time spent tracing and compiling.
        run_seconds: The time spent running.
    """

    x: list[np.ndarray]
    value: list[np.ndarray]
    feasible: np.ndarray
    violation: np.ndarray
    evaluations: np.ndarray
    failures: np.ndarray
    iterations: np.ndarray
    status: np.ndarray
    problem: Problem
    algorithm: Algorithm
    population: int
    dtype: str
    device: str
    compile_seconds: float
    run_seconds: float
    _sequel: Callable[..., "Fronts"] | None = None

    def __len__(self) -> int:
        return len(self.value)

    @property
    def message(self) -> str:
        """What each status among the runs means."""
        return explained(FrontStatus, self.status)

    @property
    def ok(self) -> np.ndarray:
        """For each run, whether it spent its budget and has a front. That need not be the true one."""
        return np.isin(self.status, [status.label for status in GOOD_ENDINGS])

    @property
    def calls(self) -> np.ndarray:
        """The same as ``evaluations``."""
        return self.evaluations

    def hypervolume(self, reference_point: ArrayLike | None = None) -> np.ndarray:
        """For each run, the exact volume between its front and the point. Higher is better.

        The point has the worst value of interest of each objective, in that objective's own sign. By
        default it is the problem's. A design that is not better than it in every one adds nothing.
        """
        point = self._given_or_stated("reference_point", reference_point, rows=False)
        return indicators.hypervolumes(self.value, sign_of(self.problem), point)

    def igd_plus(self, known_front: ArrayLike | None = None) -> np.ndarray:
        """For each run, the mean distance by which it falls short of each row of the known front.

        Lower is better. The distance is in the objectives' own units, so the largest unit weighs
        most. By default the known front is the problem's. An empty front is infinitely far.
        """
        true = self._given_or_stated("known_front", known_front, rows=True)
        return indicators.igd_plus(self.value, sign_of(self.problem), true)

    def _given_or_stated(self, name: str, given: ArrayLike | None, rows: bool) -> np.ndarray:
        given = getattr(self.problem, name) if given is None else given
        if given is None:
            raise InputError(f"give a {name}, as the problem states none")
        return objective_values(name, given, self.problem.objectives, rows=rows)

    def attainment(self, share: float = 0.5) -> np.ndarray:
        """The corners of the surface that this share of the runs reach or beat, by default the median.

        It needs two or three objectives. A corner need not be the value of any one design.
        """
        share = checks.real_number("share", share, 0, 1)
        if self.problem.objectives > 3:
            raise InputError("an attainment surface needs two or three objectives")
        return indicators.attainment_surface(self.value, sign_of(self.problem), share)

    def best(self) -> "pd.DataFrame":
        """The rows of `to_frame` that no point of any run dominates: the front of all runs together."""
        import pandas as pd

        return pd.DataFrame(front_columns(self, joint=True))

    def to_frame(self) -> "pd.DataFrame":
        """A row for each point of each front: run, each objective, and each variable."""
        import pandas as pd

        return pd.DataFrame(front_columns(self))

    def resume(
        self,
        problem: Problem | None = None,
        *,
        seconds: float | None = None,
        callback: Callable[["Fronts"], object] | None = None,
        progress: bool | None = None,
    ) -> "Fronts":
        """Go on with the runs that were stopped, as `Runs.resume` does."""
        if self._sequel is None:
            return self
        return self._sequel(
            self.problem if problem is None else problem, seconds, callback, progress
        )

    def _repr_html_(self) -> str:
        values, names = np.concatenate(self.value), self.problem.objective_names
        ends = {"least": values.min(axis=0), "most": values.max(axis=0)} if len(values) else {}
        columns = {end: dict(zip(names, row, strict=True)) for end, row in ends.items()}
        return result_html(self, self.message, **columns)

    def __repr__(self) -> str:
        sizes = " to ".join(map(str, sorted({f(map(len, self.value)) for f in (min, max)})))
        return (
            f"<{len(self)} runs of {type(self.algorithm).__name__}, {self.feasible.sum()} feasible;"
            f" fronts of {sizes} points, status {', '.join(np.unique(self.status))}>"
        )


def without_padding(padded: np.ndarray, sizes: Sequence[int] | np.ndarray) -> list[np.ndarray]:
    return [rows[:size] for rows, size in zip(padded, sizes, strict=True)]


def front_columns(fronts: Fronts, joint: bool = False) -> dict[str, np.ndarray]:
    """The columns of `Fronts.to_frame`, or if ``joint`` of `Fronts.best`."""
    problem = fronts.problem
    runs = np.repeat(np.arange(len(fronts)), list(map(len, fronts.value)))
    x, value = np.concatenate(fronts.x), np.concatenate(fronts.value)
    rows = indicators.undominated(sign_of(problem) * value) if joint else slice(None)
    objectives = dict(zip(problem.objective_names, value[rows].T, strict=True))
    columns = {"run": runs[rows]} | prefix_clashes(objectives, {"run"}, "f.")
    variables = dict(zip(problem.variable_names, x[rows].T, strict=True))
    return columns | prefix_clashes(variables, columns, "x.")
