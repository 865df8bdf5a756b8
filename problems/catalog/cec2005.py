"""CEC2005 F1-F25 (Suganthan et al. 2005), as the organisers' C code computes them.

Their matrices act on row vectors, so each is transposed as it is read. A noisy objective takes a
key as its second argument, and is free of noise without one.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxrel.kernels import checks, random, vecmath
from jaxrel.kernels.compiler import programs
from jaxrel.kernels.rotation import rotate
from jaxrel.problems.catalog import cec_data, functions
from jaxrel.problems.catalog.functions import Function, stored
from jaxrel.problems.problem import Problem


class _Simple(NamedTuple):
    function: str
    shift: str
    matrix: str | None
    box: tuple[float, float]
    bias: float


_WIDE = (-100, 100)
_SIMPLE = {
    1: _Simple("sphere", "sphere", None, _WIDE, -450),
    2: _Simple("schwefel12", "schwefel_102", None, _WIDE, -450),
    3: _Simple("elliptic", "high_cond_elliptic_rot", "elliptic", _WIDE, -450),
    4: _Simple("schwefel12", "schwefel_102", None, _WIDE, -450),
    5: _Simple("largest", "schwefel_206", None, _WIDE, -310),
    6: _Simple("rosenbrock", "rosenbrock", None, _WIDE, 390),
    7: _Simple("griewank", "griewank", "griewank", (-600, 600), -180),
    8: _Simple("ackley", "ackley", "ackley", (-32, 32), -140),
    9: _Simple("rastrigin", "rastrigin", None, (-5, 5), -330),
    10: _Simple("rastrigin", "rastrigin", "rastrigin", (-5, 5), -330),
    11: _Simple("weierstrass", "weierstrass", "weierstrass", (-0.5, 0.5), 90),
    12: _Simple("sphere", "schwefel_213", None, (-math.pi, math.pi), -460),
    13: _Simple("grierosen", "EF8F2", None, (-3, 1), -130),
    14: _Simple("schaffer6", "E_ScafferF6", "E_ScafferF6", _WIDE, -300),
}


class _CompositionFamily(NamedTuple):
    functions: list[str]
    stretches: list[float]
    widths: list[float]
    bias: float


def _twice(names: str) -> list[str]:
    return [name for name in names.split() for _ in range(2)]


_FAMILIES = {
    1: _CompositionFamily(
        _twice("rastrigin weierstrass griewank ackley sphere"),
        [1, 1, 10, 10, 1 / 12, 1 / 12, 5 / 32, 5 / 32, 1 / 20, 1 / 20],
        [1] * 10,
        120,
    ),
    2: _CompositionFamily(
        _twice("ackley rastrigin sphere weierstrass griewank"),
        [5 / 16, 5 / 32, 2, 1, 1 / 10, 1 / 20, 20, 10, 1 / 6, 1 / 12],
        [1, 2, 1.5, 1.5, 1, 1, 1.5, 1.5, 2, 2],
        10,
    ),
    3: _CompositionFamily(
        _twice("schaffer6 rastrigin f8f2 weierstrass griewank"),
        [1 / 4, 1 / 20, 5, 1, 5, 1, 50, 10, 1 / 8, 1 / 40],
        [1, 1, 1, 1, 1, 2, 2, 2, 2, 2],
        360,
    ),
    4: _CompositionFamily(
        [
            *("weierstrass", "schaffer6", "f8f2", "ackley", "rastrigin", "griewank"),
            *("stepped schaffer6", "stepped rastrigin", "elliptic", "sphere"),
        ],
        [10, 1 / 4, 1, 5 / 32, 1, 1 / 20, 1 / 10, 1, 1 / 20, 1 / 20],
        [2] * 10,
        260,
    ),
}
_NOISE = {4: 0.4, 17: 0.2, 24: 0.1, 25: 0.1}
# These two have no bounds in the report, only a start that leaves the optimum out.
_STARTS = {7: (0, 600), 25: (2, 5)}


def _halves_beyond(x: Array, centre: Array | float = 0) -> Array:
    """Round to a multiple of ½, ties away from zero, except within ½ of ``centre``."""
    return jnp.where(jnp.abs(x - centre) < 0.5, x, lax.round(2 * x) / 2)


def _function(name: str) -> Function:
    if name == "largest":
        return lambda z: jnp.abs(z).max()
    if name.startswith("stepped"):
        return lambda z: _function(name.split()[1])(_halves_beyond(z))
    return getattr(functions, name)


def _noise(size: float, key: Array | None, x: Array) -> Array | float:
    return 1 if key is None or not size else 1 + size * jnp.abs(random.normal(key, (), x.dtype))


def _waves(matrix: Array, t: Array) -> Array:
    return rotate(matrix, jnp.concatenate([vecmath.sin(t), vecmath.cos(t)]))


@functools.cache
def _simple_objective(number: int) -> Callable[..., Array]:
    def objective(shift: Array, matrix: Array | None, x: Array, key: Array | None = None) -> Array:
        x = jnp.asarray(x, jnp.result_type(x, 0.0))
        if matrix is None:
            z = x - shift
        else:
            z = _waves(matrix, x) - shift if number == 12 else rotate(matrix, x - shift)
        value = _function(_SIMPLE[number].function)(z)
        return value * _noise(_NOISE.get(number, 0), key, x) + _SIMPLE[number].bias

    return objective


def _table(name: str, rows: int, dim: int) -> np.ndarray:
    spellings = f"data_{name}.txt", f"{name}_data.txt", f"{name}_func_data.txt"
    return cec_data.read(2005, *spellings, shape=(rows, dim))


def _matrices(name: str, count: int, dim: int) -> np.ndarray:
    read = cec_data.read(2005, f"{name}_D{dim}.txt", shape=(count, dim, dim), flat=True)
    return read.transpose(0, 2, 1).copy()


def _simple(number: int, dim: int) -> Partial:
    entry = _SIMPLE[number]
    table = _table(entry.shift, {5: dim + 1, 12: 201}.get(number, 1), dim)
    shift = table[0]
    matrix = _matrices(f"{entry.matrix}_M", 1, dim)[0] if entry.matrix else None
    if number == 5:
        shift[: math.ceil(dim / 4)] = -100
        shift[3 * dim // 4 - 1 :] = 100
        matrix = table[1:]
    elif number == 8:
        shift[::2] = -32
    elif number == 12:
        matrix = np.hstack([table[:dim], table[100 : 100 + dim]])
        shift = matrix @ np.concatenate([np.sin(table[200]), np.cos(table[200])])
    return Partial(_simple_objective(number), shift, matrix)


@functools.partial(jax.jit, static_argnums=0, inline=True)
def _components(family: int, matrices: Array, offsets: Array) -> list[Array]:
    z = stored(jax.vmap(rotate)(matrices, stored(offsets)))
    values: list[Array] = []
    for name, alike in itertools.groupby(_FAMILIES[family].functions):
        rows = z[len(values) : len(values) + len(list(alike))]
        values.extend(stored(jax.vmap(_function(name))(rows)))
    return values


@functools.cache
def _alone(family: int) -> Callable[..., list[Array]]:
    """`_components` as a program of its own, for finding their heights."""
    return programs.jit(functools.partial(_components, family))


@functools.cache
def _composition_objective(family: int, stepped: bool, noise: float) -> Callable[..., Array]:
    def objective(
        shifts: Array,
        matrices: Array,
        heights: Array,
        widths: Array,
        x: Array,
        key: Array | None = None,
    ) -> Array:
        x = jnp.asarray(x, jnp.result_type(x, 0.0))
        x = _halves_beyond(x, shifts[0]) if stepped else x
        values = _components(family, matrices, x - shifts)
        factor = _noise(noise, key, x)
        if family == 4:  # only its last component is noisy
            values[-1] = values[-1] * factor
            factor = 1
        logs = stored(-((x - shifts) ** 2).sum(axis=1) / (2 * len(x) * widths**2))
        largest = logs.max()
        lesser = stored(-vecmath.expm1(10 * largest)) * vecmath.exp(logs - largest)
        weights = stored(jnp.where((logs == largest) | (largest < functions.LEAST_LOG), 1, lesser))
        weighted = sum(weights[c] * (heights[c] * values[c] + 100 * c) for c in range(10))
        return weighted / weights.sum() * factor + _FAMILIES[family].bias

    return objective


def _composition(number: int, dim: int) -> Partial:
    family = (number - 12) // 3
    stretches = np.array(_FAMILIES[family].stretches, float)
    widths = np.array(_FAMILIES[family].widths, float)
    shifts = _table(f"hybrid_func{family}", 10, dim)
    if family == 2:
        shifts[9] = 0
    if number == 19:
        stretches[0], widths[0] = 1 / 64, 0.1
    if number == 20:
        shifts[0, 1::2] = 5
    name = f"hybrid_func{family}_{'HM' if number == 22 else 'M'}"
    matrices = np.eye(dim) if number == 15 else _matrices(name, 10, dim)
    matrices = matrices / stretches[:, None, None]
    heights = 2000 / np.asarray(_alone(family)(matrices, np.full((10, dim), 5.0)))
    objective = _composition_objective(family, number == 23, _NOISE.get(number, 0))
    return Partial(objective, shifts, matrices, heights, widths)


def _build(number: int, dim: int = 30, noise: bool = True) -> Problem:
    cec_data.check_dim(2005, dim, (10, 30, 50))
    if number in _SIMPLE:
        objective = _simple(number, dim)
        low, high = _SIMPLE[number].box
        bias = _SIMPLE[number].bias
    else:
        objective = _composition(number, dim)
        low, high = -5, 5
        bias = _FAMILIES[(number - 12) // 3].bias
    note = " The report gives it no bounds; these are ours." if number in _STARTS else ""
    return Problem(
        objective,
        lower=np.full(dim, low),
        upper=high,
        noisy=checks.flag("noise", noise) and number in _NOISE,
        start_box=_STARTS.get(number),
        name=f"cec2005/f{number}",
        best_known=bias,
        source=f"CEC2005 F{number} (Suganthan et al. 2005), as in the organisers' C code.{note}",
    )


BUILDERS = {f"cec2005/f{number}": functools.partial(_build, number) for number in range(1, 26)}
