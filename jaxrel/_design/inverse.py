"""`inverse_form`: the one number that gives a target reliability index."""

import dataclasses
import functools
import itertools
import math

import numpy as np
from numpy.typing import ArrayLike

from jaxrel._design.cases import CaseSolution, Checking, OfNumber, solve_cases, takes_number
from jaxrel._design.margins import Margins
from jaxrel._design.rbdo import as_design_problem, first_design
from jaxrel._design.result import DesignResult, DesignStatus
from jaxrel._design.target_points import Condition, TargetPoint
from jaxrel._design.verifying import global_form, index_tolerance, indices_of, missed_conditions
from jaxrel._runtime.tasks import Task
from jaxrel._structural.resuming import resumable
from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.jax_config import entry_point
from jaxrel.problems.problem import Problem, whole_in_search
from jaxrel.problems.structural.design import DesignModel, DesignProblem, Targets

_GLOBAL_CHECKS, _MOST_STEPS, _SCANNED = 12, 100, 17


@entry_point
def inverse_form(
    model: DesignModel | DesignProblem,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    beta: Targets | None = None,
    *,
    check: bool = False,
    correct: bool = False,
    sampling: str = "auto",
    cov: float | None = None,
    max_calls: int | None = None,
    seed: int = 0,
) -> DesignResult:
    """Find the value of one parameter at which the reliability index is β.

    It finds the root of the least g on the sphere of radius β, by Newton steps within a bracket, and
    checks it by the global search of `form`. With several modes, all reach their targets and one just
    does. If no value within the bounds gives the target, ``x`` is NaN.

    Args:
        model: ``model(x)`` gives the `LimitState` at the number x. It may instead be a
            `DesignProblem` with one variable and no cost, from a model file.
        lower: The least value to try.
        upper: The greatest.
        beta: The target, an array of targets, or a dict with either for each mode.
        check: Sample the failure probability there. This and the arguments after it are as in `rbdo`.
        correct: Find the value at which the sampled probability meets the target instead.
        sampling: The method of `failure_probability`.
        cov: The coefficient of variation of the samples.
        max_calls: The cap on the calls of each sample.
        seed: Of the global search and the samples.

    Examples:
        >>> import jaxrel
        >>> def model(z):
        ...     variables = {"R": jaxrel.LogNormal(1, 0.1), "S": jaxrel.LogNormal(100, 30), "z": z}
        ...     return jaxrel.LimitState(lambda R, S, z: z * R - S, variables)
        >>> round(jaxrel.inverse_form(model, 100, 1000, beta=3.8).x, 6)
        312.694998
    """
    if isinstance(model, DesignProblem):
        design = as_design_problem(model, beta, None, (lower, upper))
        if design.has_cost:
            raise InputError(f"{design.name} has a cost to minimise: give it to rbdo")
    elif callable(model) and lower is not None and upper is not None:
        problem = Problem(
            np.sum,
            lower,
            upper,
            variable_names=["x"] if np.size(lower) == np.size(upper) == 1 else None,
        )
        design = DesignProblem(problem, model, beta, has_cost=False)
        if (
            problem.dim == 1
            and not (np.ndim(lower) or np.ndim(upper))
            and takes_number(model, first_design(design))
        ):
            design = dataclasses.replace(design, model=OfNumber(model))
    else:
        raise InputError(
            "inverse_form takes model, lower and upper. model(x) is a function that returns a "
            "jaxrel.LimitState"
        )
    problem = design.problem
    if (
        problem.dim != 1
        or whole_in_search(problem).any()
        or problem.constraints
        or problem.equalities
    ):
        raise InputError(
            "inverse_form finds one continuous number, with no constraints. For more, minimise a "
            "cost with rbdo"
        )
    if problem.lower[0] == problem.upper[0]:
        raise InputError(f"lower must be below upper, and both are {problem.lower[0]:g}")
    checking = Checking(check, correct, sampling, cov, max_calls).validated()
    return _invert(design.model, design, checking, checks.whole_number("seed", seed, 0))


@resumable
def _invert(
    model: DesignModel, design: DesignProblem, checking: Checking, seed: int
) -> DesignResult:
    design = dataclasses.replace(design, model=model)
    search = functools.partial(_RootSearch, design.problem.lower[0], design.problem.upper[0], seed)
    cases, margins = solve_cases(design, first_design(design), search, checking, seed)
    for index, case in np.ndenumerate(cases):
        if case.status >= DesignStatus.INFEASIBLE:
            cases[index] = case._replace(x=np.array([np.nan]), value=np.nan)
    return DesignResult(cases, design, True, "inverse-form", margins.exact, seed)


@dataclasses.dataclass
class _RootSearch:
    """The search for one case's value."""

    lower: float
    upper: float
    seed: int
    margins: Margins

    def __call__(self, targets: np.ndarray, start: np.ndarray) -> Task[CaseSolution]:
        margins = self.margins
        conditions: list[Condition] = [
            TargetPoint(margins, mode, target, margins.origin())
            for mode, target in enumerate(targets)
        ]
        for _ in range(_GLOBAL_CHECKS):
            x, status = self._root(conditions)
            d = np.array([x])
            first = yield from global_form(margins, d, self.seed)
            missed = missed_conditions(conditions, d, first)
            if status == DesignStatus.INFEASIBLE or not missed:
                break
            conditions += missed
        surplus = np.min(indices_of(first) - targets)
        tolerance = index_tolerance(margins)
        notes: tuple[str, ...] = ()
        if surplus < -tolerance:
            status = DesignStatus.INFEASIBLE
        elif status < DesignStatus.INFEASIBLE and surplus > 10 * tolerance:  # the index jumps there
            status = DesignStatus.NOT_CONVERGED
        if status >= DesignStatus.INFEASIBLE:
            notes = (f"The index came nearest to the target at {x:g}, where FORM was made.",)
        return CaseSolution(d, x, status, first, notes)

    def _least_margin(self, conditions: list[Condition], x: float) -> tuple[float, Condition]:
        d = np.array([x])
        for condition in conditions:
            condition.tolerance = (
                min(condition.tolerance, 1e-6) if self.margins.exact else condition.tolerance
            )
            condition.search(d)
            condition.rescale(d)
        margins = [condition.margin(d) for condition in conditions]
        least = int(np.argmin(margins))  # NaN, if there is one
        return margins[least], conditions[least]

    def _scan(self, conditions: list[Condition]) -> dict[float, float]:
        """The least margin at values across the bounds. A costly g stops at the first change of sign."""
        is_wide = self.lower > 0 and self.upper > 100 * self.lower
        grid = (np.geomspace if is_wide else np.linspace)(self.lower, self.upper, _SCANNED)
        # The middle comes first, as a model is least likely to hold at the bounds.
        order = sorted(
            range(_SCANNED), key=lambda k: (k != _SCANNED // 2, -math.gcd(k, _SCANNED - 1))
        )
        seen: dict[float, float] = {}
        for x in grid[order].tolist():
            try:
                margin = self._least_margin(conditions, x)[0]
            except InputError:  # such as a standard deviation of 0 at a bound
                if not seen:
                    raise
                continue
            if not math.isnan(margin):
                seen[x] = margin
            if not self.margins.exact and len({margin >= 0 for margin in seen.values()}) == 2:
                break
        return dict(sorted(seen.items()))

    def _root(self, conditions: list[Condition]) -> tuple[float, DesignStatus]:
        seen = self._scan(conditions)
        if not seen:
            return (self.lower + self.upper) / 2, DesignStatus.INFEASIBLE
        brackets = [(a, b) for a, b in itertools.pairwise(seen) if (seen[a] >= 0) != (seen[b] >= 0)]
        if not brackets:
            x = min(seen, key=lambda x: abs(seen[x]))
            if abs(seen[x]) < 1e-9:
                return x, DesignStatus.CONVERGED
            return x, DesignStatus.EXCEEDED if seen[x] > 0 else DesignStatus.INFEASIBLE
        unsafe, safe = sorted(brackets[0], key=seen.__getitem__)
        x = min(brackets[0], key=lambda x: abs(seen[x]))
        precision = max(1e-11 if self.margins.exact else 1e-7, self.margins.noise)
        last_step = math.inf
        for _ in range(_MOST_STEPS):
            margin, condition = self._least_margin(conditions, x)
            if abs(margin) <= precision:
                safe = x
                break
            safe, unsafe = (x, unsafe) if margin > 0 else (safe, x)
            if math.isclose(safe, unsafe, rel_tol=1e-13):
                break
            slope = float(condition.margin_gradient(np.array([x]), np.array([True]))[0])
            step = -margin / slope if slope else math.inf
            # Bisect if Newton's step leaves the bracket, or fails to shrink.
            if not (
                min(safe, unsafe) < x + step < max(safe, unsafe) and abs(step) < 0.7 * last_step
            ):
                step = (safe + unsafe) / 2 - x
            x, last_step = x + step, abs(step)
        return safe, DesignStatus.SEVERAL if len(brackets) > 1 else DesignStatus.CONVERGED
