"""`optimize`, the entry point for optimisation."""

import contextlib
import copy
import dataclasses
import functools
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from jaxrel._optimize.batch import Batch
from jaxrel._optimize.checkpoint import Checkpoint
from jaxrel._optimize.external_batch import batch_class
from jaxrel._optimize.options import RunOptions
from jaxrel._optimize.planning import Setup, prepare, refuse_transform
from jaxrel._optimize.runs import Runs, result_fields
from jaxrel.kernels import background, checks, random
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.compiler.machine import require_memory
from jaxrel.kernels.jax_config import entry_point
from jaxrel.kernels.search.contract import Algorithm
from jaxrel.kernels.search.solution import RunStatus
from jaxrel.kernels.types import Seed
from jaxrel.problems.problem import Problem
from jaxrel.problems.traced_function import digests


@entry_point
def optimize(
    problem: Problem | str,
    algorithm: Algorithm | str = "auto",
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
    history: int = 512,
    diversity: bool = False,
    progress: bool | None = None,
    seconds: float | None = None,
    callback: Callable[[Runs], object] | None = None,
) -> Runs:
    """Run an algorithm on a problem many times, on every core or accelerator.

    Run k depends on the seed and k alone, so asking for more runs leaves the earlier ones as
    they were. What is not given takes the algorithm's own default. `sweep`, `solver` and
    `AskTell` take their options from this list.

    Args:
        problem: A `Problem`, or a name from `jaxrel.problems.names`.
        algorithm: An `Algorithm`, a name from `jaxrel.algorithms.names`, or what `external` gives.
        runs: How many independent runs to make.
        population: The size of the first population.
        iterations: Stop each run after this many.
        evaluations: Stop each run at exactly this many, the first population included. If both
            budgets are given, the first one spent ends the run.
        seed: A whole number, or a JAX key.
        start: One point, or several as rows, to put in every run's first population.
        target: Stop a run once it has a feasible value at least this good.
        stall: Stop a run after this many iterations without improvement.
        stall_tolerance: The relative gain that an improvement must exceed.
        penalty: Let the algorithm compare ``value + penalty * violation``. By default a smaller
            violation always wins. Either way the result is the best feasible point seen.
        polish: Spend the last part of the budget on gradient steps, on integer moves or on
            re-evaluating a noisy objective. By default only "auto" does, so that named algorithms stay as published.
        dtype: "float64" or "float32". After a float32 search, the points of each run's history
            are evaluated again in float64, uncounted, and the best of those is the result.
        history: The most entries to keep per run.
        diversity: Record the population's diversity too.
        progress: Whether to show a progress bar. By default long work shows one on a terminal.
        seconds: Stop all runs after this time, not counting the compiler's. It does not change how
            they spend their budget, and a call of a black box is never cut short.
        callback: Is given the `Runs` so far after each iteration. If it returns True, they stop.

    A run that was stopped has the status "stopped", and `Runs.resume` goes on with it. An exception
    or a Ctrl-C during the runs carries them as its attribute ``runs``.

    Raises:
        InputError: An argument is not acceptable, or a function cannot be traced.
        BlackBoxError: A black box raised an exception.

    Examples:
        >>> import jaxrel
        >>> runs = jaxrel.optimize("rrap/series", runs=4)
        >>> round(runs.best.value, 9)
        0.931682388
    """
    options = RunOptions.from_arguments(locals())
    refuse_transform("optimize", runs, seed, options)
    runs, key = checks.whole_number("runs", runs), random.key(seed)
    require_memory(200.0 * runs, f"the results of {runs:,} runs")
    # The runs may be resumed later, after the caller has changed the array of ``start``.
    options = copy.deepcopy(options)._replace(key=np.asarray(key))
    call = _ResumableCall(algorithm, options, Checkpoint(range(runs)))
    return call(problem, seconds, callback, progress)


@dataclasses.dataclass
class _ResumableCall:
    """A call of `optimize` with the work done on it. `Runs.resume` calls it again."""

    algorithm: Algorithm | str
    options: RunOptions
    checkpoint: Checkpoint
    fingerprint: object = None  # of the problem that the work was done on
    run_seconds: float = 0.0

    @entry_point
    def __call__(
        self,
        problem: Problem | str,
        seconds: float | None,
        callback: Callable[[Runs], object] | None,
        progress: bool | None,
    ) -> Runs:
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
        refuse_transform("optimize", setup.plan)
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

    def _runs_so_far(self, batch: Batch, began: float, compiled: float) -> Runs:
        columns = batch.columns_so_far(self.checkpoint)
        timing = batch.device_and_times(began, compiled)
        timing["run_seconds"] += self.run_seconds
        setup = batch.setup
        return Runs(
            **result_fields(columns),
            problem=setup.problem,
            algorithm=setup.algorithm,
            population=setup.population,
            polish=setup.polish,
            dtype=setup.plan.given.dtype.name,
            **timing,
            _sequel=None if self.checkpoint.done else self,
        )

    def _mark_stopped(self, runs: Runs) -> Runs:
        runs.status[runs.status == RunStatus.RUNNING.label] = RunStatus.STOPPED.label
        self.run_seconds = runs.run_seconds
        return runs


def _stops(callback: Callable[[Runs], object], runs: Runs) -> bool:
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
        goal.sign,
        goal.inequalities,
        goal.equalities,
        goal.noisy,
        goal.choices,
        float(task.equality_tolerance),
        list(setup.boxes.values()),
        setup.population,
        setup.plan.polishers,
    )
