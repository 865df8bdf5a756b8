"""How an optimisation problem is stated."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxrel.kernels import checks
from jaxrel.kernels.checks import Conditions, InputError
from jaxrel.kernels.jax_config import ordinary
from jaxrel.kernels.search.task import Hooks, Task
from jaxrel.problems.black_box import learn_shape
from jaxrel.problems.recording import as_data, digests
from jaxrel.problems.tracing import trace

# Moves add and scale widths, which must not overflow.
_LARGEST_BOUND = 1e150


@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class Problem:
    """A function to minimise or maximise over a box, perhaps with constraints and integers.

    Each function takes one point, shape (dim,), and is written with ``jax.numpy`` or wrapped in
    `black_box`. The numbers that it reads from outside are captured when the problem is first
    solved: after changing one, state the problem again. To change numbers without recompiling,
    bind them with ``jax.tree_util.Partial(function, numbers)``. For `solver` and `sweep`, its
    functions and its bounds may hold traced numbers.

    Args:
        objective: Returns one number. A value that is not finite counts as a failed evaluation.
        lower: The lower bounds. Either bound may be one number for all variables.
        upper: The upper bounds.
        constraints: Returns numbers that must all be at most 0, with no tolerance.
        integer: One bool per variable, true where it takes whole values only.
        maximize: Whether larger values are better.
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

    Example:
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
    maximize: bool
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

    @ordinary()
    def __init__(
        self,
        objective: Callable[..., Any],
        lower: ArrayLike,
        upper: ArrayLike,
        constraints: Callable[..., Any] | None = None,
        integer: ArrayLike | None = None,
        maximize: bool = False,
        *,
        equalities: Callable[..., Any] | None = None,
        equality_tolerance: float = 1e-4,
        noisy: bool = False,
        start_box: tuple[ArrayLike, ArrayLike] | None = None,
        centred: bool = False,
        name: str = "",
        variable_names: Sequence[str] | None = None,
        constraint_names: Sequence[str] | None = None,
        best_known: float | None = None,
        source: str = "",
    ) -> None:
        functions = {"objective": objective, "constraints": constraints, "equalities": equalities}
        for role, function in functions.items():
            if not callable(function) and (function is not None or role == "objective"):
                raise InputError(f"{role} must be one function of a point, not {function!r}")
        conditions = Conditions()
        low, high = _box(lower, upper, conditions)
        names = tuple(variable_names or (f"x[{index}]" for index in range(len(low))))
        if len(names) != len(low):
            raise InputError(f"variable_names has {len(names)} names for {len(low)} variables")
        vars(self).update(
            functions,
            lower=low,
            upper=high,
            integer=_integer_mask(integer, low, high, conditions),
            maximize=checks.flag("maximize", maximize),
            equality_tolerance=conditions.real_number("equality_tolerance", equality_tolerance, 0),
            noisy=checks.flag("noisy", noisy),
            start_box=None if start_box is None else _inner_box(start_box, low, high, conditions),
            centred=checks.flag("centred", centred),
            name=name,
            variable_names=names,
            constraint_names=None if constraint_names is None else tuple(constraint_names),
            best_known=None
            if best_known is None
            else conditions.real_number("best_known", best_known),
            source=source,
            _traces={},
            _hooks=Hooks(),
            _valid=conditions.hold,
        )

    @property
    def dim(self) -> int:
        """The number of variables."""
        return len(self.lower)

    def __repr__(self) -> str:
        title = f"{self.name}: " if self.name else ""
        goal = "maximise" if self.maximize else "minimise"
        return f"<{type(self).__name__} {title}{goal} over {self.dim} variables>"

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_traces": {}}


def _spread(side: Any, shape: tuple[int, ...]) -> Any:
    """One bound for each variable. It cannot be written to."""
    return checks.arrays_for(side).broadcast_to(side, shape)


def _box(lower: Any, upper: Any, conditions: Conditions, prefix: str = "") -> tuple[Any, Any]:
    bounds = {"lower": lower, "upper": upper}
    low, high = (checks.numbers(prefix + name, value) for name, value in bounds.items())
    if max(low.ndim, high.ndim) > 1 or (low.ndim == high.ndim and low.shape != high.shape):
        raise InputError(
            f"{prefix}lower and upper must be flat and equally long, "
            f"not of shapes {low.shape} and {high.shape}"
        )
    shape = np.broadcast_shapes(low.shape, high.shape) or (1,)
    low, high = (_spread(side, shape) for side in (low, high))
    if not len(low):
        raise InputError(f"{prefix}lower and upper are empty: there must be at least one variable")
    for name, side in zip(bounds, (low, high), strict=True):
        conditions.refuse(
            ~(abs(side) <= _LARGEST_BOUND),
            lambda k, name=name, side=side: (
                f"{prefix}{name}[{k}] is {side[k]}: bounds must be "
                f"finite, and within ±{_LARGEST_BOUND:g}, because the search starts from the whole box"
            ),
        )
    conditions.refuse(
        low > high, lambda k: f"{prefix}lower[{k}] = {low[k]} is above upper[{k}] = {high[k]}"
    )
    return low, high


def _inner_box(box: Any, lower: Any, upper: Any, conditions: Conditions) -> tuple[Any, Any]:
    if not isinstance(box, tuple | list) or len(box) != 2:
        raise InputError(f"start_box must be a pair (lower, upper), not {box!r}")
    low, high = _box(box[0], box[1], conditions, "start_box's ")
    conditions.refuse(
        len(low) not in (1, len(lower)) or (low < lower) | (high > upper),
        lambda *_: "start_box must have an entry per variable and lie inside the bounds",
    )
    return _spread(low, lower.shape), _spread(high, lower.shape)


def _integer_mask(integer: Any, lower: Any, upper: Any, conditions: Conditions) -> np.ndarray:
    checks.refuse_traced("integer", integer)
    mask, xp = np.asarray(False if integer is None else integer), checks.arrays_for(lower, upper)
    if mask.dtype != bool or mask.shape not in ((), lower.shape):
        raise InputError(
            f"integer must hold one True or False for each of the {len(lower)} variables, "
            f"not {integer!r}"
        )
    mask = np.broadcast_to(mask.copy(), lower.shape)
    conditions.refuse(
        mask & (xp.ceil(lower) > xp.floor(upper)),
        lambda k: (
            f"variable {k} is an integer, but there is none between {lower[k]} and {upper[k]}"
        ),
    )
    return mask


def _legal_box(problem: Problem, dtype: Any, conditions: Conditions) -> tuple[Any, Any]:
    """The bounds moved inward to whole numbers where needed, and to numbers that dtype holds."""
    xp = checks.arrays_for(problem.lower, problem.upper)
    lower = xp.where(problem.integer, xp.ceil(problem.lower), problem.lower)
    upper = xp.where(problem.integer, xp.floor(problem.upper), problem.upper)
    if dtype == np.float64:
        return lower, upper
    size, limits = xp.maximum(abs(lower), abs(upper)), np.finfo(dtype)
    resolution = xp.maximum(size * float(limits.eps), float(limits.tiny))
    coarse = xp.where(problem.integer, resolution > 1, upper - lower < 100 * resolution)
    exact = (lower == upper) & (lower == xp.clip(lower, limits.min, limits.max).astype(dtype))
    conditions.refuse(
        (coarse & ~exact) | (size > float(limits.max) ** 0.5),
        lambda k: (
            f"{np.dtype(dtype)} cannot resolve variable {k}, which runs from {lower[k]} "
            f"to {upper[k]}: use float64, or rescale the variable"
        ),
    )
    low, high = lower.astype(dtype), upper.astype(dtype)
    return (
        xp.where(low < lower, xp.nextafter(low, high), low),
        xp.where(high > upper, xp.nextafter(high, low), high),
    )


def attach(problem: Problem, hooks: Hooks, conditions: Conditions) -> None:
    """Let a kind of problem declare what it offers beyond its functions, and what it requires."""
    vars(problem).update(_hooks=hooks, _valid=conditions.hold)


def hooks_of(problem: Problem) -> Hooks:
    return vars(problem)["_hooks"]


def _traces(problem: Problem, dtype: Any) -> list[Any]:
    objective = trace(
        "objective", problem.objective, problem.dim, dtype, scalar=True, noisy=problem.noisy
    )
    others = {"constraints": problem.constraints, "equalities": problem.equalities}
    return [
        objective,
        *(
            None if f is None else trace(role, f, problem.dim, dtype, scalar=False)
            for role, f in others.items()
        ),
    ]


def _forget_if_changed(problem: Problem) -> None:
    """Before a second precision is traced, see that it will be of the same problem as the first."""

    def content(traces: list[Any]) -> Any:
        return [
            (digests(t.recording), [n.tobytes() for n in t.data if isinstance(n, np.ndarray)])
            for t in traces
            if t
        ]

    known = vars(problem)["_traces"]
    if any(content(traces) != content(_traces(problem, dtype)) for dtype, traces in known.items()):
        known.clear()
        warnings.warn(
            "numbers that the problem's functions read have changed since it was first solved. A "
            "new precision needs a new trace, so from now on it uses their present values",
            RuntimeWarning,
            stacklevel=2,
        )


def as_task(problem: Problem, dtype: Any, first_point: Callable[..., Any] | None = None) -> Task:
    """What the driver may know of a problem. Its best known value is not part of that.

    The functions are traced once per precision. A black box that serves as constraints is first
    called at ``first_point(lower, upper)``, to learn how many values it returns.
    """
    conditions = Conditions(vars(problem)["_valid"])
    (lower, upper), known = _legal_box(problem, dtype, conditions), vars(problem)["_traces"]
    traces = known.get(np.dtype(dtype))
    if traces is None:
        for function in (problem.constraints, problem.equalities) if first_point else ():
            learn_shape(function, lambda: first_point(lower, upper))  # type: ignore[misc]
        _forget_if_changed(problem)
        traces = _traces(problem, dtype)
        if not checks.is_traced(traces):  # traced values do not outlive their transform
            known[np.dtype(dtype)] = traces
    parts: tuple[Any, ...] = (
        *traces,
        as_data(problem.equality_tolerance, dtype),
        np.asarray(-1 if problem.maximize else 1, dtype),
        lower,
        upper,
        problem.integer if problem.integer.any() else None,
        None,
        jax.tree.map(lambda number: as_data(number, dtype), hooks_of(problem)),
        conditions.hold,
    )
    return Task(*parts)


def recordings_of(task: Task) -> list[Any]:
    """What tracing told of the objective, the constraints and the equalities. None if absent."""
    return [getattr(function, "recording", None) for function in task[:3]]
