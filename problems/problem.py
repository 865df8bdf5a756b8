"""How an optimisation problem is stated."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Mapping, Sequence, Set
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeVar

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from jaxrel.kernels import checks
from jaxrel.kernels.checks import Conditions, InputError
from jaxrel.kernels.jax_config import default_config
from jaxrel.kernels.search.choices import Choices
from jaxrel.kernels.search.task import Hooks, Task
from jaxrel.kernels.types import AnyArray
from jaxrel.problems import variables
from jaxrel.problems.black_box import expect_values, learn_shape
from jaxrel.problems.function_data import as_data
from jaxrel.problems.objectives import checked_objectives, refuse_with_several
from jaxrel.problems.simulation import warn_of_unread
from jaxrel.problems.traced_function import TracedFunction, digests
from jaxrel.problems.tracing import ProblemFunction, trace

Functions = Callable[..., object] | Sequence[Callable[..., object]]
_Variable = TypeVar("_Variable", bound=int | str)  # an index or a name


class _ScipyBounds(Protocol):
    lb: np.ndarray
    ub: np.ndarray


class _Traces(NamedTuple):
    """A problem's functions, traced at one precision. One that the problem lacks is None."""

    objective: ProblemFunction
    constraints: ProblemFunction | None
    equalities: ProblemFunction | None


@dataclasses.dataclass(frozen=True)
class _AllOf:
    """Several functions of a point as one. Stored studies hold this name and that of the field."""

    functions: tuple[Callable[..., object], ...]

    def __call__(self, x: AnyArray) -> list[object]:
        results = (function(x) for function in self.functions)
        return [part for r in results for part in (r if isinstance(r, list | tuple) else [r])]


def _one_function(role: str, given: Functions | None) -> Callable[..., object] | None:
    if given is None or callable(given):
        return given
    parts = tuple(given) if isinstance(given, list | tuple) else (given,)
    if any(hasattr(part, "lb") or (isinstance(part, dict) and "fun" in part) for part in parts):
        raise InputError(
            f"{role} takes plain functions, not SciPy's objects. Here a constraint holds when it is "
            "at most 0, so an 'ineq' function must change its sign. An 'eq' one goes in equalities"
        )
    if not all(map(callable, parts)):
        raise InputError(
            f"{role} must be one function of a point, or a list of them, not {given!r}"
        )
    return _AllOf(parts) if parts else None


def _objective_function(given: Functions, count: int) -> Callable[..., object] | None:
    is_list = isinstance(given, list | tuple) and len(given) > 1 and all(map(callable, given))
    if not (callable(given) or (is_list and count > 1)):
        advice = ". For several objectives, give objectives= and use jaxrel.pareto" * is_list
        raise InputError(f"objective must be one function of a point, not {given!r}{advice}")
    return _one_function("objective", given)


@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class Problem:
    """A function to minimise or maximise over a box, perhaps with constraints and integers.

    Each function takes one point, shape (dim,), and is written with ``jax.numpy`` or wrapped in
    `black_box`. The numbers that it reads from outside are captured when the problem is first
    solved: after changing one, state the problem again. To change numbers without recompiling,
    bind them with ``jax.tree_util.Partial(function, numbers)``. For `solver` and `sweep`, its
    functions and its bounds may hold traced numbers.

    Args:
        objective: Returns one number, or one for each of the ``objectives``. Those may also be a
            list of functions. A value that is not finite counts as a failed evaluation.
        lower: The lower bounds. Either bound may be one number for all variables. With no
            ``upper``, this is taken as ``bounds``.
        upper: The upper bounds.
        constraints: Returns numbers that must all be at most 0, with no tolerance. It may be a
            list of such functions, and so may ``equalities``.
        integer: One bool per variable, true where it takes whole values only.
        maximize: Whether larger values are better. Several objectives may have a bool each.
        equalities: Returns numbers that must all be within ``equality_tolerance`` of 0.
        equality_tolerance: Absolute, in the units of each equality.
        noisy: The objective is called as ``objective(x, key)``, with a fresh JAX key each time.
        start_box: The (lower, upper) bounds of the first population, if narrower than the box.
        centred: The optimum is near the middle of the box, and no point outside is better. Only
            `jaxrel.problems.shifted` reads this.
        name: Shown in reports.
        variable_names: Shown in reports, one per variable.
        constraint_names: Shown in reports, one per constraint and then one per equality.
        best_known: The best value known, for reports. No solver reads it.
        source: Where the problem comes from, and what a reader should know about it.
        bounds: A (lower, upper) pair for each variable, in place of ``lower`` and ``upper``.
        choices: For a variable's index or name, the values that it may take, all within its bounds.
            The functions and the results see those values.
        constraints_first: Call a black box in the objective or the equalities only at points that
            meet ``constraints``. Other points still count as evaluations.
        objectives: How many there are. `optimize` takes one, and `pareto` takes several.
        objective_names: Shown in reports, one for each of several objectives.
        reference_point: For several objectives, the worst value of each that is of any interest.
            Hypervolumes are measured from it. No solver reads it.
        known_front: For several objectives, points of the true front as rows, from which IGD+ is
            measured. No solver reads it.

    Examples:
        >>> import jaxrel
        >>> disc = jaxrel.Problem(lambda x: x.sum(), [-1, -1], 1, constraints=lambda x: x @ x - 1)
        >>> disc.dim
        2
    """

    objective: Callable[..., Any]
    lower: np.ndarray
    upper: np.ndarray
    constraints: Callable[..., Any] | None
    integer: np.ndarray
    maximize: bool  # with several objectives, an array
    equalities: Callable[..., Any] | None
    equality_tolerance: float
    noisy: bool
    start_box: tuple[np.ndarray, np.ndarray] | None
    centred: bool
    name: str
    variable_names: tuple[str, ...]
    constraint_names: tuple[str, ...] | None
    best_known: float | None
    source: str
    choices: dict[int, np.ndarray]
    constraints_first: bool
    objectives: int
    objective_names: tuple[str, ...]
    reference_point: np.ndarray | None
    known_front: np.ndarray | None

    if TYPE_CHECKING:  # private state, which must not become a field of the dataclass
        _traces: dict[np.dtype, _Traces] = dataclasses.field(init=False)
        _hooks: Hooks = dataclasses.field(init=False)
        _valid: Array | None = dataclasses.field(init=False)  # whether traced numbers are in range

    @default_config()
    def __init__(
        self,
        objective: Functions,
        lower: ArrayLike | _ScipyBounds | None = None,
        upper: ArrayLike | None = None,
        constraints: Functions | None = None,
        integer: ArrayLike | None = None,
        maximize: bool | Sequence[bool] = False,
        *,
        equalities: Functions | None = None,
        equality_tolerance: float = 1e-4,
        noisy: bool = False,
        start_box: tuple[ArrayLike, ArrayLike] | None = None,
        centred: bool = False,
        name: str = "",
        variable_names: Sequence[str] | None = None,
        constraint_names: Sequence[str] | None = None,
        best_known: float | None = None,
        source: str = "",
        bounds: ArrayLike | _ScipyBounds | None = None,
        choices: Mapping[_Variable, ArrayLike | Set[float]] | None = None,
        constraints_first: bool = False,
        objectives: int = 1,
        objective_names: Sequence[str] | None = None,
        reference_point: ArrayLike | None = None,
        known_front: ArrayLike | None = None,
    ) -> None:
        goals = checked_objectives(
            objectives, maximize, objective_names, reference_point, known_front
        )
        conditions = Conditions()
        box = variables.checked_box(*variables.split_bounds(lower, upper, bounds), conditions)
        low, high = box
        names = tuple(() if variable_names is None else variable_names)
        names = names or tuple(f"x[{index}]" for index in range(len(low)))
        if len(names) != len(low):
            raise InputError(f"variable_names has {len(names)} names for {len(low)} variables")
        vars(self).update(  # the class is frozen, so plain assignment is refused
            objective=_objective_function(objective, goals.objectives),
            **goals._asdict(),
            constraints=_one_function("constraints", constraints),
            equalities=_one_function("equalities", equalities),
            lower=low,
            upper=high,
            integer=variables.integer_mask(integer, low, high, conditions),
            equality_tolerance=conditions.real_number("equality_tolerance", equality_tolerance, 0),
            noisy=checks.flag("noisy", noisy),
            start_box=None
            if start_box is None
            else variables.checked_start_box(start_box, low, high, conditions),
            centred=checks.flag("centred", centred),
            name=name,
            variable_names=names,
            constraint_names=None if constraint_names is None else tuple(constraint_names),
            best_known=None
            if best_known is None
            else conditions.real_number("best_known", best_known),
            source=source,
            choices=variables.checked_choices({} if choices is None else choices, names),
            constraints_first=checks.flag("constraints_first", constraints_first),
            _traces={},
            _hooks=Hooks(),
        )
        if self.constraints_first and self.constraints is None:
            raise InputError("constraints_first is set, but there are no constraints")
        if self.objectives > 1:
            refuse_with_several(self.noisy, self.best_known)
        variables.require_choices_fit(self.choices, names, box, self.integer, conditions)
        warn_of_unread(functions_in(self.objective, self.constraints, self.equalities))
        vars(self)["_valid"] = conditions.hold

    @property
    def dim(self) -> int:
        """The number of variables."""
        return len(self.lower)

    def __repr__(self) -> str:
        title = f"{self.name}: " if self.name else ""
        return f"<{type(self).__name__} {title}{goal_of(self)} over {self.dim} variables>"

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_traces": {}}


def sign_of(problem: Problem) -> np.ndarray:
    """The factor that turns a value into a cost, which is minimised. Several objectives have one each."""
    return np.where(problem.maximize, -1, 1)


def goal_of(problem: Problem) -> str:
    """Such as "maximise", or with several objectives "maximise reliability, minimise cost"."""
    verbs = ["maximise" if sign < 0 else "minimise" for sign in sign_of(problem).ravel()]
    if problem.objectives == 1:
        return verbs[0]
    return ", ".join(map(" ".join, zip(verbs, problem.objective_names, strict=True)))


def functions_in(*functions: Callable[..., object] | None) -> list[Callable[..., object]]:
    """These functions of a problem as the user gave them, with each list taken apart."""
    lists = (f.functions if isinstance(f, _AllOf) else [f] for f in functions if f is not None)
    return [function for listed in lists for function in listed]


def choices_of(problem: Problem) -> Choices:
    return tuple((index, tuple(values.tolist())) for index, values in problem.choices.items())


def whole_in_search(problem: Problem) -> np.ndarray:
    """Mark the variables that the search treats as integers, which include those with choices."""
    return problem.integer | np.isin(np.arange(problem.dim), list(problem.choices))


def _search_box(problem: Problem, dtype: np.dtype, conditions: Conditions) -> variables.Box:
    """The bounds moved inward to whole numbers where needed, and to numbers that dtype holds."""
    xp = checks.arrays_for(problem.lower, problem.upper)
    lower = xp.where(problem.integer, xp.ceil(problem.lower), problem.lower)
    upper = xp.where(problem.integer, xp.floor(problem.upper), problem.upper)
    lower, upper = (variables.as_places(problem.choices, side) for side in (lower, upper))
    if dtype == np.float64:
        return variables.Box(lower, upper)
    size = xp.maximum(abs(lower), abs(upper))
    limits = np.finfo(dtype)
    resolution = xp.maximum(size * float(limits.eps), float(limits.tiny))
    coarse = xp.where(whole_in_search(problem), resolution > 1, upper - lower < 100 * resolution)
    exact = (lower == upper) & (lower == xp.clip(lower, limits.min, limits.max).astype(dtype))
    conditions.refuse(
        (coarse & ~exact) | (size > float(limits.max) ** 0.5),
        lambda k: (
            f"{np.dtype(dtype)} cannot resolve variable {k}, which runs from {lower[k]} "
            f"to {upper[k]}: use float64, or rescale the variable"
        ),
    )
    low, high = lower.astype(dtype), upper.astype(dtype)
    return variables.Box(
        xp.where(low < lower, xp.nextafter(low, high), low),
        xp.where(high > upper, xp.nextafter(high, low), high),
    )


def attach(problem: Problem, hooks: Hooks, conditions: Conditions) -> None:
    """Let a kind of problem declare what it offers beyond its functions, and what it requires."""
    vars(problem).update(_hooks=hooks, _valid=conditions.hold)


def hooks_of(problem: Problem) -> Hooks:
    return problem._hooks


def _trace_functions(problem: Problem, dtype: DTypeLike) -> _Traces:
    traced = functools.partial(trace, dim=problem.dim, dtype=dtype, choices=choices_of(problem))
    others = {"constraints": problem.constraints, "equalities": problem.equalities}
    return _Traces(
        traced("objective", problem.objective, size=problem.objectives, noisy=problem.noisy),
        *(None if f is None else traced(role, f, size=None) for role, f in others.items()),
    )


def _forget_if_changed(problem: Problem) -> None:
    """Drop the earlier traces if the functions now compute something else.

    Otherwise a problem could mean one thing in float64 and another in float32.
    """

    def content(traces: _Traces) -> list[tuple[list[str], list[bytes]]]:
        return [
            (digests(t.traced_function), [n.tobytes() for n in t.data if isinstance(n, np.ndarray)])
            for t in traces
            if t
        ]

    if any(
        content(traces) != content(_trace_functions(problem, dtype))
        for dtype, traces in problem._traces.items()
    ):
        problem._traces.clear()
        warnings.warn(
            "numbers that the problem's functions read have changed since it was first solved. A "
            "new precision needs a new trace, so from now on it uses their present values",
            RuntimeWarning,
            stacklevel=2,
        )


def as_task(
    problem: Problem, dtype: DTypeLike, first_point: Callable[..., np.ndarray] | None = None
) -> Task:
    """What the driver may know of a problem. Its best known value is not part of that.

    The functions are traced once per precision. A black box that serves as constraints is first
    called at ``first_point(lower, upper)``, to learn how many values it returns.
    """
    conditions = Conditions(problem._valid)
    lower, upper = _search_box(problem, np.dtype(dtype), conditions)
    traces = problem._traces.get(np.dtype(dtype))
    if traces is None:
        if first_point is not None:
            for function in functions_in(problem.constraints, problem.equalities):
                learn_shape(function, functools.partial(first_point, lower, upper))
        if problem.objectives > 1:
            expect_values(problem.objective, problem.objectives)
        _forget_if_changed(problem)
        traces = _trace_functions(problem, dtype)
        if not checks.is_traced(traces):  # traced values do not outlive their transform
            problem._traces[np.dtype(dtype)] = traces
    whole = whole_in_search(problem)
    # `Task` declares these as JAX's arrays, which they become as arguments of compiled code.
    numbers: dict[str, Any] = {
        "equality_tolerance": as_data(problem.equality_tolerance, dtype),
        "sign": sign_of(problem).astype(dtype),
        "lower": lower,
        "upper": upper,
        "integer": whole if whole.any() else None,
        "constraints_first": np.True_ if problem.constraints_first else None,
    }
    return Task(
        objective=traces.objective,
        constraints=traces.constraints,
        equalities=traces.equalities,
        penalty=None,
        hooks=jax.tree.map(lambda number: as_data(number, dtype), problem._hooks),
        valid=conditions.hold,
        **numbers,
    )


def traced_functions_of(task: Task) -> list[TracedFunction | None]:
    """The traced objective, constraints and equalities. One that the task lacks is None."""
    functions = task.objective, task.constraints, task.equalities
    return [getattr(function, "traced_function", None) for function in functions]
