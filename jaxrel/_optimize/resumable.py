"""A call of `optimize` or `pareto` that can be stopped, and go on later."""

import contextlib
import copy
import dataclasses
import functools
import math
import time
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np

from jaxrel._optimize.batch import Batch
from jaxrel._optimize.checkpoint import Checkpoint
from jaxrel._optimize.external_batch import batch_class
from jaxrel._optimize.fronts import Fronts
from jaxrel._optimize.options import RunOptions
from jaxrel._optimize.planning import Setup, prepare, refuse_transform
from jaxrel._optimize.runs import Runs
from jaxrel.kernels import background, checks, random
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.compiler.machine import require_memory
from jaxrel.kernels.jax_config import entry_point
from jaxrel.kernels.search.contract import Algorithm
from jaxrel.kernels.search.solution import RunStatus
from jaxrel.kernels.types import Seed
from jaxrel.problems.problem import Problem
from jaxrel.problems.traced_function import digests

_Result = TypeVar("_Result", Runs, Fronts)


@dataclasses.dataclass
class ResumableCall(Generic[_Result]):
    """A call with the work done on it. The ``resume`` of its result calls it again.

    ``result_of(setup, columns, **about)`` makes the result. ``about`` has the fields that both kinds share.
    """

    result_of: Callable[..., _Result]
    algorithm: Algorithm | str
    options: RunOptions
    checkpoint: Checkpoint
    fingerprint: object = None  # of the problem that the work was done on
    run_seconds: float = 0.0

    @classmethod
    def begin(
        cls,
        result_of: Callable[..., _Result],
        algorithm: Algorithm | str,
        options: RunOptions,
        runs: int,
        seed: Seed,
    ) -> "ResumableCall[_Result]":
        refuse_transform(_name(options), runs, seed, options)
        runs, key = checks.whole_number("runs", runs), random.key(seed)
        require_memory(200.0 * runs, f"the results of {runs:,} runs")
        # The runs may be resumed later, after the caller has changed the array of ``start``.
        options = copy.deepcopy(options)._replace(key=np.asarray(key))
        return cls(result_of, algorithm, options, Checkpoint(range(runs)))

    @entry_point
    def __call__(
        self,
        problem: Problem | str,
        seconds: float | None,
        callback: Callable[[_Result], object] | None,
        progress: bool | None,
    ) -> _Result:
        began = time.perf_counter()
        seconds = (
            math.inf if seconds is None else checks.real_number("seconds", seconds, 0, strict=True)
        )
        if callback is not None and not callable(callback):
            raise InputError(f"callback must be a function of the runs so far, not {callback!r}")
        batch = self._batch(problem)
        results = functools.partial(self._runs_so_far, batch, began, batch.wait_until_compiled())
        stops = None if callback is None else lambda: _stops(callback, results())
        try:
            batch.run(self.checkpoint, progress, seconds, stops)
        except (Exception, KeyboardInterrupt) as error:
            if background.has_abandoned():  # the problem may never return
                raise
            with contextlib.suppress(Exception):  # a device at fault must not hide the first error
                error.runs = self._mark_stopped(results())  # type: ignore[union-attr]
                error.add_note(
                    "This error's .runs holds the runs so far, and .runs.resume() goes on."
                )
            raise
        return self._mark_stopped(results())

    def _batch(self, problem: Problem | str) -> Batch:
        setup = prepare(problem, self.algorithm, self.options)
        refuse_transform(_name(self.options), setup.plan)
        fingerprint = _fingerprint(setup)
        if self.fingerprint not in (None, fingerprint):
            raise InputError(
                "these runs are of another problem: only its black boxes may be mended. Its "
                "variables, its other functions, and its number of boxes and workers must stay"
            )
        self.algorithm, self.fingerprint = setup.algorithm, fingerprint
        count = len(self.checkpoint.numbers)
        return batch_class(setup)(
            setup, self.options.key, count, width=self.checkpoint.width
        ).start()

    def _runs_so_far(self, batch: Batch, began: float, compiled: float) -> _Result:
        columns = batch.columns_so_far(self.checkpoint)
        timing = batch.device_and_times(began, compiled)
        timing["run_seconds"] += self.run_seconds
        setup = batch.setup
        return self.result_of(
            setup,
            columns,
            problem=setup.problem,
            algorithm=setup.algorithm,
            population=setup.population,
            dtype=setup.plan.given.dtype.name,
            **timing,
            _sequel=None if self.checkpoint.done else self,
        )

    def _mark_stopped(self, runs: _Result) -> _Result:
        runs.status[runs.status == RunStatus.RUNNING.label] = RunStatus.STOPPED.label
        self.run_seconds = runs.run_seconds
        return runs


def _name(options: RunOptions) -> str:
    return "pareto" if options.fronts else "optimize"


def _stops(callback: Callable[[_Result], object], runs: _Result) -> bool:
    """Only True stops, and not a number that a function such as ``file.write`` returned."""
    answer = callback(runs)
    return answer is True or (
        getattr(answer, "dtype", None) == np.bool_ and bool(np.asarray(answer).all())
    )


def _fingerprint(setup: Setup) -> object:
    """All that must stay the same when runs are resumed. The code of a black box is left out."""
    task, goal = setup.plan.task, setup.goal
    variables = [np.asarray(part).tolist() for part in (task.lower, task.upper, task.integer)]
    functions: Any = task.objective, task.constraints, task.equalities
    pure = [
        (digests(f.traced_function), [n.tobytes() for n in f.data if isinstance(n, np.ndarray)])
        for f in functions
        if f is not None and not f.traced_function.boxes
    ]
    return (
        pure,
        variables,
        np.asarray(task.sign).tolist(),
        goal.inequalities,
        goal.equalities,
        goal.noisy,
        goal.choices,
        float(task.equality_tolerance),
        list(setup.boxes.values()),
        setup.population,
        setup.plan.polishers,
    )
