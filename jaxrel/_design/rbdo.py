"""`rbdo`, reliability-based design optimisation."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from jaxrel import problems
from jaxrel._design import discrete
from jaxrel._design.cases import CaseSolution, Checking, OfNumber, solve_cases, takes_number
from jaxrel._design.continuous import LocalOptimum, minimise_locally
from jaxrel._design.margins import Margins
from jaxrel._design.ordinary import Ordinary
from jaxrel._design.result import DesignResult, DesignStatus
from jaxrel._design.target_points import Condition, ReliabilityIndex, TargetPoint
from jaxrel._design.verifying import global_form, index_tolerance, indices_of, missed_conditions
from jaxrel._runtime.tasks import Task
from jaxrel._structural.resuming import resumable
from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.jax_config import entry_point
from jaxrel.problems.problem import Functions, Problem, whole_in_search
from jaxrel.problems.structural.design import DesignModel, DesignProblem, Targets

METHODS = ("pma", "ria", "sora")
_GLOBAL_CHECKS = 12
# Further starts after one that found no optimum, by whether the gradients are exact.
_RESTARTS = {True: 8, False: 2}
_LOCAL = "The search is local, so a cheaper design may lie elsewhere. More starts look for one."
_ALL_TRIED = "Every combination of the whole numbers and the choices was tried."
_SOME_TRIED = (
    "The whole numbers and the choices are the best that a search found, which is no proof."
)


@entry_point
def rbdo(
    cost: Callable[..., object] | DesignProblem | str,
    model: DesignModel | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    beta: Targets | None = None,
    *,
    method: str = "pma",
    constraints: Functions | None = None,
    equalities: Functions | None = None,
    integer: ArrayLike | None = None,
    choices: Mapping[int, ArrayLike] | Mapping[str, ArrayLike] | None = None,
    variable_names: Sequence[str] | None = None,
    start: ArrayLike | None = None,
    starts: int = 1,
    check: bool = False,
    correct: bool = False,
    sampling: str = "auto",
    cov: float | None = None,
    max_calls: int | None = None,
    seed: int = 0,
) -> DesignResult:
    """Find the cheapest design at which every failure mode has a reliability index of at least β.

    Gradients are exact if JAX can differentiate the model, and otherwise come from differences. The
    design is checked by the global search of `form`. If that finds a design point which the local
    searches missed, the search goes on with it.

    Args:
        cost: A function of the design d. It may instead be a whole `DesignProblem` from a model file,
            or a catalogue name such as "rbdo/youn-choi".
        model: ``model(d)`` gives the `LimitState` at d. The design may enter its constants, the
            parameters of its variables, or g itself. Parameters that are arrays are load cases, and
            each gets a design of its own.
        lower: The lower bounds of d. If both bounds are numbers, d is a number too.
        upper: The upper bounds.
        beta: The target, an array of targets, or a dict with either for each mode.
        method: "pma" requires g >= 0 on the sphere of radius β (Tu, Choi and Park 1999). "ria"
            constrains FORM's index itself. "sora" alternates PMA's search with an optimisation in which
            its points are frozen (Du and Chen 2004).
        constraints: Ordinary constraints on d, which hold when at most 0. They are stated as in
            `Problem`, and so are the next four arguments.
        equalities: Functions of d that must be 0.
        integer: One bool for each design variable, true where it takes whole values only.
        choices: For a design variable's index or name, the values that it may take.
        variable_names: Shown in tables and reports.
        start: The first design. By default it is the middle of the bounds.
        starts: CaseSearch from this many designs, and keep the best. The others are spread over the bounds.
        check: Sample each mode's failure probability at the design, and that of the whole structure.
        correct: Also shift FORM's targets until the sampled probabilities meet those asked for.
        sampling: The method of `failure_probability` for those samples.
        cov: Their coefficient of variation. By default 0.005, or 0.02 without exact gradients.
        max_calls: The cap on the calls of each sample.
        seed: Of the further starts, the global search and the samples.

    Examples:
        >>> import jaxrel
        >>> def model(d):
        ...     variables = {"R": jaxrel.Normal(d[0], 0.8), "S": jaxrel.Normal(2, 0.6)}
        ...     return jaxrel.LimitState(lambda R, S: R - S, variables)
        >>> best = jaxrel.rbdo(lambda d: 10 * d[0], model, [1], [9], beta=3.0)
        >>> best.x.round(6), round(best.value, 4), best.status
        (array([5.]), 50.0, 'converged')
    """
    statement = lower, upper, constraints, equalities, integer, choices, variable_names
    is_scalar = False
    if isinstance(cost, DesignProblem | str):
        design = as_design_problem(cost, beta, start, (model, *statement))
        if not design.has_cost:
            raise InputError(f"{design.name} has no cost to minimise: give it to inverse_form")
    else:
        if not (callable(cost) and callable(model)) or lower is None or upper is None:
            raise InputError(
                "rbdo takes cost, model, lower and upper. Both cost(d) and model(d) are functions of "
                "the design, and the second returns a jaxrel.LimitState"
            )
        problem = Problem(
            cost,
            lower,
            upper,
            constraints,
            integer,
            equalities=equalities,
            choices=choices,  # type: ignore[misc]
            variable_names=variable_names,
        )
        design = DesignProblem(problem, model, beta, start)
        is_scalar = not (np.ndim(lower) or np.ndim(upper))
        if is_scalar and takes_number(model, first_design(design)):
            design = dataclasses.replace(design, model=OfNumber(model))
    options = checks.choose("method", method, METHODS), checks.whole_number("starts", starts)
    checking = Checking(check, correct, sampling, cov, max_calls).validated()
    seed = checks.whole_number("seed", seed, 0)
    return _design(design.model, design, is_scalar, *options, checking, seed)


def as_design_problem(
    given: DesignProblem | str,
    beta: Targets | None,
    start: ArrayLike | None,
    others: tuple[object, ...],
) -> DesignProblem:
    """A stated problem, in which only the target and the start may be replaced."""
    design = problems.get(given) if isinstance(given, str) else given
    if not isinstance(design, DesignProblem):
        raise InputError(f"{given} is no design problem, such as 'rbdo/youn-choi'")
    if any(other is not None for other in others):
        raise InputError(
            f"{design.name} states its own model, bounds and constraints: leave them out"
        )
    return dataclasses.replace(
        design,
        beta=design.beta if beta is None else beta,
        start=design.start if start is None else start,
    )


def first_design(design: DesignProblem) -> np.ndarray:
    problem = design.problem
    checks.refuse_traced("the bounds", (problem.lower, problem.upper))
    if design.start is None:
        return discrete.nearest_allowed(problem, (problem.lower + problem.upper) / 2)
    start = np.atleast_1d(checks.real_array("start", design.start)).astype(float)
    if start.shape != (problem.dim,):
        raise InputError(f"start must have {problem.dim} numbers, not shape {start.shape}")
    if not ((problem.lower <= start) & (start <= problem.upper)).all():
        raise InputError(f"start must lie within the bounds, and {start.tolist()} does not")
    return discrete.nearest_allowed(problem, start)


@resumable
def _design(
    model: DesignModel,
    design: DesignProblem,
    is_scalar: bool,
    method: str,
    starts: int,
    checking: Checking,
    seed: int,
) -> DesignResult:
    """The model comes first, so that `Interrupted.resume` can replace it by a mended one."""
    design = dataclasses.replace(design, model=model)
    search = functools.partial(_Optimisation, Ordinary(design.problem), method, starts, seed)
    cases, margins = solve_cases(design, first_design(design), search, checking, seed)
    return DesignResult(cases, design, is_scalar, method, margins.exact, seed)


@dataclasses.dataclass
class _Optimisation:
    """The search for one case's design."""

    ordinary: Ordinary
    method: str
    starts: int
    seed: int
    margins: Margins

    def __call__(self, targets: np.ndarray, start: np.ndarray) -> Task[CaseSolution]:
        margins, ordinary = self.margins, self.ordinary
        kind = ReliabilityIndex if self.method == "ria" else TargetPoint
        conditions: list[Condition] = [
            kind(margins, mode, target, margins.origin()) for mode, target in enumerate(targets)
        ]
        for _ in range(_GLOBAL_CHECKS):
            best = self._best_of_starts(conditions, start)
            first = yield from global_form(margins, best.d, self.seed)
            # Where two design points tie, a condition that jumps between them has a kink.
            missed = missed_conditions(conditions, best.d, first, 0 if best.stationary else 1)
            if best.shortfall or not missed:
                break
            conditions += missed
            start = best.d
        indices = indices_of(first)
        violated = ordinary.violated(best.d)
        falls_short = (indices < targets - index_tolerance(margins)).any()
        if violated or falls_short or (best.shortfall and np.isnan(indices).any()):
            status = DesignStatus.INFEASIBLE
            notes = ["The design that is given came nearest."]
            notes += [f"It violates {', '.join(violated)}."] if violated else []
        else:
            status = DesignStatus.CONVERGED if best.stationary else DesignStatus.NOT_CONVERGED
            notes = self._scope()
        cost = float(ordinary.values(best.d).cost)
        return CaseSolution(
            best.d, -cost if ordinary.problem.maximize else cost, status, first, tuple(notes)
        )

    def _scope(self) -> list[str]:
        """How far the search for the least cost went."""
        problem = self.ordinary.problem
        notes = [_LOCAL] if discrete.continuous_variables(problem).any() else []
        if whole_in_search(problem).any():
            notes.append(
                _ALL_TRIED if discrete.tries_all(problem, self.margins.exact) else _SOME_TRIED
            )
        return notes

    def _best_of_starts(self, conditions: list[Condition], start: np.ndarray) -> LocalOptimum:
        problem = self.ordinary.problem
        free = discrete.continuous_variables(problem)
        restarts = 0 if whole_in_search(problem).any() else _RESTARTS[self.margins.exact]
        count = max(self.starts - 1, restarts) if free.any() else 0
        # The further starts are a Latin hypercube.
        rng = np.random.default_rng(self.seed)
        shares = (rng.random((count, problem.dim)).argsort(axis=0) + 0.5) / max(count, 1)
        others = problem.lower + shares * (problem.upper - problem.lower)
        points = [condition.point for condition in conditions]
        found: list[LocalOptimum] = []
        for d in [start, *others]:
            if len(found) >= self.starts and any(
                optimum.stationary and not optimum.shortfall for optimum in found
            ):
                break
            for condition, point in zip(conditions, points, strict=True):
                condition.point = point
            found.append(self._minimise(conditions, discrete.nearest_allowed(problem, d), free))
        best = min(found, key=lambda optimum: optimum.rank)
        # A tested optimum is preferred to an untested design that is cheaper only by rounding.
        equal = [
            o
            for o in found
            if o.stationary and not o.shortfall and np.isclose(o.cost, best.cost, 1e-7, 0)
        ]
        return equal[0] if equal else best

    def _minimise(
        self, conditions: list[Condition], start: np.ndarray, free: np.ndarray
    ) -> LocalOptimum:
        sora = self.method == "sora"
        if whole_in_search(self.ordinary.problem).any():
            return discrete.DiscreteSearch(self.ordinary, conditions, sora, self.seed).minimise(
                start
            )
        return minimise_locally(self.ordinary, conditions, start, free, sora)
