"""`optimize`: from a user's arguments to the driver's plan."""

import time
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from jaxrel import _batching, algorithms, problems
from jaxrel._execution import execute
from jaxrel._runs import Runs
from jaxrel.kernels import checks, random
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.search import driver
from jaxrel.kernels.search.contract import Algorithm
from jaxrel.kernels.search.history import slots_for
from jaxrel.problems.problem import Problem, as_task, learn_shapes, legal_box


def optimize(
    problem: Problem | str,
    algorithm: Algorithm | str = "lshade",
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
        >>> runs = jaxrel.optimize("rrap/series", "lshade", runs=4, evaluations=45_000)
        >>> round(runs.best.value, 9)
        0.931682388
    """
    began = time.perf_counter()
    problem, algorithm = _as_problem(problem), _as_algorithm(algorithm)
    runs, real = checks.whole_number("runs", runs), _precision(dtype)
    if population is None:
        population = max(algorithm.default_population(problem.dim), algorithm.min_population)
    label = f"the population of {type(algorithm).__name__}"
    population = checks.whole_number(label, population, algorithm.min_population, 2**28)
    _batching.require_memory(
        100 * population * problem.dim, f"a population of {population:,} in {problem.dim} variables"
    )
    if iterations is None and evaluations is None:
        iterations, evaluations, usual_stall = algorithm.default_budget(problem.dim)
        stall = usual_stall if stall is None else stall
    sign = -1 if problem.maximize else 1
    limits: tuple[Any, ...] = (
        _limit("iterations", iterations, 0),
        _limit("evaluations", evaluations, 1),
        np.float64(-np.inf if target is None else sign * checks.real_number("target", target)),
        _limit("stall", stall, 1),
        np.float64(checks.real_number("stall_tolerance", stall_tolerance, 0)),
    )
    if limits[1] < population:
        raise InputError(
            f"evaluations is {evaluations}, too few for the first population of {population}: "
            "raise it, or ask for a smaller population"
        )
    if penalty is not None:
        penalty = checks.real_number("penalty", penalty, 0, float(np.finfo(real).max), strict=True)
    slots = slots_for(checks.whole_number("history", history, 2, 2**24))
    diversity, key = checks.flag("diversity", diversity), random.key(seed)
    beginning = _beginning(problem, start, population, real)

    learn_shapes(problem, lambda: _first_point(problem, key, beginning))
    plan = driver.Plan(
        jax.tree.map(lambda number: _as_data(number, real), algorithm),
        as_task(problem, real, penalty),
        driver.Limits(*limits),
        *beginning,
        history_slots=slots,
        logs_diversity=diversity,
        logs_points=False,
    )
    return execute(problem, algorithm, plan, key, runs, progress, began)


def _as_problem(problem: Any) -> Problem:
    problem = problems.get(problem) if isinstance(problem, str) else problem
    if not isinstance(problem, Problem):
        raise InputError(
            "problem must be a catalogue name or a jaxrel.Problem(objective, lower, upper), "
            f"not {problem!r}"
        )
    return problem


def _as_algorithm(algorithm: Any) -> Algorithm:
    if isinstance(algorithm, str):
        return algorithms.get(algorithm)
    if isinstance(algorithm, type) and issubclass(algorithm, Algorithm):
        return algorithm()
    if not isinstance(algorithm, Algorithm):
        raise InputError(
            f"algorithm must be a name or a jaxrel.algorithms.Algorithm, not {algorithm!r}"
        )
    return algorithm


def _precision(dtype: Any) -> np.dtype:
    for real in (np.dtype("float64"), np.dtype("float32")):
        if dtype in (real.name, real.type, getattr(jax.numpy, real.name)):
            return real
    raise InputError(f"dtype must be 'float64' or 'float32', not {dtype!r}")


def _limit(name: str, value: Any, least: int) -> np.int64:
    return np.int64(driver.UNLIMITED if value is None else checks.whole_number(name, value, least))


def _as_data(number: Any, real: np.dtype) -> np.ndarray:
    array = np.asarray(number)
    return array.astype(real) if array.dtype.kind == "f" else array


def _beginning(problem: Problem, start: Any, population: int, real: np.dtype) -> tuple[Any, ...]:
    """The given rows of the first population, and the box that the others are drawn from."""
    lower, upper = legal_box(problem, real)
    given = np.full((population, problem.dim), np.nan, real)
    if start is not None:
        points = np.atleast_2d(checks.real_array("start", start))
        if points.shape[1:] != (problem.dim,) or len(points) > population:
            raise InputError(
                f"start must be a point of {problem.dim} numbers, or up to {population} such "
                f"rows, not shape {np.shape(start)}"
            )
        faults = {
            "is outside its bounds": ~((problem.lower <= points) & (points <= problem.upper)),
            "must be a whole number": problem.integer & (points != np.round(points)),
        }
        for fault, where in faults.items():
            for row, column in np.argwhere(where):
                name = problem.variable_names[column]
                raise InputError(f"start has {name} = {points[row, column]}, which {fault}")
        given[: len(points)] = np.clip(points.astype(real), lower, upper)
    sides = problem.start_box or (lower, upper)
    return given, *(np.clip(side.astype(real), lower, upper) for side in sides)


def _first_point(problem: Problem, key: jax.Array, beginning: tuple[Any, ...]) -> np.ndarray:
    point = jax.jit(driver.first_population)(random.fold_in(key, 0), *beginning)[0]
    return np.where(problem.integer, np.round(point), point).astype(np.float64)
