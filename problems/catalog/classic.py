"""The 23 test functions of Yao, Liu and Lin (1999)."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrel.kernels import checks, random
from jaxrel.kernels.vecmath import cos, root, sinpi_squared
from jaxrel.problems.catalog import functions
from jaxrel.problems.catalog.functions import constant, places, sine, total
from jaxrel.problems.problem import Problem

_HOLES = np.array([(a, b) for b in range(-32, 33, 16) for a in range(-32, 33, 16)])
_KOWALIK = np.array([1957, 1947, 1735, 1600, 844, 627, 456, 342, 323, 235, 246]) / 1e4
_KOWALIK_RATES = 1 / np.array([0.25, 0.5, 1, 2, 4, 6, 8, 10, 12, 14, 16])
_HARTMANN = {
    3: (
        [[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]],
        [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381.5, 5743, 8828]],
    ),
    6: (
        [
            [10, 3, 17, 3.5, 1.7, 8],
            [0.05, 10, 17, 0.1, 8, 14],
            [3, 3.5, 1.7, 10, 17, 8],
            [17, 8, 0.05, 10, 0.1, 14],
        ],
        [
            [1312, 1696, 5569, 124, 8283, 5886],
            [2329, 4135, 8307, 3736, 1004, 9991],
            [2348, 1451, 3522, 2883, 3047, 6650],
            [4047, 8828, 8732, 5743, 1091, 381],
        ],
    ),
}
# Each centre is a pair of coordinates, repeated.
_SHEKEL = np.tile([[4, 1, 8, 6, 3, 2, 5, 8, 6, 7], [4, 1, 8, 6, 7, 9, 5, 1, 2, 3.6]], (2, 1)).T
_SHEKEL[6] = 5, 5, 3, 3
_SHEKEL_FLOORS = np.array([0.1, 0.2, 0.2, 0.4, 0.4, 0.6, 0.3, 0.7, 0.5, 0.5])


def _walls(x: Array, edge: float) -> Array:
    return 100 * (jnp.maximum(jnp.abs(x) - edge, 0) ** 4).sum()


def _first_penalised(x: Array) -> Array:
    y = (x + 1) / 4
    middle = total(y[:-1] ** 2 * (1 + 10 * sinpi_squared(y[1:])))
    return math.pi / len(x) * (10 * sinpi_squared(y[0]) + middle + y[-1] ** 2) + _walls(x, 10)


def _second_penalised(x: Array) -> Array:
    middle = total((x[:-1] - 1) ** 2 * (1 + sinpi_squared(3 * x[1:])))
    last = (x[-1] - 1) ** 2 * (1 + sinpi_squared(2 * x[-1]))
    return 0.1 * (sinpi_squared(3 * x[0]) + middle + last) + _walls(x, 5)


def _foxholes(x: Array) -> Array:
    depths = ((x - constant(_HOLES, x)) ** 6).sum(axis=1)
    return 1 / (1 / 500 + (1 / (places(depths) + depths)).sum())


def _kowalik(x: Array) -> Array:
    b = constant(_KOWALIK_RATES, x)
    return functions.sphere(constant(_KOWALIK, x) - x[0] * b * (b + x[1]) / (b * (b + x[2]) + x[3]))


def _camel(x: Array) -> Array:
    a, b = x
    return 4 * a**2 - 2.1 * a**4 + a**6 / 3 + a * b - 4 * b**2 + 4 * b**4


def _branin(x: Array) -> Array:
    a, b = x
    pi = math.pi
    return (b - 5.1 / (4 * pi**2) * a**2 + 5 / pi * a - 6) ** 2 + (10 - 1.25 / pi) * cos(a) + 10


def _goldstein_price(x: Array) -> Array:
    a, b = x
    first = (a + b + 1) ** 2 * (19 - 14 * a + 3 * a**2 - 14 * b + 6 * a * b + 3 * b**2)
    second = (2 * a - 3 * b) ** 2 * (18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2)
    return (1 + first) * (30 + second)


def _hartmann(x: Array) -> Array:
    rates, centres = (np.array(table) for table in _HARTMANN[len(x)])
    distances = (constant(rates, x) * (x - constant(centres / 1e4, x)) ** 2).sum(axis=1)
    return -(constant(np.array([1, 1.2, 3, 3.2]), x) * jnp.exp(-distances)).sum()


def _shekel(count: int, x: Array) -> Array:
    distances = ((x - constant(_SHEKEL[:count], x)) ** 2).sum(axis=1)
    return -(1 / (distances + constant(_SHEKEL_FLOORS[:count], x))).sum()


class _Scalable(NamedTuple):
    """A function of any number of variables, each of which lies within ±``reach``."""

    title: str
    function: functions.Function
    reach: float


class _Fixed(NamedTuple):
    """A function of a fixed number of variables."""

    title: str
    function: functions.Function
    lower: list[float]
    upper: ArrayLike
    minimum: float


_SCALABLE = {
    1: _Scalable("sphere", functions.sphere, 100),
    2: _Scalable("Schwefel 2.22", lambda x: jnp.abs(x).sum() + jnp.abs(x).prod(), 10),
    3: _Scalable("Schwefel 1.2", functions.schwefel12, 100),
    4: _Scalable("Schwefel 2.21", lambda x: jnp.abs(x).max(), 100),
    5: _Scalable("Rosenbrock", lambda x: total(functions.valley(x[:-1], x[1:])), 30),
    6: _Scalable("step", lambda x: functions.sphere(jnp.floor(x + 0.5)), 100),
    7: _Scalable("quartic with noise", lambda x: (places(x) * x**4).sum(), 1.28),
    8: _Scalable("Schwefel 2.26", lambda x: -total(x * sine(root(jnp.abs(x)))), 500),
    9: _Scalable("Rastrigin", functions.rastrigin, 5.12),
    10: _Scalable("Ackley", functions.ackley, 32),
    11: _Scalable("Griewank", functions.griewank, 600),
    12: _Scalable("first penalised", _first_penalised, 50),
    13: _Scalable("second penalised", _second_penalised, 50),
}
_FIXED = {
    14: _Fixed("Shekel's foxholes", _foxholes, [-65.536] * 2, 65.536, 0.99800383779445),
    15: _Fixed("Kowalik", _kowalik, [-5] * 4, 5, 3.07485987805606e-4),
    16: _Fixed("six-hump camel back", _camel, [-5] * 2, 5, -1.031628453489877),
    17: _Fixed("Branin", _branin, [-5, 0], np.array([10, 15]), 1.25 / math.pi),
    18: _Fixed("Goldstein-Price", _goldstein_price, [-2] * 2, 2, 3),
    19: _Fixed("Hartmann 3", _hartmann, [0] * 3, 1, -3.862782147820755),
    20: _Fixed("Hartmann 6", _hartmann, [0] * 6, 1, -3.322368011415515),
    21: _Fixed("Shekel 5", functools.partial(_shekel, 5), [0] * 4, 10, -10.153199679058229),
    22: _Fixed("Shekel 7", functools.partial(_shekel, 7), [0] * 4, 10, -10.402940566818662),
    23: _Fixed("Shekel 10", functools.partial(_shekel, 10), [0] * 4, 10, -10.536409816692045),
}


@functools.cache
def _objective(number: int) -> Callable[..., Array]:
    def objective(x: Array, key: Array | None = None) -> Array:
        x = jnp.asarray(x, jnp.result_type(x, 0.0))
        value = (_SCALABLE | _FIXED)[number].function(x)
        return value if key is None else value + random.uniform(key, (), x.dtype)

    return objective


def _source(number: int, title: str) -> str:
    return f"Yao, Liu and Lin (1999), f{number}: {title}."


def _scalable(number: int, dim: int = 30, noise: bool = True) -> Problem:
    title, _, reach = _SCALABLE[number]
    return Problem(
        _objective(number),
        lower=np.full(checks.whole_number("dim", dim, 2 if number == 5 else 1, 10**6), -reach),
        upper=reach,
        noisy=checks.flag("noise", noise) and number == 7,
        centred=number != 8,
        name=f"classic/f{number}",
        best_known=-418.9828872724338 * dim if number == 8 else 0,
        source=_source(number, title),
    )


def _fixed(number: int) -> Problem:
    title, _, lower, upper, least = _FIXED[number]
    name = f"classic/f{number}"
    source = _source(number, title)
    return Problem(_objective(number), lower, upper, name=name, best_known=least, source=source)


BUILDERS = {
    f"classic/f{number}": functools.partial(_scalable if number in _SCALABLE else _fixed, number)
    for number in range(1, 24)
}
