"""`AskTell`: a run whose points the caller evaluates.

The run is that of a black box. An iteration is pure, so it can be played again: each time it gets
the answers told so far, and the first batch that it asks for beyond those is the next question.
"""

import contextvars
import copy
import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxrel._optimize.batch import Batch, columns_of
from jaxrel._optimize.planning import first_points, prepare, refuse_transform
from jaxrel._optimize.runs import Run, run_at
from jaxrel.kernels import checks, random
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.jax_config import entry_point
from jaxrel.kernels.search.contract import Algorithm
from jaxrel.kernels.search.solution import RunStatus
from jaxrel.problems.black_box import black_box
from jaxrel.problems.problem import Problem

# By role, what was told of one batch of points, with shape (rows, size).
Answers = dict[str, np.ndarray]


@dataclasses.dataclass
class _Replay:
    """One playing of an iteration. What has not been told yet is NaN."""

    told: list[Answers]
    served: dict[str, int] = dataclasses.field(default_factory=dict)
    asked: list[np.ndarray] = dataclasses.field(default_factory=list)

    def answer(self, role: str, size: int, points: np.ndarray) -> np.ndarray:
        turn = self.served[role] = self.served.get(role, -1) + 1
        if turn < len(self.told):
            return self.told[turn][role]
        if role == "values":
            self.asked.append(points)
        return np.full((len(points), size), np.nan)


_replay: contextvars.ContextVar[_Replay] = contextvars.ContextVar("replay")


@functools.cache
def _box(role: str, size: int) -> Any:
    """All searches share these, and so their compiled code."""
    if not size:
        return None
    return black_box(
        lambda points: _replay.get().answer(role, size, points),
        vectorized=True,
        size=None if role == "values" else size,
    )


class _Standing(NamedTuple):
    """All that a search has come to. It is replaced whole, so an error leaves it as it was."""

    points: np.ndarray | None  # the next question, or None at the end
    sizes: dict[str, int] | None = None  # of each role, which the first answers show
    state: Any = None  # before the present iteration
    told: tuple[Answers, ...] = ()  # within it
    best: Run | None = None


class AskTell:
    """One run whose points you evaluate yourself, in a laboratory or a queue of cluster jobs.

    It asks for the points that `optimize` would give to a black box with the same seed, and finds
    the same result. The bounds, ``integer``, ``maximize`` and ``equality_tolerance`` are as in
    `Problem`, and the other arguments as in `optimize`. It can be pickled at any moment, and
    carried on later with the same release.

    Example:
        >>> import jaxrel
        >>> search = jaxrel.AskTell([-5, -5], [5, 5], "de", evaluations=1000)
        >>> while not search.done:
        ...     points = search.ask()
        ...     search.tell(((points - [1, 2]) ** 2).sum(axis=1))
        >>> search.best.x.round(2)
        array([1., 2.])
    """

    @entry_point
    def __init__(
        self,
        lower: ArrayLike,
        upper: ArrayLike,
        algorithm: Algorithm | str = "auto",
        *,
        integer: ArrayLike | None = None,
        maximize: bool = False,
        equality_tolerance: float = 1e-4,
        population: int | None = None,
        iterations: int | None = None,
        evaluations: int | None = None,
        seed: Any = 0,
        start: ArrayLike | None = None,
        target: float | None = None,
        stall: int | None = None,
        stall_tolerance: float = 0.0,
        penalty: float | None = None,
        polish: bool | None = None,
    ) -> None:
        options: dict[str, Any] = {
            **{"population": population, "iterations": iterations, "evaluations": evaluations},
            **{"start": start, "target": target, "stall": stall, "penalty": penalty},
            **{"stall_tolerance": stall_tolerance, "polish": polish},
        }
        refuse_transform("AskTell", lower, upper, algorithm, seed, options)
        stated = Problem(
            _box("values", 1),
            lower,
            upper,
            None,
            integer,
            maximize,
            equality_tolerance=equality_tolerance,
        )
        setup, self._key = prepare(stated, algorithm, **options), np.asarray(random.key(seed))
        self._options: dict[str, Any] = copy.deepcopy(options) | {"algorithm": setup.algorithm}
        fields = ("lower", "upper", "integer", "maximize", "equality_tolerance")
        self._statement = {name: getattr(stated, name) for name in fields}
        beginning = setup.plan.given, setup.plan.start_lower, setup.plan.start_upper
        self._standing = _Standing(first_points(self._key, beginning, stated.integer))
        self._asked = False
        self._batches: dict[Any, Batch] = {}

    @property
    def done(self) -> bool:
        """Whether the run has ended, so that there is nothing more to ask."""
        return self._standing.points is None

    @property
    def best(self) -> Run:
        """The best point told so far. Its status is "running" until the run is `done`."""
        if self._standing.best is None:
            raise InputError("there is no best point until the first values are told")
        return copy.deepcopy(self._standing.best)

    def ask(self) -> np.ndarray:
        """The points to evaluate next, shape (rows, dim). Asking again gives the same points.

        Each is within the bounds, is whole where it must be, and counts toward the budget.
        """
        if self._standing.points is None:
            raise InputError(f"the run has ended, with the status {self.best.status!r}: read best")
        self._asked = True
        return self._standing.points.copy()

    @entry_point
    def tell(
        self,
        values: ArrayLike,
        constraints: ArrayLike | None = None,
        equalities: ArrayLike | None = None,
    ) -> None:
        """Give the results of the points that were last asked, in their order.

        Args:
            values: One for each point. NaN marks an evaluation that failed.
            constraints: A row for each point, whose entries must be at most 0.
            equalities: A row for each point, whose entries must be 0 within the tolerance.

        Raises:
            InputError: Nothing is waiting to be told, or the shapes do not fit. The search stays
                as it was.
        """
        standing = self._standing
        if not self._asked or standing.points is None:
            raise InputError(
                "no points are waiting for values: each tell must follow an ask. Nothing was changed"
            )
        given = {"values": values, "constraints": constraints, "equalities": equalities}
        answers = {role: _table(role, told, len(standing.points)) for role, told in given.items()}
        sizes = {role: table.shape[1] for role, table in answers.items()}
        for role, size in (standing.sizes or {"values": 1}).items():
            if sizes[role] != size:
                raise InputError(
                    f"each point must have {size} of {role}, not {sizes[role]}. Nothing was changed"
                )
        self._standing, self._asked = (
            self._after(sizes, standing.state, [*standing.told, answers]),
            False,
        )

    def _after(self, sizes: dict[str, int], state: Any, told: list[Answers]) -> _Standing:
        """Play on from ``state`` until more points are wanted, or the run ends."""
        batch = self._batch(sizes)
        inputs = batch.inputs(batch.layout.lanes[0], np.arange(batch.layout.width))
        while True:
            token = _replay.set(replay := _Replay(told))
            try:
                if state is None:
                    after = batch.course.begin(inputs, inputs.numbers == 0)
                else:
                    after = batch.course.advance(inputs, state, 1)[0]
            finally:
                _replay.reset(token)
            if replay.asked or np.asarray(after.run.ending)[0] != RunStatus.RUNNING:
                break
            state, told = after, []
        best = run_at(columns_of(batch.setup, batch.course.ending, inputs, after), 0)
        if not replay.asked:
            return _Standing(None, sizes, best=best)
        # The iteration was finished with NaN for what is still to be told, which must not count.
        untold, iterations = sum(map(len, replay.asked)), max(best.iterations - 1, 0)
        best = dataclasses.replace(
            best,
            evaluations=best.evaluations - untold,
            failures=best.failures - untold,
            iterations=iterations,
            status=RunStatus.RUNNING.label,
        )
        return _Standing(replay.asked[0], sizes, state, tuple(told), best)

    def _batch(self, sizes: dict[str, int]) -> Batch:
        if (key := tuple(sizes.values())) not in self._batches:
            objective, constraints, equalities = (_box(*entry) for entry in sizes.items())
            problem = Problem(
                objective, constraints=constraints, equalities=equalities, **self._statement
            )
            self._batches[key] = Batch(prepare(problem, **self._options), self._key, 1)
        return self._batches[key]

    def __getstate__(self) -> dict[str, Any]:
        standing = self._standing._replace(state=jax.device_get(self._standing.state))
        return vars(self) | {"_standing": standing, "_batches": {}}

    def __repr__(self) -> str:
        best = self._standing.best
        told = (
            "nothing told"
            if best is None
            else f"{best.evaluations:,} told, best value {best.value:.12g}"
        )
        return f"<AskTell: {told}{', done' * self.done}>"


def _table(role: str, told: Any, rows: int) -> np.ndarray:
    if told is None and role != "values":
        return np.zeros((rows, 0))
    table = checks.real_array(role, told)
    if role != "values" and np.asarray(told).dtype == bool:
        raise InputError(f"{role} must be numbers, not True or False: write a <= b as a - b")
    if table.ndim > 2 or len(np.atleast_1d(table)) != rows:
        raise InputError(
            f"{rows} points were asked, so {role} must have {rows} rows, not shape {table.shape}. "
            "Nothing was changed. Tell NaN for an evaluation that failed"
        )
    return table.reshape(rows, table.size // rows)
