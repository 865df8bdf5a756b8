"""From a user's arguments to the driver's plan, refusing what cannot be done."""

from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from jaxrel import _batching
from jaxrel.kernels import checks, random
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.search import driver
from jaxrel.kernels.search.contract import Algorithm
from jaxrel.kernels.search.descent import Descent
from jaxrel.kernels.search.history import slots_for
from jaxrel.kernels.search.integer_moves import IntegerMoves
from jaxrel.kernels.search.polish import Polisher
from jaxrel.problems.problem import Problem, as_task, learn_shapes, legal_box, traced_functions
from jaxrel.problems.tracing import as_data

# The gradient polish works on a square table with a row per constraint and two per variable.
_LARGEST_POLISH = 600


def population_for(
    problem: Problem, algorithm: Algorithm, population: int | None, evaluations: int | None
) -> int:
    """The population asked for, or else the algorithm's own."""
    if population is None:
        budget = algorithm.default_budget(problem.dim).evaluations
        budget = int(_limit("evaluations", budget if evaluations is None else evaluations, 1))
        population = max(
            algorithm._population_within(problem.dim, budget), algorithm.min_population
        )
    label = f"the population of {type(algorithm).__name__}"
    population = checks.whole_number(label, population, algorithm.min_population, 2**28)
    _batching.require_memory(
        100 * population * problem.dim, f"a population of {population:,} in {problem.dim} variables"
    )
    return population


def plan_for(
    problem: Problem,
    algorithm: Algorithm,
    *,
    population: int,
    iterations: int | None = None,
    evaluations: int | None = None,
    key: Any = 0,
    start: ArrayLike | None = None,
    target: float | None = None,
    stall: int | None = None,
    stall_tolerance: float = 0.0,
    penalty: float | None = None,
    dtype: DTypeLike = "float64",
    history: int = 2,
    diversity: bool = False,
) -> driver.Plan:
    """Check the arguments of `optimize`, and turn them into data."""
    if algorithm._reads_costs and "_upgrade" not in vars(problem):
        raise InputError(
            f"{algorithm.name} spends a budget by the components' costs, and "
            f"{problem.name or 'this problem'} has none. Give it a jaxrel.Improvement, such as "
            "'vehicle/power', or use 'aoa', which is the same without that local search"
        )
    real, rows = precision(dtype), algorithm.first_size(population)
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
    if limits[1] < rows:
        raise InputError(
            f"evaluations is {evaluations}, too few for the first population of {rows}: "
            "raise it, or ask for a smaller population"
        )
    if penalty is not None:
        penalty = checks.real_number("penalty", penalty, 0, float(np.finfo(real).max), strict=True)
    slots = slots_for(checks.whole_number("history", history, 2, 2**24))
    diversity = checks.flag("diversity", diversity)
    beginning = _beginning(problem, start, rows, real)

    learn_shapes(problem, lambda: _first_point(problem, key, beginning))
    return driver.Plan(
        jax.tree.map(lambda number: as_data(number, real), algorithm),
        as_task(problem, real, penalty),
        driver.Limits(*limits),
        given=beginning[0],
        start_lower=beginning[1],
        start_upper=beginning[2],
        polisher=polisher_for(problem, algorithm, real)[0],
        history_slots=slots,
        logs_diversity=diversity,
        logs_points=False,
    )


def polisher_for(problem: Problem, algorithm: Algorithm, real: Any) -> tuple[Polisher | None, str]:
    """The polish that suits the problem, and a description of it or of why there is none."""
    if not algorithm.polish:
        return None, "none"
    if problem.noisy:
        return None, "none, as the objective is noisy"
    free = tuple(np.flatnonzero(~problem.integer).tolist())
    if not free:
        return IntegerMoves(problem.dim), IntegerMoves.description
    _, constraints, equalities = traced = traced_functions(problem, real)
    doubled = filter(None, (constraints, equalities, equalities))
    if 2 * len(free) + sum(function.program.size for function in doubled) > _LARGEST_POLISH:
        return None, "none, as there are too many variables and constraints"
    for mode in ("reverse", "forward"):
        if all(function.program.differentiates(mode) for function in filter(None, traced)):
            descent = Descent(free, bool(problem.integer.any()), mode)
            return descent, descent.description
    return None, "none, as JAX cannot differentiate the functions"


def precision(dtype: Any) -> np.dtype:
    """The working precision that ``dtype`` names."""
    for real in (np.dtype("float64"), np.dtype("float32")):
        if dtype in (real.name, real.type, getattr(jax.numpy, real.name)):
            return real
    raise InputError(f"dtype must be 'float64' or 'float32', not {dtype!r}")


def _limit(name: str, value: Any, least: int) -> np.int64:
    return np.int64(driver.UNLIMITED if value is None else checks.whole_number(name, value, least))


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
