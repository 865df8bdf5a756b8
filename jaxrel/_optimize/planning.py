"""From a user's arguments to the driver's plan, refusing what cannot be done."""

import collections
import copy
import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial
from numpy.typing import ArrayLike, DTypeLike

from jaxrel import algorithms, problems
from jaxrel._optimize.own_algorithm import checked_revision
from jaxrel._optimize.polishing import polishing_for
from jaxrel.kernels import checks, random
from jaxrel.kernels.algorithms.auto import Auto
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.compiler import programs
from jaxrel.kernels.compiler.machine import require_memory
from jaxrel.kernels.search import driver
from jaxrel.kernels.search.choices import chosen
from jaxrel.kernels.search.contract import Algorithm, check_traced_parameters
from jaxrel.kernels.search.history import slots_for
from jaxrel.kernels.search.solution import Goal
from jaxrel.kernels.search.task import Task
from jaxrel.problems import journal
from jaxrel.problems.problem import (
    Problem,
    as_task,
    choices_of,
    hooks_of,
    traced_functions_of,
    whole_in_search,
)
from jaxrel.problems.structural.limit_state import LimitState
from jaxrel.problems.traced_function import as_data
from jaxrel.problems.variables import as_places


class Setup(NamedTuple):
    """A problem and an algorithm, checked and traced, with the plan of their runs."""

    problem: Problem
    algorithm: Algorithm
    population: int
    polish: str  # which polish is used, or why none is
    plan: driver.Plan
    goal: Goal
    exact: Task | None  # the problem in float64, to check a search in float32
    boxes: dict[Any, int]  # each black box, and how many of the functions call it
    work: int  # roughly how many numbers an evaluation computes
    can_link: bool  # false if the algorithm differentiates the problem itself

    @property
    def residuals(self) -> int:
        return self.goal.inequalities + 2 * self.goal.equalities

    @property
    def calls_python(self) -> bool:
        return any(r.calls_python for r in traced_functions_of(self.plan.task) if r is not None)


def as_problem(problem: Any) -> Problem:
    problem = problems.get(problem) if isinstance(problem, str) else problem
    if isinstance(problem, LimitState):
        raise InputError(
            f"{problem.name or 'this'} is a limit state: use jaxrel.form, or `jaxrel reliability`"
        )
    if not isinstance(problem, Problem):
        raise InputError(
            "problem must be a catalogue name or a jaxrel.Problem(objective, lower, upper), "
            f"not {problem!r}"
        )
    return problem


def as_algorithm(algorithm: Any) -> Algorithm:
    """The algorithm that a name, a class or an instance stands for."""
    if isinstance(algorithm, str):
        return algorithms.get(algorithm)
    if isinstance(algorithm, type) and issubclass(algorithm, Algorithm):
        return algorithm()
    if not isinstance(algorithm, Algorithm):
        raise InputError(
            f"algorithm must be a name or a jaxrel.algorithms.Algorithm, not {algorithm!r}"
        )
    return algorithm


def _population(
    problem: Problem, algorithm: Algorithm, population: int | None, evaluations: int | None
) -> int:
    """The population asked for, or else the algorithm's own."""
    if population is None:
        checks.refuse_traced("with no population given, evaluations", evaluations)
        budget = (
            algorithm.default_budget(problem.dim).evaluations
            if evaluations is None
            else evaluations
        )
        budget = driver.UNLIMITED if budget is None else checks.whole_number("evaluations", budget)
        population = max(algorithm.population_within(problem.dim, budget), algorithm.min_population)
    label = f"the population of {type(algorithm).__name__}"
    population = checks.whole_number(label, population, algorithm.min_population, 2**28)
    require_memory(
        100 * population * problem.dim, f"a population of {population:,} in {problem.dim} variables"
    )
    return population


def prepare(problem: Any, algorithm: Any, **options: Any) -> Setup:
    """Check the arguments of `optimize`, and turn them into data."""
    setup = _prepared(problem, algorithm, **options)
    # Only a trace shows the black boxes, and it needs a first population.
    if isinstance(setup.algorithm, Auto) and setup.algorithm.batch < _workers(setup.boxes):
        algorithm = dataclasses.replace(setup.algorithm, batch=_workers(setup.boxes))
        return _prepared(setup.problem, algorithm, **options)
    return setup


def _workers(boxes: dict[Any, int]) -> int:
    return max((box.workers for box in boxes), default=1)


def _prepared(
    problem: Any,
    algorithm: Any,
    *,
    population: int | None = None,
    iterations: int | None = None,
    evaluations: int | None = None,
    key: Any = 0,
    start: ArrayLike | None = None,
    target: float | None = None,
    stall: int | None = None,
    stall_tolerance: float = 0.0,
    penalty: float | None = None,
    polish: bool | None = None,
    dtype: DTypeLike = "float64",
    history: int = 2,
    diversity: bool = False,
    remembers: bool = True,
) -> Setup:
    problem, algorithm = as_problem(problem), as_algorithm(algorithm)
    if polish is not None:
        algorithm = dataclasses.replace(algorithm, polish=polish)
    population = _population(problem, algorithm, population, evaluations)
    algorithm.check_domain(hooks_of(problem).domain, problem.name or "this problem")
    real, rows = precision(dtype), algorithm.first_size(population)
    if iterations is None and evaluations is None:
        iterations, evaluations, usual_stall = algorithm.default_budget(problem.dim)
        stall = usual_stall if stall is None else stall
    sign, conditions = -1 if problem.maximize else 1, checks.Conditions()

    def limit(name: str, value: Any, least: int) -> Any:
        return conditions.whole_number(name, driver.UNLIMITED if value is None else value, least)

    target = -np.inf if target is None else sign * conditions.real_number("target", target)
    limits = driver.Limits(
        limit("iterations", iterations, 0),
        limit("evaluations", evaluations, 1),
        as_data(target, np.float64),
        limit("stall", stall, 1),
        as_data(conditions.real_number("stall_tolerance", stall_tolerance, 0), np.float64),
    )
    conditions.refuse(
        limits.evaluations < rows,
        lambda: (
            f"evaluations is {evaluations}, too few for the first population of {rows}: "
            "raise it, or ask for a smaller population"
        ),
    )
    if penalty is not None:
        largest = float(np.finfo(real).max)
        penalty = as_data(conditions.real_number("penalty", penalty, 0, largest, strict=True), real)
    check_traced_parameters(algorithm, conditions)
    slots = slots_for(checks.whole_number("history", history, 2, 2**24))
    diversity = checks.flag("diversity", diversity)
    given = _given(problem, start, rows, conditions)

    def first_point(lower: Any, upper: Any) -> np.ndarray:
        beginning = _beginning(problem, given, lower, upper)
        if checks.is_traced(beginning):
            raise InputError("say how many values the black box returns: black_box(..., size=)")
        with jax.ensure_compile_time_eval():
            return first_points(key, beginning, problem)[0]

    task = as_task(problem, real, first_point)
    if task.valid is not None:
        conditions.refuse(~task.valid)
    traced_functions = list(filter(None, traced_functions_of(task)))
    boxes = dict(
        collections.Counter(
            box for traced_function in traced_functions for box in traced_function.boxes
        )
    )
    inequalities, equalities = (part.size if part else 0 for part in traced_functions_of(task)[1:])
    names, count = problem.constraint_names, inequalities + equalities
    if names is not None and len(names) != count:
        raise InputError(f"constraint_names has {len(names)} names for {count} constraints")
    if boxes and any((own != own.astype(real)).any() for own in problem.choices.values()):
        raise InputError(
            f"{real} would give the black box other values than its choices: use float64"
        )
    if not boxes:  # compiled code would compute the objective all the same
        task = task._replace(constraints_first=None)
    elif remembers and isinstance(algorithm, Auto) and not problem.noisy:
        task = task._replace(admit=Partial(journal.admit))
    stages, description, unpolished = polishing_for(
        problem, task, count + equalities, algorithm, population, _workers(boxes)
    )
    goal = Goal(
        sign,
        limits.target,
        inequalities,
        equalities,
        problem.noisy,
        choices_of(problem),
        int(unpolished),
    )
    checked = real != np.float64 and not (boxes or problem.noisy)
    plan = driver.Plan(
        jax.tree.map(lambda number: as_data(number, real), algorithm),
        task._replace(penalty=penalty, valid=conditions.hold, inequalities=np.int64(inequalities)),
        limits,
        *_beginning(problem, given, task.lower, task.upper),
        stores_rounded=np.bool_(algorithm.round_integers),
        polishers=stages,
        estimates=problem.noisy and bool(stages),
        history_slots=slots,
        logs_diversity=diversity,
        logs_points=checked,
    )
    if type(algorithm).__module__.startswith("jaxrel."):
        can_link, plain = True, copy.copy(plan.algorithm)
        vars(plain)["round_integers"] = False  # the plan has it as data
        plan = dataclasses.replace(plan, algorithm=plain)
    else:
        revision, can_link = checked_revision(plan, bool(boxes))
        plan = dataclasses.replace(plan, revision=revision)
    if real == np.float64 and any(
        traced_function.reads_float32 for traced_function in traced_functions
    ):
        checks.warn_of_low_precision(f"a function of {problem.name or 'the problem'} reads")
    exact = as_task(problem, np.float64) if checked else None
    work = sum(traced_function.work for traced_function in traced_functions)
    return Setup(
        problem, algorithm, population, description, plan, goal, exact, boxes, work, can_link
    )


def refuse_transform(name: str, *numbers: Any) -> None:
    """Refuse a call from inside ``jit``, ``vmap`` or ``grad``, for work that the host drives."""
    if checks.within_transform(numbers):
        raise InputError(
            f"{name} cannot run inside jit, vmap or grad. Use jaxrel.solver, which is a pure "
            "function, or jaxrel.sweep for many cases of one problem"
        )


def precision(dtype: Any) -> np.dtype:
    """The working precision that ``dtype`` names."""
    for real in (np.dtype("float64"), np.dtype("float32")):
        if dtype in (real.name, real.type, getattr(jax.numpy, real.name)):
            return real
    raise InputError(f"dtype must be 'float64' or 'float32', not {dtype!r}")


def _given(problem: Problem, start: Any, population: int, conditions: checks.Conditions) -> Any:
    """The first population, with NaN in the rows that are to be drawn."""
    if start is None:
        return np.full((population, problem.dim), np.nan)
    xp = checks.arrays_for(start)
    points = xp.atleast_2d(checks.numbers("start", start))
    if points.shape[1:] != (problem.dim,) or len(points) > population:
        raise InputError(
            f"start must be a point of {problem.dim} numbers, or up to {population} such "
            f"rows, not shape {jax.numpy.asarray(start).shape}"
        )

    def entry(row: int, column: int) -> str:
        return f"start has {problem.variable_names[column]} = {points[row, column]}, which"

    inside = (problem.lower <= points) & (points <= problem.upper)
    conditions.refuse(~inside, lambda *at: f"{entry(*at)} is outside its bounds")
    fractional = problem.integer & (points != xp.round(points))
    conditions.refuse(fractional, lambda *at: f"{entry(*at)} must be a whole number")
    for index, values in problem.choices.items():
        unlisted = ~xp.isin(points, values) & (np.arange(problem.dim) == index)
        conditions.refuse(unlisted, lambda *at: f"{entry(*at)} is not one of its choices")
    return xp.concatenate(
        [
            as_places(problem.choices, points),
            np.full((population - len(points), problem.dim), np.nan),
        ]
    )


def _beginning(problem: Problem, given: Any, lower: Any, upper: Any) -> tuple[Any, Any, Any]:
    """The given rows, and the box that the others are drawn from, within the legal bounds."""

    def legal(part: Any) -> Any:
        if not checks.is_traced(part) and np.isnan(part).all():  # the same for any bounds
            return part.astype(lower.dtype)
        return checks.arrays_for(part, lower).clip(part.astype(lower.dtype), lower, upper)

    low, high = lower, upper
    if problem.start_box:
        low, high = (legal(as_places(problem.choices, side)) for side in problem.start_box)
    return legal(given), low, high


@programs.jit
def _first_population(key: Any, whole: Any, *beginning: Any) -> jax.Array:
    points = driver.first_population(random.fold_in(key, 0), *beginning)
    return jax.numpy.where(whole, jax.lax.round(points), points)


def first_points(key: Any, beginning: tuple[Any, ...], problem: Problem) -> np.ndarray:
    """The points that run 0 evaluates first."""
    points = np.asarray(_first_population(key, whole_in_search(problem), *beginning))
    return chosen(choices_of(problem), points, np).astype(np.float64)
