"""`AskTell`: a run whose points the caller evaluates.

The run is that of a black box, whose journal is filled in by hand.
"""

import copy
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxrel._optimize.batch import Batch
from jaxrel._optimize.first_population import Initialisation, first_points
from jaxrel._optimize.group import Group
from jaxrel._optimize.options import USUAL_HISTORY, RunOptions
from jaxrel._optimize.planning import prepare, refuse_transform
from jaxrel._optimize.runs import Run, run_at
from jaxrel.kernels import random
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.jax_config import entry_point
from jaxrel.kernels.search.contract import Algorithm
from jaxrel.kernels.types import Seed
from jaxrel.problems.black_box import black_box
from jaxrel.problems.journal import Call, keys_of
from jaxrel.problems.problem import Problem
from jaxrel.problems.returned import real_values
from jaxrel.problems.simulation import Simulation, readings


@functools.cache
def _functions(constraints: int, equalities: int) -> Simulation:
    """All searches share these, and so their compiled code. The box itself is never called."""
    return readings(
        black_box(np.asarray, size=1 + constraints + equalities), constraints, equalities
    )


class AskTell:
    """One run whose points you evaluate yourself, in a laboratory or a queue of cluster jobs.

    It asks for the points that `optimize` would give to a black box with the same seed, and finds
    the same result. The bounds, ``integer``, ``maximize``, ``equality_tolerance``, ``noisy`` and
    ``choices`` are as in `Problem`, and the other arguments as in `optimize`. It can be pickled at any moment, and
    carried on later with the same release.

    Examples:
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
        seed: Seed = 0,
        start: ArrayLike | None = None,
        target: float | None = None,
        stall: int | None = None,
        stall_tolerance: float = 0.0,
        penalty: float | None = None,
        polish: bool | None = None,
        noisy: bool = False,
        choices: Mapping[Any, ArrayLike] | None = None,
    ) -> None:
        options = RunOptions.from_arguments(locals())._replace(history=USUAL_HISTORY)
        refuse_transform("AskTell", lower, upper, algorithm, seed, options)
        stated = Problem(
            _functions(0, 0).objective,
            lower,
            upper,
            None,
            integer,
            maximize,
            equality_tolerance=equality_tolerance,
            noisy=noisy,
            choices=choices,
        )
        setup = prepare(stated, algorithm, options)
        self._key = np.asarray(random.key(seed))
        self._algorithm = setup.algorithm
        self._options = copy.deepcopy(options)
        fields = ("lower", "upper", "integer", "maximize", "equality_tolerance", "noisy", "choices")
        self._statement = {name: getattr(stated, name) for name in fields}
        first = Initialisation(setup.plan.given, setup.plan.start_lower, setup.plan.start_upper)
        points = first_points(self._key, first, stated)
        if setup.plan.task.admit is not None:  # a run with a memory asks for each point only once
            _, first_rows = np.unique(np.array(keys_of(points), object), return_index=True)
            points = points[np.sort(first_rows)]
        self._points: np.ndarray | None = points  # the next question, or None at the end
        self._asked = False
        self._sizes: dict[str, int] | None = None  # of each role, which the first answers show
        self._best: Run | None = None
        self._group: Group | None = None
        self._batch: Batch | None = None

    @property
    def done(self) -> bool:
        """Whether the run has ended, so that there is nothing more to ask."""
        return self._points is None

    @property
    def best(self) -> Run:
        """The best point told so far. Its status is "running" until the run is `done`."""
        if self._best is None:
            raise InputError("there is no best point until the first values are told")
        return copy.deepcopy(self._best)

    def ask(self) -> np.ndarray:
        """The points to evaluate next, shape (rows, dim). Asking again gives the same points.

        Each is within the bounds, is whole where it must be, and counts toward the budget.
        """
        if self._points is None:
            raise InputError(f"the run has ended, with the status {self.best.status!r}: read best")
        self._asked = True
        return self._points.copy()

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
        if not self._asked or self._points is None:
            raise InputError(
                "no points are waiting for values: each tell must follow an ask. Nothing was changed"
            )
        given = {"values": values, "constraints": constraints, "equalities": equalities}
        answers = {role: _table(role, told, len(self._points)) for role, told in given.items()}
        sizes = {role: table.shape[1] for role, table in answers.items()}
        for role, size in (self._sizes or {"values": 1}).items():
            if sizes[role] != size:
                raise InputError(
                    f"each point must have {size} of {role}, not {sizes[role]}. Nothing was changed"
                )
        self._answer_and_advance(sizes, np.hstack(list(answers.values())))

    def _answer_and_advance(self, sizes: dict[str, int], table: np.ndarray) -> None:
        """Answer the open question, and go on until there is another or the run ends."""
        if self._batch is None or sizes != self._sizes:
            functions = _functions(sizes["constraints"], sizes["equalities"])._asdict()
            problem = Problem(**functions, **self._statement)
            setup = prepare(problem, self._algorithm, self._options)
            self._batch = Batch(setup, self._key, 1).start()
        batch = self._batch
        questions: list[np.ndarray | None] = []  # the points of each call, or None once answered

        def source(call: Call) -> None:
            questions.append(call.points)
            # If a tell was interrupted, the journal may have its answers already.
            if len(questions) == 1 and self._is_asked(call.points):
                call.take_in(slice(None), table)
                questions[0] = None

        inputs = batch.inputs(batch.layout.workers[0], np.arange(batch.layout.width))
        self._group = self._group or Group(batch.setup, inputs.numbers == 0)
        best = run_at(self._group.columns(batch.setup, batch.pipeline, inputs, source), 0)
        points = next((points for points in questions if points is not None), None)
        # One statement, so that a Ctrl-C is unlikely to leave only some of them changed.
        self._points, self._asked, self._sizes, self._best = points, False, sizes, best

    def _is_asked(self, points: np.ndarray) -> bool:
        return self._points is not None and np.array_equal(points, self._points)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_batch": None}

    def __repr__(self) -> str:
        best = self._best
        told = (
            "nothing told"
            if best is None
            else f"{best.evaluations:,} told, best value {best.value:.12g}"
        )
        return f"<AskTell: {told}, done>" if self.done else f"<AskTell: {told}>"


def _table(role: str, told: ArrayLike | None, rows: int) -> np.ndarray:
    if told is None and role != "values":
        return np.zeros((rows, 0))
    table = np.asarray(real_values(f"the model behind {role}", told, margin=role != "values"))
    if table.ndim > 2 or len(np.atleast_1d(table)) != rows:
        raise InputError(
            f"{rows} points were asked, so {role} must have {rows} rows, not shape {table.shape}. "
            "Nothing was changed. Tell NaN for an evaluation that failed"
        )
    return table.reshape(rows, table.size // rows)
