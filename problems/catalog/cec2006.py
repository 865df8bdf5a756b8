"""The constrained problems of CEC2006 (Liang et al. 2006), with their best known values.

Left out are g20, which has no known feasible point, and g16 and g22. As in the competition, an
equality holds within 1e-4.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.numpy import cos, exp, log, sin
from numpy.typing import ArrayLike

from jaxrel.problems.problem import Problem

# The objective, the inequalities and the equalities.
Parts = tuple[Array, list[Array], list[Array]]
_Function = Callable[[Array], Parts]

BUILDERS: dict[str, Callable[[], Problem]] = {}


def _part(function: _Function, index: int, x: Array) -> Array:
    return jnp.asarray(function(jnp.asarray(x, jnp.result_type(x, 0.0)))[index])


def from_parts(
    function: _Function,
    lower: Sequence[float],
    upper: ArrayLike,
    best: float,
    name: str,
    source: str = "",
) -> Problem:
    _, *constraints = jax.eval_shape(function, np.zeros(len(lower)))
    inequalities, equalities = (
        functools.partial(_part, function, index) if present else None
        for index, present in enumerate(constraints, 1)
    )
    objective = functools.partial(_part, function, 0)
    return Problem(
        objective,
        lower,
        upper,
        inequalities,
        equalities=equalities,
        name=name,
        best_known=best,
        source=source,
    )


def _stated(
    lower: Sequence[float], upper: ArrayLike, best: float
) -> Callable[[_Function], _Function]:
    def add(function: _Function) -> _Function:
        name = function.__name__.removeprefix("_")
        source = f"CEC2006 {name} (Liang et al. 2006)."
        BUILDERS[f"cec2006/{name}"] = functools.partial(
            from_parts, function, lower, upper, best, f"cec2006/{name}", source
        )
        return function

    return add


@_stated([0] * 13, [1] * 9 + [100] * 3 + [1], -15)
def _g01(x: Array) -> Parts:
    cost = 5 * (x[:4] - x[:4] ** 2).sum() - x[4:].sum()
    pairs = [2 * x[i] + 2 * x[j] + x[9 + i] + x[9 + j] - 10 for i, j in ((0, 1), (0, 2), (1, 2))]
    others = [x[9 + i] - 8 * x[i] for i in range(3)]
    return cost, pairs + others + [x[9 + i] - 2 * x[3 + 2 * i] - x[4 + 2 * i] for i in range(3)], []


@_stated([0] * 20, 10, -0.80361910412559)
def _g02(x: Array) -> Parts:
    top = (cos(x) ** 4).sum() - 2 * (cos(x) ** 2).prod()
    return (
        -abs(top / jnp.sqrt((np.arange(1, 21) * x**2).sum())),
        [0.75 - x.prod(), x.sum() - 150],
        [],
    )


@_stated([0] * 10, 1, -1.00050010001000)
def _g03(x: Array) -> Parts:
    return -1e5 * x.prod(), [], [x @ x - 1]


@_stated([78, 33, 27, 27, 27], [102, 45, 45, 45, 45], -30665.53867178332)
def _g04(x: Array) -> Parts:
    a, b, c, d, e = x
    u = 85.334407 + 0.0056858 * b * e + 0.0006262 * a * d - 0.0022053 * c * e
    v = 80.51249 + 0.0071317 * b * e + 0.0029955 * a * b + 0.0021813 * c**2
    w = 9.300961 + 0.0047026 * c * e + 0.0012547 * a * c + 0.0019085 * c * d
    cost = 5.3578547 * c**2 + 0.8356891 * a * e + 37.293239 * a - 40792.141
    return cost, [u - 92, -u, v - 110, 90 - v, w - 25, 20 - w], []


@_stated([0, 0, -0.55, -0.55], [1200, 1200, 0.55, 0.55], 5126.4967140071)
def _g05(x: Array) -> Parts:
    a, b, c, d = x
    balances = [
        1000 * (sin(-c - 0.25) + sin(-d - 0.25)) + 894.8 - a,
        1000 * (sin(c - 0.25) + sin(c - d - 0.25)) + 894.8 - b,
        1000 * (sin(d - 0.25) + sin(d - c - 0.25)) + 1294.8,
    ]
    return 3 * a + 1e-6 * a**3 + 2 * b + 2e-6 / 3 * b**3, [c - d - 0.55, d - c - 0.55], balances


@_stated([13, 0], 100, -6961.81387558015)
def _g06(x: Array) -> Parts:
    a, b = x
    ring = [100 - (a - 5) ** 2 - (b - 5) ** 2, (a - 6) ** 2 + (b - 5) ** 2 - 82.81]
    return (a - 10) ** 3 + (b - 20) ** 3, ring, []


@_stated([-10] * 10, 10, 24.30620906818)
def _g07(x: Array) -> Parts:
    a, b, c, d, e, f, g, h, i, j = x
    cost = a**2 + b**2 + a * b - 14 * a - 16 * b + (c - 10) ** 2 + 4 * (d - 5) ** 2 + (e - 3) ** 2
    cost += 2 * (f - 1) ** 2 + 5 * g**2 + 7 * (h - 11) ** 2 + 2 * (i - 10) ** 2 + (j - 7) ** 2 + 45
    limits = [
        -105 + 4 * a + 5 * b - 3 * g + 9 * h,
        10 * a - 8 * b - 17 * g + 2 * h,
        -8 * a + 2 * b + 5 * i - 2 * j - 12,
        3 * (a - 2) ** 2 + 4 * (b - 3) ** 2 + 2 * c**2 - 7 * d - 120,
        5 * a**2 + 8 * b + (c - 6) ** 2 - 2 * d - 40,
        a**2 + 2 * (b - 2) ** 2 - 2 * a * b + 14 * e - 6 * f,
        0.5 * (a - 8) ** 2 + 2 * (b - 4) ** 2 + 3 * e**2 - f - 30,
        -3 * a + 6 * b + 12 * (i - 8) ** 2 - 7 * j,
    ]
    return cost, limits, []


@_stated([0, 0], 10, -0.0958250414180359)
def _g08(x: Array) -> Parts:
    a, b = x
    cost = -(sin(2 * np.pi * a) ** 3) * sin(2 * np.pi * b) / (a**3 * (a + b))
    return cost, [a**2 - b + 1, 1 - a + (b - 4) ** 2], []


@_stated([-10] * 7, 10, 680.630057374402)
def _g09(x: Array) -> Parts:
    a, b, c, d, e, f, g = x
    cost = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6 + 7 * f**2
    limits = [
        -127 + 2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e,
        -282 + 7 * a + 3 * b + 10 * c**2 + d - e,
        -196 + 23 * a + b**2 + 6 * f**2 - 8 * g,
        4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g,
    ]
    return cost + g**4 - 4 * f * g - 10 * f - 8 * g, limits, []


@_stated([100, 1000, 1000] + [10] * 5, [10000] * 3 + [1000] * 5, 7049.24802052867)
def _g10(x: Array) -> Parts:
    a, b, c, d, e, f, g, h = x
    limits = [
        -1 + 0.0025 * (d + f),
        -1 + 0.0025 * (e + g - d),
        -1 + 0.01 * (h - e),
        -a * f + 833.33252 * d + 100 * a - 83333.333,
        -b * g + 1250 * e + b * d - 1250 * d,
        -c * h + 1250000 + c * e - 2500 * e,
    ]
    return a + b + c, limits, []


@_stated([-1, -1], 1, 0.7499)
def _g11(x: Array) -> Parts:
    a, b = x
    return a**2 + (b - 1) ** 2, [], [b - a**2]


@_stated([0] * 3, 10, -1)
def _g12(x: Array) -> Parts:
    return (
        ((x - 5) ** 2).sum() / 100 - 1,
        [((x - jnp.clip(jnp.round(x), 1, 9)) ** 2).sum() - 0.0625],
        [],
    )


def sphere_and_two_surfaces(x: Array) -> list[Array]:
    a, b, c, d, e = x
    return [a**2 + b**2 + c**2 + d**2 + e**2 - 10, b * c - 5 * d * e, a**3 + b**3 + 1]


@_stated([-2.3] * 2 + [-3.2] * 3, [2.3] * 2 + [3.2] * 3, 0.053941514041898)
def _g13(x: Array) -> Parts:
    return exp(x.prod()), [], sphere_and_two_surfaces(x)


@_stated([0] * 10, 10, -47.7648884594915)
def _g14(x: Array) -> Parts:
    c = np.array([6.089, 17.164, 34.054, 5.914, 24.721, 14.986, 24.1, 10.708, 26.662, 22.179])
    atoms = [
        [1, 2, 2, 0, 0, 1, 0, 0, 0, 1],
        [0, 0, 0, 1, 2, 1, 1, 0, 0, 0],
        [0, 0, 1, 0, 0, 0, 1, 1, 2, 1],
    ]
    return x @ (log(x / x.sum()) - c), [], list(jnp.array(atoms) @ x - np.array([2, 1, 1]))


@_stated([0] * 3, 10, 961.715022289961)
def _g15(x: Array) -> Parts:
    a, b, c = x
    cost = 1000 - a**2 - 2 * b**2 - c**2 - a * b - a * c
    return cost, [], [a**2 + b**2 + c**2 - 25, 8 * a + 14 * b + 7 * c - 56]


# The report gives 8853.5397. Later work found this value.
@_stated([0, 0, 340, 340, -1000, 0], [400, 1000, 420, 420, 1000, 0.5236], 8853.533874806)
def _g17(x: Array) -> Parts:
    a, b, c, d, e, f = x
    cost = jnp.where(a < 300, 30, 31) * a + jnp.where(b < 100, 28, jnp.where(b < 200, 29, 30)) * b
    both, first, second = c * d / 131.078, 0.90798 * c**2 / 131.078, 0.90798 * d**2 / 131.078
    balances = [
        300 - a - both * cos(1.48477 - f) + first * cos(1.47588),
        -b - both * cos(1.48477 + f) + second * cos(1.47588),
        -e - both * sin(1.48477 + f) + second * sin(1.47588),
        200 - both * sin(1.48477 - f) + first * sin(1.47588),
    ]
    return cost, [], balances


@_stated([-10] * 8 + [0], [10] * 8 + [20], -0.866025403784439)
def _g18(x: Array) -> Parts:
    a, b, c, d, e, f, g, h, i = x
    pairs = [(c, d), (i, 0 * i), (e, f), (a, b - i), (a - e, b - f), (a - g, b - h), (c - e, d - f)]
    pairs += [(c - g, d - h), (g, h - i)]
    areas = [a * d - b * c, c * i, -e * i, e * h - f * g]
    return (
        -jnp.stack(areas).sum() / 2,
        [u**2 + v**2 - 1 for u, v in pairs] + [-area for area in areas],
        [],
    )


@_stated([0] * 15, 10, 32.6555929502463)
def _g19(x: Array) -> Parts:
    a = np.array(
        [[-16, 2, 0, 1, 0], [0, -2, 0, 0.4, 2], [-3.5, 0, 2, 0, 0], [0, -2, 0, -4, -1], [0, -9, -2, 1, -2.8],
         [2, 0, -4, 0, 0], [-1, -1, -1, -1, -1], [-1, -2, -3, -2, -1], [1, 2, 3, 4, 5], [1, 1, 1, 1, 1]]
    )  # fmt: skip
    c = np.array(
        [[30, -20, -10, 32, -10], [-20, 39, -6, -31, 32], [-10, -6, 10, -6, -10], [32, -31, -6, 39, -20],
         [-10, 32, -10, -20, 30]]
    )  # fmt: skip
    b = np.array([-40, -2, -0.25, -4, -4, -1, -40, -60, 5, 1])
    d, e = np.array([4, 8, 10, 6, 2]), np.array([-15, -27, -36, -18, -12])
    u, v = x[:10], x[10:]
    return v @ c @ v + 2 * v**3 @ d - u @ b, list(u @ a - 2 * v @ c - 3 * d * v**2 - e), []


@_stated([0, 0, 0, 100, 6.3, 5.9, 4.5], [1000, 40, 40, 300, 6.7, 6.4, 6.25], 193.724510070035)
def _g21(x: Array) -> Parts:
    a, b, c, d, e, f, g = x
    balances = [
        -300 * c + 7500 * e - 7500 * f - 25 * d * e + 25 * d * f + c * d,
        100 * b + 155.365 * d + 2500 * g - b * d - 25 * d * g - 15536.5,
        log(900 - d) - e,
        log(d + 300) - f,
        log(700 - 2 * d) - g,
    ]
    return a, [35 * b**0.6 + 35 * c**0.6 - a], balances


@_stated([0] * 8 + [0.01], [300, 300, 100, 200, 100, 300, 100, 200, 0.03], -400.055099999999584)
def _g23(x: Array) -> Parts:
    a, b, c, d, e, f, g, h, i = x
    limits = [i * c + 0.02 * f - 0.025 * e, i * d + 0.02 * g - 0.015 * h]
    balances = [a + b - c - d, 0.03 * a + 0.01 * b - i * (c + d), c + f - e, d + g - h]
    return -9 * e - 15 * h + 6 * a + 16 * b + 10 * (f + g), limits, balances


@_stated([0, 0], [3, 4], -5.50801327159536)
def _g24(x: Array) -> Parts:
    a, b = x
    first = -2 * a**4 + 8 * a**3 - 8 * a**2 + b - 2
    return -a - b, [first, -4 * a**4 + 32 * a**3 - 88 * a**2 + 96 * a + b - 36], []
