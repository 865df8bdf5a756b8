"""The result of `optimize`."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from jaxrel._results import prefix_clashes, result_html, unwrap_scalar
from jaxrel.kernels import checks
from jaxrel.kernels.search.contract import Algorithm
from jaxrel.kernels.search.solution import DOUBTFUL_POLISHES, GOOD_ENDINGS, message_of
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

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.value, dtype=dtype, copy=copy)

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, index: Any) -> np.ndarray:
        return self.value[index]

    @property
    def calls(self) -> np.ndarray:
        """The same as ``evaluations``."""
        return self.evaluations

    def to_frame(self) -> "pd.DataFrame":
        """A row for each entry of each run, without the repeats that fill the arrays.

        The columns are run and then the attributes. The history of a `Sweep` has case first.
        """
        import pandas as pd

        is_new = np.diff(self.iteration, axis=-1, prepend=-1) != 0
        *owners, _ = np.nonzero(is_new)
        names = ["case", "run"] if len(owners) == 2 else ["run"]
        entries = {name: array[is_new] for name, array in vars(self).items() if array is not None}
        return pd.DataFrame(dict(zip(names, owners, strict=True)) | entries)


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
        return describe_runs(self)

    @property
    def ok(self) -> bool:
        """Whether nothing that is known speaks against the result. See `Runs.ok`."""
        return unwrap_scalar(are_reliable(self))

    @property
    def calls(self) -> int:
        """The same as ``evaluations``."""
        return self.evaluations

    def __float__(self) -> float:
        return self.value


class RunArrays(Protocol):
    """`Runs` or a `Sweep`, whose arrays have an entry for each run."""

    @property
    def x(self) -> np.ndarray: ...
    @property
    def value(self) -> np.ndarray: ...
    @property
    def standard_error(self) -> np.ndarray: ...
    @property
    def status(self) -> np.ndarray: ...
    @property
    def polish_status(self) -> np.ndarray: ...


# The fields that every result has, with one entry for each run.
PER_RUN_FIELDS = [field.name for field in dataclasses.fields(Run) if field.name != "index"]


def describe_runs(runs: Run | RunArrays) -> str:
    """The ``message`` of a result."""
    message = message_of(runs.status, runs.polish_status)
    has_lucky_draw = (np.isnan(runs.standard_error) & ~np.isnan(runs.value)).any()
    return message + _LUCKY if has_lucky_draw else message


def are_reliable(runs: Run | RunArrays) -> np.ndarray:
    """The ``ok`` of a result whose statuses are labels. `Solution.ok` is the same for codes."""
    ended_well = np.isin(runs.status, [status.label for status in GOOD_ENDINGS])
    in_doubt = np.isin(runs.polish_status, [status.label for status in DOUBTFUL_POLISHES])
    return ended_well & ~in_doubt & ~np.isnan(runs.standard_error)


class Summary(dict[str, float]):
    """A dict that prints one entry per line."""

    def __repr__(self) -> str:
        def shown(value: float) -> str:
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
                object.__setattr__(self, name, np.full(len(self), getattr(Run, name)))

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
        return describe_runs(self)

    @property
    def ok(self) -> np.ndarray:
        """For each run, whether nothing that is known speaks against its result.

        Its status is then "budget", "target", "stalled" or "exhausted", so its point is feasible.
        Its polish is not "failed", "unfinished" or "no-margin", and its value is not the luckiest
        draw of a noisy objective. That does not prove the point to be an optimum.
        """
        return are_reliable(self)

    @property
    def calls(self) -> np.ndarray:
        """The same as ``evaluations``."""
        return self.evaluations

    def resume(
        self,
        problem: Problem | None = None,
        *,
        seconds: float | None = None,
        callback: Callable[["Runs"], object] | None = None,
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

    def summary(self, tolerance: float = 1e-8) -> Summary:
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
        return result_html(self, self.message, summary=self.summary())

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
    runs: RunArrays, variables: Sequence[str], maximize: bool, best_known: ArrayLike | None
) -> dict[str, np.ndarray]:
    """The main figures, the design and the problem, with one entry for each run of any leading axes."""
    fields = ("value", "feasible", "violation", "evaluations", "status")
    columns = {name: np.ravel(getattr(runs, name)) for name in fields}
    if (runs.standard_error != 0).any():
        columns["standard_error"] = np.ravel(runs.standard_error)
    design = dict(zip(variables, runs.x.reshape(-1, len(variables)).T, strict=True))
    about = problem_columns(runs.value.size, len(variables), maximize, best_known)
    return columns | prefix_clashes(design, {"run", *columns, *about}, "x.") | about


def run_columns(runs: Runs) -> dict[str, np.ndarray]:
    """The columns of `Runs.to_frame`."""
    problem = runs.problem
    columns = flat_columns(runs, problem.variable_names, problem.maximize, problem.best_known)
    return {"run": np.arange(len(runs))} | columns


def run_at(columns: Mapping[str, np.ndarray], index: int) -> Run:
    return Run(index, **{name: unwrap_scalar(columns[name][index]) for name in PER_RUN_FIELDS})


def result_fields(columns: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """The columns of a `Batch`, as the fields that `Runs` and `Sweep` share."""
    history = History(
        columns["history_iteration"],
        columns["history_evaluations"],
        columns["history_value"],
        columns["history_violation"],
        columns.get("history_diversity"),
    )
    return {name: columns[name] for name in PER_RUN_FIELDS} | {"history": history}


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
