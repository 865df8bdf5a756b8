"""The three forms of cost of Zhao et al. (2023).

A parameter is one number for all components, a dict by name, or a sequence in their order.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxrel.kernels.checks import InputError
from jaxrel.kernels.compiler import programs
from jaxrel.kernels.systems import costs
from jaxrel.kernels.systems.upgrade import Upgrade
from jaxrel.problems.systems.diagram import Diagram, decomposition_of
from jaxrel.problems.systems.values import one_each, probabilities, require
from jaxrel.problems.traced_function import frozen

_POSITIVE = (lambda value: value > 0, "above 0")
_PROBABILITY = (lambda value: (value >= 0) & (value <= 1), "between 0 and 1")
_ALLOWED: dict[str, tuple[Any, str]] = {
    "f": (lambda value: (value >= 0) & (value < 1), "at least 0 and below 1"),
    "r_min": _PROBABILITY,
    "r_max": _PROBABILITY,
}


@dataclasses.dataclass(frozen=True, eq=False)
class _Cost:
    _functions: ClassVar[tuple[Any, Any]]

    def _numbers(self, names: Sequence[str]) -> dict[str, np.ndarray]:
        given = {key: value for key, value in vars(self).items() if value is not None}
        numbers = {key: one_each(key, value, names) for key, value in given.items()}
        for key, row in numbers.items():
            holds, allowed = _ALLOWED.get(key, _POSITIVE)
            require(holds(row), key, row, names, allowed)
        return numbers

    def _form(self) -> tuple[Any, Any]:
        """The cost and its inverse."""
        return self._functions


@dataclasses.dataclass(frozen=True, eq=False)
class PowerCost(_Cost):
    """c = K·p^a. It stays finite, so a component can be made perfect."""

    K: Any
    a: Any

    _functions = costs.power, costs.power_inverse


@dataclasses.dataclass(frozen=True, eq=False)
class TrigonometricCost(_Cost):
    """c = K·tan(πp/2)^m. Give either the constant m, or x for m = 1 + p^x."""

    K: Any
    m: Any = None
    x: Any = None

    def __post_init__(self) -> None:
        if (self.m is None) == (self.x is None):
            raise InputError("TrigonometricCost takes either m, or x for m = 1 + p^x")

    def _form(self) -> tuple[Any, Any]:
        if self.m is None:
            return costs.steepening_trigonometric, None
        return costs.trigonometric, costs.trigonometric_inverse


@dataclasses.dataclass(frozen=True, eq=False)
class ExponentialCost(_Cost):
    """c = c_b·exp((1 - f)·(p - r_min)/(r_max - p)), where f is the ease of improvement."""

    c_b: Any
    f: Any
    r_min: Any
    r_max: Any = 1.0

    _functions = costs.exponential, costs.exponential_inverse


FORMS = {"power": PowerCost, "trigonometric": TrigonometricCost, "exponential": ExponentialCost}


@programs.jit
def _prices(price: Partial, rows: jax.Array) -> jax.Array:
    return jax.vmap(lambda p: jnp.asarray(price(p), float))(rows)


def _own_price(
    cost: Callable[..., Any], r: np.ndarray, r_max: np.ndarray, names: Sequence[str]
) -> Any:
    """Hold a user's cost to what the searches rely on: elementwise, and never falling."""
    if not callable(cost):
        raise InputError(f"cost must be a jaxrel.PowerCost or its kin, or a function, not {cost!r}")
    grid = r + (r_max - r) * np.linspace(0, 1, 257)[:-1, None]
    # Each component takes the same values in an order of its own.
    order = np.random.default_rng(0).permuted(np.indices(grid.shape)[0], axis=0)
    try:
        price = frozen("cost", cost, r)
        both = np.vstack([grid, np.take_along_axis(grid, order, 0)])
        table = np.asarray(_prices(price, both))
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
        for _, column in np.argwhere(where):
            raise InputError(f"the cost of {names[column]} {fault}")
    return price


def priced(diagram: Diagram, r: np.ndarray, cost: Any, r_max: Any) -> Upgrade:
    """The system with its costs, and no budget yet."""
    names = diagram.components
    numbers = cost._numbers(names) if isinstance(cost, _Cost) else {}
    pole = numbers.get("r_max", np.ones(len(names)))
    r_max = probabilities(
        "r_max", pole if r_max is None else one_each("r_max", r_max, names), names
    )
    require(r_max <= pole, "r_max", r_max, names, "at most the r_max of its cost")
    require(r <= r_max, "reliability", r, names, "at most its r_max")
    if "r_min" in numbers:
        require(numbers["r_min"] < pole, "r_min", numbers["r_min"], names, "below its r_max")
    if numbers:
        price, inverse = Partial(cost._form()[0]), cost._form()[1]
    else:
        price, inverse = _own_price(cost, r, r_max, names), None
    parts: tuple[Any, ...] = (r, r_max, np.zeros(()), tuple(numbers.values()), price, inverse)
    return Upgrade(decomposition_of(diagram).circuit, *parts)
