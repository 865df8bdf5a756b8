"""From a user's arguments to the driver's plan, refusing what cannot be done."""

import collections
import copy
import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrel import algorithms, problems
from jaxrel._optimize.first_population import first_points, given_points, initialisation
from jaxrel._optimize.objectives import require_suited
from jaxrel._optimize.options import RunOptions
from jaxrel._optimize.own_algorithm import checked_step_digest
from jaxrel._optimize.polishing import polishing_for
from jaxrel.kernels import checks
from jaxrel.kernels.algorithms.auto import Auto
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.compiler.machine import require_memory
from jaxrel.kernels.search import driver
from jaxrel.kernels.search.budget_checkpoints import BudgetCheckpoints
from jaxrel.kernels.search.contract import Algorithm, check_traced_parameters
from jaxrel.kernels.search.history import slots_for
from jaxrel.kernels.search.solution import Goal
from jaxrel.kernels.search.task import Task
from jaxrel.kernels.types import AnyArray, Seed
from jaxrel.problems import journal
from jaxrel.problems.black_box import BlackBox
from jaxrel.problems.function_data import as_data
from jaxrel.problems.problem import (
    Problem,
    as_task,
    choices_of,
    hooks_of,
    sign_of,
    traced_functions_of,
)
from jaxrel.problems.structural.limit_state import LimitState

AlgorithmLike = Algorithm | type[Algorithm] | str
Boxes = dict[BlackBox, int]  # each black box, and how many of the problem's functions call it

_DEFAULTS = RunOptions()


class Setup(NamedTuple):
    """A problem and an algorithm, checked and traced, with the plan of their runs."""

    problem: Problem
    algorithm: Algorithm
    population: int
    polish: str  # which polish is used, or why none is
    plan: driver.Plan
    goal: Goal
    exact: Task | None  # the problem in float64, to check a search in float32 or a user's front
    boxes: Boxes
    work: int  # roughly how many numbers an evaluation computes
    can_link: bool  # false if the algorithm differentiates the problem itself

    @property
    def residuals(self) -> int:
        """How many values must be at most 0. An equality gives two."""
        return self.goal.inequalities + 2 * self.goal.equalities

    @property
    def reply_rows(self) -> int:
        """How many numbers an evaluation gives."""
        return self.problem.objectives + self.residuals

    @property
    def calls_python(self) -> bool:
        functions = filter(None, traced_functions_of(self.plan.task))
        return any(function.calls_python for function in functions)


def as_problem(problem: object) -> Problem:
    """The problem that a catalogue name or an instance stands for."""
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


def as_algorithm(algorithm: object) -> Algorithm:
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


def prepare(
    problem: Problem | str,
    algorithm: AlgorithmLike,
    options: RunOptions = _DEFAULTS,
    /,
    **changes: Any,
) -> Setup:
    """Check the options, trace the problem, and turn both into a plan whose numbers are all data.

    Keyword arguments replace fields of ``options``.
    """
    options = options._replace(**changes)
    setup = _setup(as_problem(problem), as_algorithm(algorithm), options)
    # Auto's population depends on the black boxes' workers. Only a trace shows those, and a trace
    # needs a first population, so the setup is made again.
    workers = _most_workers(setup.boxes)
    if isinstance(setup.algorithm, Auto) and setup.algorithm.batch < workers:
        return _setup(setup.problem, dataclasses.replace(setup.algorithm, batch=workers), options)
    return setup


def _most_workers(boxes: Boxes) -> int:
    return max((box.workers for box in boxes), default=1)


def _setup(problem: Problem, algorithm: Algorithm, options: RunOptions) -> Setup:
    # Check the options. A fault in a traced number cannot raise, so `conditions` collects those.
    conditions = checks.Conditions()
    if options.polish is not None:
        algorithm = dataclasses.replace(algorithm, polish=options.polish)
    require_suited(problem, algorithm, options)
    population = _population(problem, algorithm, options.population, options.evaluations)
    algorithm.check_domain(hooks_of(problem).domain, problem.name or "this problem")
    dtype, first_rows = precision(options.dtype), algorithm.first_size(population)
    limits = _limits(problem, algorithm, options, first_rows, conditions)
    penalty = _penalty(options.penalty, dtype, conditions)
    check_traced_parameters(algorithm, conditions)
    history_slots = slots_for(checks.whole_number("history", options.history, 2, 2**24))
    logs_diversity = checks.flag("diversity", options.diversity)
    given = given_points(problem, options.start, first_rows, conditions)

    # Trace the problem, which shows its constraints and its black boxes.
    task = _trace_problem(problem, dtype, given, options.key, conditions)
    functions = list(filter(None, traced_functions_of(task)))
    inequalities, equalities = _count_constraints(problem, task)
    boxes = dict(collections.Counter(box for function in functions for box in function.boxes))
    if not boxes:  # compiled code would compute the objective at infeasible points all the same
        task = task._replace(constraints_first=None)
    else:
        _refuse_inexact_choices(problem, dtype)
        if options.remembers and isinstance(algorithm, Auto) and not problem.noisy:
            task = task._replace(admit=Partial(journal.admit))

    # Make the plan.
    if options.checkpoints is not None:
        counts, solved = options.checkpoints
        solved_cost = as_data(_sign(problem) * solved, np.float64)
        task = task._replace(checkpoints=BudgetCheckpoints(np.asarray(counts), solved_cost))
    residuals = inequalities + 2 * equalities
    polish = polishing_for(problem, task, residuals, algorithm, population, _most_workers(boxes))
    is_built_in = type(algorithm).__module__.startswith("jaxrel.")
    # A front is read from the algorithm's state, where a user's step may have stored anything.
    is_in_doubt = dtype != np.float64 or (options.fronts and not is_built_in)
    checks_in_float64 = is_in_doubt and not (boxes or problem.noisy)
    plan = driver.Plan(
        jax.tree.map(lambda number: as_data(number, dtype), algorithm),
        task._replace(penalty=penalty, valid=conditions.hold, inequalities=np.int64(inequalities)),
        limits,
        *initialisation(problem, given, task.lower, task.upper),
        stores_rounded=np.bool_(algorithm.round_integers),
        polishers=polish.stages,
        estimates=problem.noisy and bool(polish.stages),
        history_slots=history_slots,
        logs_diversity=logs_diversity,
        logs_points=checks_in_float64 and not options.fronts,
        records=options.records,
    )
    if is_built_in:
        plan, can_link = _without_rounding_option(plan), True
    else:
        step_digest, can_link = checked_step_digest(plan, bool(boxes))
        plan = dataclasses.replace(plan, step_digest=step_digest)
    if dtype == np.float64 and any(function.reads_float32 for function in functions):
        checks.warn_of_low_precision(f"a function of {problem.name or 'the problem'} reads")
    goal = Goal(
        sign=_sign(problem),
        target=limits.target,
        inequalities=inequalities,
        equalities=equalities,
        noisy=problem.noisy,
        choices=choices_of(problem),
        unpolished=int(polish.status),
    )
    return Setup(
        problem=problem,
        algorithm=algorithm,
        population=population,
        polish=polish.description,
        plan=plan,
        goal=goal,
        exact=as_task(problem, np.float64) if checks_in_float64 else None,
        boxes=boxes,
        work=sum(function.work for function in functions),
        can_link=can_link,
    )


def _sign(problem: Problem) -> int:
    return int(sign_of(problem).flat[0])


def _limits(
    problem: Problem,
    algorithm: Algorithm,
    options: RunOptions,
    first_rows: int,
    conditions: checks.Conditions,
) -> driver.Limits:
    """The stopping rules. With no budget given, those are the algorithm's own."""
    iterations, evaluations, stall = options.iterations, options.evaluations, options.stall
    if iterations is None and evaluations is None:
        iterations, evaluations, usual_stall = algorithm.default_budget(problem.dim)
        stall = usual_stall if stall is None else stall

    def limit(name: str, value: int | None, least: int) -> Any:
        return conditions.whole_number(name, driver.UNLIMITED if value is None else value, least)

    target: float | Array = -np.inf
    if options.target is not None:
        target = _sign(problem) * conditions.real_number("target", options.target)
    limits = driver.Limits(
        limit("iterations", iterations, 0),
        limit("evaluations", evaluations, 1),
        as_data(target, np.float64),
        limit("stall", stall, 1),
        as_data(conditions.real_number("stall_tolerance", options.stall_tolerance, 0), np.float64),
    )
    conditions.refuse(
        limits.evaluations < first_rows,
        lambda: (
            f"evaluations is {evaluations}, too few for the first population of {first_rows}: "
            "raise it, or ask for a smaller population"
        ),
    )
    return limits


def _penalty(
    penalty: float | None, dtype: np.dtype, conditions: checks.Conditions
) -> AnyArray | None:
    if penalty is None:
        return None
    largest = float(np.finfo(dtype).max)
    return as_data(conditions.real_number("penalty", penalty, 0, largest, strict=True), dtype)


def _trace_problem(
    problem: Problem, dtype: np.dtype, given: AnyArray, key: Seed, conditions: checks.Conditions
) -> Task:
    """A black box of unknown size is called at the first point of run 0, so that no call is wasted."""

    def first_point(lower: Array, upper: Array) -> np.ndarray:
        start = initialisation(problem, given, lower, upper)
        if checks.is_traced(start):
            raise InputError("say how many values the black box returns: black_box(..., size=)")
        with jax.ensure_compile_time_eval():
            return first_points(key, start, problem)[0]

    task = as_task(problem, dtype, first_point)
    if task.valid is not None:
        conditions.refuse(~task.valid)
    return task


def _count_constraints(problem: Problem, task: Task) -> tuple[int, int]:
    """How many inequalities and how many equalities there are. Their names must be as many."""
    inequalities, equalities = (part.size if part else 0 for part in traced_functions_of(task)[1:])
    names, count = problem.constraint_names, inequalities + equalities
    if names is not None and len(names) != count:
        raise InputError(f"constraint_names has {len(names)} names for {count} constraints")
    return inequalities, equalities


def _refuse_inexact_choices(problem: Problem, dtype: np.dtype) -> None:
    if any((values != values.astype(dtype)).any() for values in problem.choices.values()):
        raise InputError(
            f"{dtype} would give the black box other values than its choices: use float64"
        )


def _without_rounding_option(plan: driver.Plan) -> driver.Plan:
    """Reset the static ``round_integers``. The plan has it as data, so both values share a program."""
    algorithm = copy.copy(plan.algorithm)
    # `dataclasses.replace` would check the parameters again, which are arrays by now.
    object.__setattr__(algorithm, "round_integers", False)
    return dataclasses.replace(plan, algorithm=algorithm)


def refuse_transform(name: str, *numbers: object) -> None:
    """Refuse a call from inside ``jit``, ``vmap`` or ``grad``, for work that the host drives."""
    if checks.within_transform(numbers):
        raise InputError(
            f"{name} cannot run inside jit, vmap or grad. Use jaxrel.solver, which is a pure "
            "function, or jaxrel.sweep for many cases of one problem"
        )


def precision(dtype: object) -> np.dtype:
    """The working precision that ``dtype`` names."""
    for real in (np.dtype("float64"), np.dtype("float32")):
        if dtype in (real.name, real.type, getattr(jax.numpy, real.name)):
            return real
    raise InputError(f"dtype must be 'float64' or 'float32', not {dtype!r}")
