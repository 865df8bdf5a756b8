"""`sweep`: many cases of one problem."""

import dataclasses
import operator
import time
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from jaxrel._optimize.batch import Batch
from jaxrel._optimize.cases import CaseEntries, Cases, Family, as_columns, case_at
from jaxrel._optimize.checkpoint import Checkpoint
from jaxrel._optimize.options import RunOptions
from jaxrel._optimize.planning import refuse_transform
from jaxrel._optimize.runs import (
    PER_RUN_FIELDS,
    History,
    Run,
    Runs,
    are_reliable,
    describe_runs,
    flat_columns,
    result_fields,
)
from jaxrel._results import prefix_clashes, result_repr
from jaxrel.kernels import checks, random
from jaxrel.kernels.jax_config import entry_point
from jaxrel.kernels.search.contract import Algorithm
from jaxrel.kernels.types import Seed
from jaxrel.problems.problem import Problem

if TYPE_CHECKING:
    import pandas as pd


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """What `sweep` returns. It has the attributes of `Runs`, with an axis for the cases in front.

    So ``value`` and ``status`` have shape (cases, runs), and ``x`` has (cases, runs, dim).
    ``sweep[i]`` is the `Runs` of case i, with its own problem and algorithm.

    Attributes:
        cases: The columns that were given.
        variable_names: Those of the problem.
        maximize: Whether larger values are better.
    """

    cases: dict[str, np.ndarray]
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
    variable_names: tuple[str, ...]
    maximize: bool
    population: int
    polish: str
    dtype: str
    device: str
    compile_seconds: float
    run_seconds: float
    _build_case: Callable[[CaseEntries], tuple[Problem, Algorithm]]
    standard_error: np.ndarray
    polish_status: np.ndarray

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, index: int) -> Runs:
        index = range(len(self))[operator.index(index)]
        problem, algorithm = self._build_case(case_at(self.cases, index))
        logged = (None if part is None else part[index] for part in vars(self.history).values())
        shared = ("population", "polish", "dtype", "device", "compile_seconds", "run_seconds")
        return Runs(
            **{name: getattr(self, name)[index] for name in PER_RUN_FIELDS},
            **{name: getattr(self, name) for name in shared},
            history=History(*logged),  # type: ignore[arg-type]
            problem=problem,
            algorithm=algorithm,
        )

    @property
    def best(self) -> Run:
        """The best run of each case, as a `Run` whose attributes have an axis for the cases."""
        cost = -self.value if self.maximize else self.value
        index: Any = np.lexsort((cost, self.violation))[:, 0]
        rows = np.arange(len(self))
        return Run(index, **{name: getattr(self, name)[rows, index] for name in PER_RUN_FIELDS})

    @property
    def message(self) -> str:
        """What each status among the runs means, and what went wrong in their polish."""
        return describe_runs(self)

    @property
    def ok(self) -> np.ndarray:
        """For each run of each case, whether nothing speaks against its result. See `Runs.ok`."""
        return are_reliable(self)

    @property
    def calls(self) -> np.ndarray:
        """The same as ``evaluations``."""
        return self.evaluations

    def to_frame(self) -> "pd.DataFrame":
        """A row for each run: its case, that case's single numbers, then as in `Runs.to_frame`."""
        import pandas as pd

        case, run = np.indices(self.value.shape).reshape(2, -1)
        known = best_known_values(self)
        found = {"run": run} | flat_columns(self, self.variable_names, self.maximize, known[case])
        found = prefix_clashes(found, {"case"}, "x.")
        given = {name: column[case] for name, column in self.cases.items() if column.ndim == 1}
        return pd.DataFrame(
            {"case": case} | prefix_clashes(given, {"case", *found}, "input.") | found
        )

    def __repr__(self) -> str:
        return result_repr("sweep", self.status, "", {})


def best_known_values(swept: Sweep) -> np.ndarray:
    """The best known value of each case. If the first has none, all are NaN and no other is built."""
    values = (swept._build_case(case_at(swept.cases, k))[0].best_known for k in range(len(swept)))
    if (first := next(values)) is None:
        return np.full(len(swept), np.nan)
    return np.array([first, *values], float)


@entry_point
def sweep(
    problem: Callable[..., Problem] | Problem | str,
    cases: "Mapping[str, ArrayLike] | pd.DataFrame",
    algorithm: Algorithm | str | Callable[..., Algorithm] = "auto",
    *,
    runs: int = 1,
    population: int | None = None,
    iterations: int | None = None,
    evaluations: int | None = None,
    seed: Seed = 0,
    start: ArrayLike | None = None,
    target: float | None = None,
    stall: int | None = None,
    stall_tolerance: float = 0.0,
    penalty: float | None = None,
    polish: bool | None = None,
    dtype: DTypeLike = "float64",
    history: int = 16,
    diversity: bool = False,
    progress: bool | None = None,
) -> Sweep:
    """Optimise many cases of one problem. It is traced once, and laid over every core or device.

    Every case gets the same seeds, so run k of a case is run k of `optimize` on that case, up to
    rounding. The keyword arguments are those of `optimize`, and hold for all cases.

    Args:
        problem: A function that takes columns by name and returns the `Problem` of one case. It is
            given traced numbers, which may go into the functions and the bounds. Or one problem,
            if only the algorithm varies.
        cases: A dict of arrays, or a DataFrame. The first axis of each column runs over the cases,
            and a single number serves them all. A column that no function takes, or one named like
            "algorithm.scale", sets that parameter of the algorithm. A column of text is a label.
        algorithm: An `Algorithm`, a name, or a function that takes columns and returns one.
        runs: How many runs each case gets.

    Raises:
        InputError: As in `optimize`. A bound or a parameter that is not acceptable names its case.

    Examples:
        >>> import jaxrel
        >>> def square(area):
        ...     return jaxrel.Problem(lambda x: x.sum(), [0, 0], 10, lambda x: area - x.prod())
        >>> jaxrel.sweep(square, {"area": [1, 4, 9]}, runs=2).best.value.round(6)
        array([2., 4., 6.])
    """
    options = RunOptions.from_arguments(locals())
    began = time.perf_counter()
    refuse_transform("sweep", cases, algorithm, runs, seed, options)
    runs, key, columns = checks.whole_number("runs", runs), random.key(seed), as_columns(cases)
    family = Family.of(problem, algorithm, columns, polish)
    # The family sets the polish, so that the algorithm of ``sweep[i]`` has it too.
    inputs = Cases(family, columns, runs, options._replace(key=key, polish=None))
    setup, count = inputs.setup, inputs.count
    batch = Batch(setup, key, count * runs, inputs=inputs)
    checkpoint = Checkpoint(range(count * runs))
    compiled = batch.wait_until_compiled()
    batch.run(checkpoint, progress)
    table = batch.columns_so_far(checkpoint)
    table = {name: rows.reshape(count, runs, *rows.shape[1:]) for name, rows in table.items()}
    return Sweep(
        cases=columns,
        **result_fields(table),
        variable_names=setup.problem.variable_names,
        maximize=setup.problem.maximize,
        population=setup.population,
        polish=setup.polish,
        dtype=setup.plan.given.dtype.name,
        **batch.device_and_times(began, compiled),
        _build_case=family.stated,
    )
