"""`optimize`, the entry point for optimisation."""

import time
from typing import Any

from numpy.typing import ArrayLike, DTypeLike

from jaxrel._optimize.batch import Batch
from jaxrel._optimize.planning import prepare, refuse_transform
from jaxrel._optimize.runs import Runs, as_runs
from jaxrel.kernels import checks, random
from jaxrel.kernels.jax_config import entry_point
from jaxrel.kernels.search.contract import Algorithm
from jaxrel.problems.problem import Problem


@entry_point
def optimize(
    problem: Problem | str,
    algorithm: Algorithm | str = "auto",
    *,
    runs: int = 1,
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
    dtype: DTypeLike = "float64",
    history: int = 512,
    diversity: bool = False,
    progress: bool | None = None,
) -> Runs:
    """Run an algorithm on a problem many times, on every core or accelerator.

    Run k depends on the seed and k alone, so asking for more runs leaves the earlier ones as
    they were. What is not given takes the algorithm's own default.

    Args:
        problem: A `Problem`, or a name from `jaxrel.problems.names`.
        algorithm: An `Algorithm`, or a name from `jaxrel.algorithms.names`.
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
        polish: Spend the last part of the budget on gradient steps and integer moves from the
            best point. By default only "auto" does, so that named algorithms stay as published.
        dtype: "float64" or "float32". After a float32 search, the points of each run's history
            are evaluated again in float64, uncounted, and the best of those is the result.
        history: The most entries to keep per run.
        diversity: Record the population's diversity too.
        progress: Whether to show a progress bar. By default long work shows one on a terminal.

    Raises:
        InputError: An argument is not acceptable, or a function cannot be traced.
        BlackBoxError: A black box raised an exception.

    Example:
        >>> import jaxrel
        >>> runs = jaxrel.optimize("rrap/series", runs=4)
        >>> round(runs.best.value, 9)
        0.931682388
    """
    began = time.perf_counter()
    numbers = (runs, population, iterations, evaluations, seed, start, target, stall, penalty)
    refuse_transform("optimize", numbers, stall_tolerance)
    runs, key = checks.whole_number("runs", runs), random.key(seed)
    setup = prepare(
        problem,
        algorithm,
        population=population,
        iterations=iterations,
        evaluations=evaluations,
        key=key,
        start=start,
        target=target,
        stall=stall,
        stall_tolerance=stall_tolerance,
        penalty=penalty,
        polish=polish,
        dtype=dtype,
        history=history,
        diversity=diversity,
    )
    refuse_transform("optimize", setup.plan)
    return as_runs(setup, *Batch(setup, key, runs).complete(progress, began))
