"""The three forms of cost of Zhao et al. (2023).

A parameter is one number for all components, a dict by name, or a sequence in their order.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrel.kernels.checks import InputError
from jaxrel.kernels.compiler import programs
from jaxrel.kernels.systems import costs
from jaxrel.kernels.systems.upgrade import Upgrade
from jaxrel.problems.function_data import frozen
from jaxrel.problems.systems.diagram import Diagram, decomposition_of
from jaxrel.problems.systems.values import PerComponent, one_each, probabilities, require


class _Range(NamedTuple):
    """The values that a parameter may take, as a test and in words."""

    holds: Callable[[np.ndarray], np.ndarray]
    words: str


class _Formulas(NamedTuple):
    """``price(p, *parameters)``, and its inverse in p if that has a closed form."""

    price: Callable[..., Array]
    inverse: Callable[..., Array] | None


_POSITIVE = _Range(lambda value: value > 0, "above 0")
_PROBABILITY = _Range(lambda value: (value >= 0) & (value <= 1), "between 0 and 1")
_ALLOWED = {
    "f": _Range(lambda value: (value >= 0) & (value < 1), "at least 0 and below 1"),
    "r_min": _PROBABILITY,
    "r_max": _PROBABILITY,
}


@dataclasses.dataclass(frozen=True, eq=False)
class ParametricCost:
    """The base of the three forms. Their fields are in the order in which their formulas take them."""

    def _parameter_arrays(self, names: Sequence[str]) -> dict[str, np.ndarray]:
        given = {key: value for key, value in vars(self).items() if value is not None}
        numbers = {key: one_each(key, value, names) for key, value in given.items()}
        for key, row in numbers.items():
            holds, allowed = _ALLOWED.get(key, _POSITIVE)
            require(holds(row), key, row, names, allowed)
        return numbers

    def _formulas(self) -> _Formulas:
        raise NotImplementedError


@dataclasses.dataclass(frozen=True, eq=False)
class PowerCost(ParametricCost):
    """c = K·p^a. It stays finite, so a component can be made perfect."""

    K: PerComponent
    a: PerComponent

    def _formulas(self) -> _Formulas:
        return _Formulas(costs.power, costs.power_inverse)


@dataclasses.dataclass(frozen=True, eq=False)
class TrigonometricCost(ParametricCost):
    """c = K·tan(πp/2)^m. Give either the constant m, or x for m = 1 + p^x."""

    K: PerComponent
    m: PerComponent | None = None
    x: PerComponent | None = None

    def __post_init__(self) -> None:
        if (self.m is None) == (self.x is None):
            raise InputError("TrigonometricCost takes either m, or x for m = 1 + p^x")

    def _formulas(self) -> _Formulas:
        if self.m is None:
            return _Formulas(costs.steepening_trigonometric, None)
        return _Formulas(costs.trigonometric, costs.trigonometric_inverse)


@dataclasses.dataclass(frozen=True, eq=False)
class ExponentialCost(ParametricCost):
    """c = c_b·exp((1 - f)·(p - r_min)/(r_max - p)), where f is the ease of improvement."""

    c_b: PerComponent
    f: PerComponent
    r_min: PerComponent
    r_max: PerComponent = 1.0

    def _formulas(self) -> _Formulas:
        return _Formulas(costs.exponential, costs.exponential_inverse)


# One of the three forms, or a ``jax.numpy`` function from the array p to the array of costs.
CostModel: TypeAlias = ParametricCost | Callable[[Array], Array]
FORMS: dict[str, type[ParametricCost]] = {
    "power": PowerCost,
    "trigonometric": TrigonometricCost,
    "exponential": ExponentialCost,
}


@programs.jit
def _evaluate_rows(price: Partial, rows: Array) -> Array:
    return jax.vmap(lambda p: jnp.asarray(price(p), float))(rows)


def _trace_user_cost(
    cost: object, r: np.ndarray, r_max: np.ndarray, names: Sequence[str]
) -> Partial:
    """Trace a user's cost, and check that it is elementwise and never falls, as searches assume."""
    if not callable(cost):
        raise InputError(f"cost must be a jaxrel.PowerCost or its kin, or a function, not {cost!r}")
    grid = r + (r_max - r) * np.linspace(0, 1, 257)[:-1, None]
    # An elementwise cost gives the same values when each column is shuffled on its own.
    order = np.random.default_rng(0).permuted(np.indices(grid.shape)[0], axis=0)
    try:
        price = frozen("cost", cost, r)
        both = np.vstack([grid, np.take_along_axis(grid, order, 0)])
        table = np.asarray(_evaluate_rows(price, both))
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
        raise InputError(
            f"cost(p) must be written with jax.numpy, and it failed with {cause}"
        ) from error
    if table.shape != both.shape:
        raise InputError(
            f"cost(p) must return a cost for each of the {len(r)} components, not shape {table.shape[1:]}"
        )
    table, shuffled = np.split(table, 2)
    faults = {
        "is NaN within its range": np.isnan(table),
        "depends on other components": ~np.isclose(
            np.take_along_axis(table, order, 0), shuffled, 1e-9, 0
        ),
        "falls as its reliability rises": table[1:] < table[:-1] - 1e-12 * np.abs(table[0]),
    }
    for fault, where in faults.items():
        if where.any():
            _, column = np.argwhere(where)[0]
            raise InputError(f"the cost of {names[column]} {fault}")
    return price


def make_upgrade(
    diagram: Diagram, r: np.ndarray, cost: CostModel, r_max: PerComponent | None
) -> Upgrade:
    """The system with its costs, and no budget yet."""
    names = diagram.components
    numbers = cost._parameter_arrays(names) if isinstance(cost, ParametricCost) else {}
    pole = numbers.get("r_max", np.ones(len(names)))  # where an exponential cost is infinite
    highest = pole if r_max is None else one_each("r_max", r_max, names)
    probabilities("r_max", highest, names)
    require(highest <= pole, "r_max", highest, names, "at most the r_max of its cost")
    require(r <= highest, "reliability", r, names, "at most its r_max")
    if "r_min" in numbers:
        require(numbers["r_min"] < pole, "r_min", numbers["r_min"], names, "below its r_max")
    if isinstance(cost, ParametricCost) and numbers:
        formula, inverse = cost._formulas()
        price = Partial(formula)
    else:
        price, inverse = _trace_user_cost(cost, r, highest, names), None
    return Upgrade(
        circuit=decomposition_of(diagram).circuit,
        r=r,
        r_max=highest,
        budget=np.zeros(()),
        parameters=tuple(numbers.values()),
        price=price,
        inverse=inverse,
    )
