"""How a design to a target reliability is stated."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from jaxrel.kernels import checks
from jaxrel.kernels.checks import InputError
from jaxrel.kernels.structural import tails
from jaxrel.problems.problem import Problem
from jaxrel.problems.structural.composed import Vector
from jaxrel.problems.structural.copulas import Copula, matrix_size
from jaxrel.problems.structural.limit_state import LimitState
from jaxrel.problems.structural.numbering import numbers_of, space_of
from jaxrel.problems.structural.variable import Variable, statement_of

DesignModel = Callable[..., LimitState]
Targets = ArrayLike | Mapping[str, ArrayLike]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class DesignProblem:
    """What `rbdo` solves, as a model file or the catalogue gives it.

    Attributes:
        problem: The cost, the bounds, and any ordinary constraints and whole numbers.
        model: ``model(d)`` gives the `LimitState` at the design d.
        beta: The target index, or a dict with one for each failure mode.
        start: Where the search begins. By default that is the middle of the bounds.
        has_cost: False for a file that asks only for the value that gives the target.
    """

    problem: Problem
    model: DesignModel
    beta: Targets | None = None
    start: ArrayLike | None = None
    has_cost: bool = True

    def __post_init__(self) -> None:
        if getattr(self.problem, "objectives", 1) > 1:
            raise InputError(
                "a design to a target has one cost, and this problem has several objectives"
            )

    @property
    def dim(self) -> int:
        """The number of design variables."""
        return self.problem.dim

    @property
    def name(self) -> str:
        return self.problem.name

    def __repr__(self) -> str:
        title = f"{self.name}: " if self.name else ""
        return f"<DesignProblem {title}{', '.join(self.problem.variable_names)}>"


def checked_target(name: str, value: object) -> np.ndarray:
    """One target index, or an array of them."""
    if isinstance(value, bool):
        raise InputError(f"{name} must be a reliability index such as 3.8, not {value!r}")
    targets = checks.real_array(name, value).astype(float)
    if not targets.size:
        raise InputError(f"{name} is empty: give a target index such as 3.8")
    if not (np.abs(targets) <= tails.FURTHEST - 1).all():
        worst = targets.flat[np.argmax(np.nan_to_num(np.abs(targets), nan=np.inf))]
        raise InputError(f"{name} must be an index within ±{tails.FURTHEST - 1:g}, not {worst:g}")
    if (small := targets[(targets > 0) & (targets < 0.011)]).size:
        raise InputError(
            f"{name} = {small[0]:g} looks like a probability. Give the index, which is "
            "-scipy.stats.norm.ppf(pf)"
        )
    return targets


def targets_by_mode(beta: object, modes: tuple[str, ...]) -> np.ndarray:
    """The targets, with a last axis for the modes. A g that returns one number has one mode."""
    if beta is None:
        raise InputError("give the target reliability index, as in beta=3.8")
    if not isinstance(beta, Mapping):
        return checked_target("beta", beta)[..., None].repeat(len(modes) or 1, axis=-1)
    if set(beta) != set(modes) or not modes:
        has = f"the modes {', '.join(modes)}" if modes else "no dict of modes"
        raise InputError(f"beta has targets for {', '.join(map(str, beta))}, but g returns {has}")
    columns = [checked_target(f"beta of {name}", beta[name]) for name in modes]
    try:
        return np.stack(np.broadcast_arrays(*columns), axis=-1)
    except ValueError:
        raise InputError("the modes' arrays of targets do not broadcast together") from None


def _own_axes(variable: Variable) -> tuple[int, ...]:
    return (variable.size,) if isinstance(variable, Vector) else ()


def one_case(state: LimitState, row: int) -> LimitState:
    """One entry of a limit state whose parameters are arrays. Rows count in NumPy's order."""
    if not state.shape:
        return state
    index = np.unravel_index(row, state.shape)

    def pick(value: ArrayLike, own_axes: tuple[int, ...] = ()) -> np.ndarray:
        return np.broadcast_to(value, (*state.shape, *own_axes))[index]

    def pick_variable(variable: Variable) -> Variable:
        stated = statement_of(variable)
        values = zip(stated.form.names, stated.values, strict=True)
        arrays = {
            name: pick(value, _own_axes(variable)) for name, value in values if np.ndim(value)
        }
        return variable.replace(**arrays) if arrays else variable

    def pick_copula(copula: Copula) -> Copula:
        axes = {"rho": (size, size)} if (size := matrix_size(copula)) else {}
        return copula.replace(**{k: pick(v, axes.get(k, ())) for k, v in copula.parameters.items()})

    variables = {
        name: pick_variable(value) if isinstance(value, Variable) else pick(value)
        for name, value in state.variables.items()
    }
    correlation = state.correlation
    return dataclasses.replace(
        state,
        variables=variables,
        correlation=None if correlation is None else pick(correlation, correlation.shape[-2:]),
        copula={group: pick_copula(copula) for group, copula in state.copula.items()},
    )


def stacked(states: Sequence[LimitState]) -> LimitState | None:
    """The first state's g, with an entry for each state. None if more than their variables differ."""

    def stack(name: str, first: object) -> object:
        own = [state.variables[name] for state in states]
        if not isinstance(first, Variable):
            return np.array(own)
        columns = zip(*(statement_of(variable).values for variable in own), strict=True)
        arrays = (np.array([np.broadcast_to(v, _own_axes(first)) for v in c]) for c in columns)
        return first.replace(**dict(zip(statement_of(first).form.names, arrays, strict=True)))

    if any(space_of(state) != space_of(states[0]) for state in states):
        return None
    whole = states[0].replace(**{k: stack(k, first) for k, first in states[0].variables.items()})
    is_same = np.array_equal(numbers_of(whole), np.concatenate([numbers_of(s) for s in states]))
    return whole if is_same and space_of(whole) == space_of(states[0]) else None
