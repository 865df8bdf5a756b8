"""The result of `optimize`."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxrel._optimize.planning import Setup
from jaxrel._results import apart, as_html, plain
from jaxrel.kernels import checks
from jaxrel.kernels.search.contract import Algorithm
from jaxrel.kernels.search.solution import message_of
from jaxrel.problems.problem import Problem

if TYPE_CHECKING:
    import pandas as pd

_LUCKY = (
    "\nThe objective is noisy, and a value with no standard error is only its run's luckiest draw."
)


@dataclasses.dataclass(frozen=True, eq=False)
class History:
    """Evenly spaced moments of each run, one row per run. As an array it is ``value``.

    A row begins with the first population. It ends with the result, repeated to fill the row.

    Attributes:
        iteration: The iteration of each entry.
        evaluations: How many evaluations had been made.
        value: The best feasible value so far, NaN until there is one.
        violation: The violation of the best point so far.
        diversity: The mean distance of a coordinate from its median, if it was asked for.
    """

    iteration: np.ndarray
    evaluations: np.ndarray
    value: np.ndarray
    violation: np.ndarray
    diversity: np.ndarray | None

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.value, dtype=dtype, copy=copy)

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, index: Any) -> np.ndarray:
        return self.value[index]


@dataclasses.dataclass(frozen=True, eq=False)
class Run:
    """One row of `Runs`, whose attributes it shares. ``index`` is the number of the row."""

    index: int
    x: np.ndarray
    value: float
    feasible: bool
    violation: float
    slack: np.ndarray
    evaluations: int
    failures: int
    iterations: int
    improved_at: int
    status: str
    standard_error: float = 0.0
    polish_status: str = "none"

    @property
    def message(self) -> str:
        """What the status means, and what to try."""
        return _message(self)

    def __float__(self) -> float:
        return self.value


def _message(runs: Any) -> str:
    lucky = (np.isnan(runs.standard_error) & ~np.isnan(runs.value)).any()
    return message_of(runs.status, runs.polish_status) + _LUCKY * bool(lucky)


class Summary(dict[str, Any]):
    """A dict that prints one entry per line."""

    def __repr__(self) -> str:
        def shown(value: Any) -> str:
            return f"{value:.12g}" if isinstance(value, float) else str(value)

        return "\n".join(f"{key:<12}{shown(value)}" for key, value in self.items())


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Runs:
    """Independent runs of one algorithm on one problem. Each array has one row per run.

    ``runs[k]`` is one `Run`. Values are in the problem's own sign, with no penalty added.

    Attributes:
        x: The best point: the best feasible one, or else the one with the least violation.
        value: The objective there. For a noisy problem "auto" gives the mean of new draws there,
            and an algorithm with no polish gives its luckiest draw, which is optimistic.
        feasible: Whether the point meets every constraint.
        violation: The sum of the amounts by which it breaks them.
        slack: The negative of each constraint, then the tolerance left to each equality.
        evaluations: How many points were evaluated, the first population included. A point of
            the polish counts once, with its derivatives.
        failures: How many of them gave NaN, or an objective that is not finite.
        iterations: How many iterations were done.
        improved_at: The last iteration that improved the best point.
        status: "budget", "target", "stalled", "infeasible", "failed", "breakdown", "imprecise",
            "exhausted" or "stopped".
            `Run.message` explains each.
        history: The best value against the evaluations.
        polish: Which polish was used, or why none was.
        device: What the runs were computed on.
        compile_seconds: The time spent tracing and compiling.
        run_seconds: The time spent running.
        standard_error: That of a noisy ``value``, or NaN for a luckiest draw. Otherwise 0.
        polish_status: "none", "done", or a trouble that `message` explains: "skipped",
            "too-large", "failed", "unfinished" or "no-margin".
    """

    x: np.ndarray
    value: np.ndarray
    feasible: np.ndarray
    violation: np.ndarray
    slack: np.ndarray
    evaluations: np.ndarray
    failures: np.ndarray
    iterations: np.ndarray
    improved_at: np.ndarray
    status: np.ndarray
    history: History
    problem: Problem
    algorithm: Algorithm
    population: int
    polish: str
    dtype: str
    device: str
    compile_seconds: float
    run_seconds: float
    standard_error: np.ndarray = None  # type: ignore[assignment]
    polish_status: np.ndarray = None  # type: ignore[assignment]
    _sequel: Callable[..., "Runs"] | None = None

    def __post_init__(self) -> None:
        for name in ("standard_error", "polish_status"):
            if getattr(self, name) is None:
                vars(self)[name] = np.full(len(self), getattr(Run, name))

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, index: int) -> Run:
        return run_at(vars(self), range(len(self))[index])

    @property
    def best(self) -> Run:
        """The best run. Look at its ``feasible``: if no run is, this is the least infeasible.

        On a noisy problem it is picked for its value, which is therefore a little too good.
        """
        cost = -self.value if self.problem.maximize else self.value
        return self[int(np.lexsort((cost, self.violation))[0])]

    @property
    def message(self) -> str:
        """What each status among the runs means, and what went wrong in their polish."""
        return _message(self)

    def resume(
        self,
        problem: Problem | None = None,
        *,
        seconds: float | None = None,
        callback: Callable[["Runs"], Any] | None = None,
        progress: bool | None = None,
    ) -> "Runs":
        """Go on with the runs that were stopped, as if they had not been. The others stay as they are.

        No call of a black box is made again. Runs can be pickled, and resumed later with the same
        release. The keyword arguments are those of `optimize`.

        Args:
            problem: The same problem with a mended black box, such as one that now returns NaN where
                it raised. What the old one has told is kept, so it must still be true.
        """
        if self._sequel is None:
            return self
        return self._sequel(
            self.problem if problem is None else problem, seconds, callback, progress
        )

    def summary(self, tolerance: float = 1e-8) -> dict[str, Any]:
        """Count the runs, and describe the values of the feasible ones alone.

        The keys are runs, feasible, best, mean, median, worst, std (of a sample) and evaluations
        (the mean). A problem with a best known value adds best_known and reached, the number of
        feasible runs that fall short of it by at most ``tolerance * max(1, abs(best_known))``.
        """
        problem = self.problem
        return summarise(self, problem.maximize, problem.best_known, tolerance)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each run: run, value, feasible, violation, evaluations, status, each variable.

        The problem's dim, maximize and best_known follow, which `Study` needs to read the values.
        """
        import pandas as pd

        return pd.DataFrame(run_columns(self))

    def _repr_html_(self) -> str:
        return as_html(self, self.message, summary=self.summary())

    def __repr__(self) -> str:
        best = self.best
        return (
            f"<{len(self)} runs of {type(self.algorithm).__name__}, {self.feasible.sum()} feasible;"
            f" best value {best.value:.12g}, status {best.status}>"
        )


def problem_columns(
    rows: int, dim: int, maximize: bool, best_known: ArrayLike | None
) -> dict[str, np.ndarray]:
    """What a table of values must carry, if it is to be read without its problem."""
    known = np.asarray(np.nan if best_known is None else best_known, float)
    about: dict[str, ArrayLike] = {"dim": dim, "maximize": maximize, "best_known": known}
    return {name: np.full(rows, value) for name, value in about.items()}


def flat_columns(
    runs: Any, variables: Sequence[str], maximize: bool, best_known: ArrayLike | None
) -> dict[str, np.ndarray]:
    """The main figures, the design and the problem, with one entry for each run of any leading axes."""
    fields = ("value", "feasible", "violation", "evaluations", "status")
    columns = {name: np.ravel(getattr(runs, name)) for name in fields}
    if (runs.standard_error != 0).any():
        columns["standard_error"] = np.ravel(runs.standard_error)
    design = dict(zip(variables, runs.x.reshape(-1, len(variables)).T, strict=True))
    about = problem_columns(runs.value.size, len(variables), maximize, best_known)
    return columns | apart(design, {"run", *columns, *about}, "x.") | about


def run_columns(runs: Runs) -> dict[str, np.ndarray]:
    """The columns of `Runs.to_frame`."""
    problem = runs.problem
    columns = flat_columns(runs, problem.variable_names, problem.maximize, problem.best_known)
    return {"run": np.arange(len(runs))} | columns


def run_at(columns: Mapping[str, Any], index: int) -> Run:
    row = {field.name: columns[field.name][index] for field in dataclasses.fields(Run)[1:]}
    return Run(index, **{name: plain(value) for name, value in row.items()})


def results(columns: Mapping[str, Any]) -> dict[str, Any]:
    """The columns of a `Batch`, as the fields of a result."""
    logged = {f.name: columns.get(f"history_{f.name}") for f in dataclasses.fields(History)}
    fields = {field.name: columns[field.name] for field in dataclasses.fields(Run)[1:]}
    return fields | {"history": History(**logged)}  # type: ignore[arg-type]


def as_runs(setup: Setup, columns: dict[str, Any], about: dict[str, Any], sequel: Any) -> Runs:
    return Runs(
        **results(columns),
        problem=setup.problem,
        algorithm=setup.algorithm,
        population=setup.population,
        polish=setup.polish,
        dtype=setup.plan.given.dtype.name,
        **about,
        _sequel=sequel,
    )


def summarise(runs: Any, maximize: bool, known: float | None, tolerance: float) -> Summary:
    """`Runs.summary`, for anything with the columns value, feasible and evaluations."""
    tolerance = checks.real_number("tolerance", tolerance, 0)
    sign = -1 if maximize else 1
    values = sign * np.sort(sign * np.asarray(runs.value)[np.asarray(runs.feasible)])
    shown = values if len(values) else np.array([np.nan])
    # Dividing by a power of two is exact, and keeps the squares of huge values finite.
    unit = np.ldexp(1.0, np.frexp(np.abs(shown).max())[1] - 1)
    summary = Summary(
        runs=len(runs),
        feasible=len(values),
        best=float(shown[0]),
        mean=float(np.clip(unit * np.mean(shown / unit), shown.min(), shown.max())),
        median=float(unit * np.median(shown / unit)),
        worst=float(shown[-1]),
        std=float(unit * np.std(shown / unit - shown[0] / unit, ddof=1))
        if len(values) > 1
        else np.nan,
        evaluations=float(runs.evaluations.mean()),
    )
    if known is not None:
        near = sign * (values - known) <= tolerance * max(1, abs(known))
        summary.update(best_known=known, reached=int(near.sum()))
    return summary
